"""Make a point feasible, and bound its distance from the optimum by weak duality.

For a, b >= 0 and any feasible point, `a p + b q >= 2 sqrt(a b |y|)`. If also `B^T (t a) = P^T g`
with `|g| <= 1`, `|C^T (s t b)| <= 1` and `b <= lam`, the left side sums to at most the objective.
"""

import torch
from torch import Tensor

from torchbh.admm.step import objective
from torchbh.exact import maps
from torchbh.exact.columns import Columns
from torchbh.exact.constants import CORRECTIONS, PULL_ROUNDING, ROUNDING
from torchbh.exact.newton import Side
from torchbh.exact.problem import Point, Problem
from torchbh.operators import adjoint, apply, conjugate_gradients, is_identity

_CG_STEPS = 300


def certify(problem: Problem, point: Point, tol: float) -> tuple[Point, Tensor]:
    """The repaired point and its relative gap, which is infinite where no repair was found."""
    point, feasible = _repair(problem, point, tol)
    value = objective(apply(problem.P, point.h), point.m, point.xi, problem.lam, problem.norm)
    gap = (value - _lower_bound(problem, point)).abs() / value.clamp(min=1e-300)
    return point, torch.where(feasible & gap.isfinite(), gap, torch.inf)


def balance(problem: Problem, point: Point) -> Point:
    """The best of the equally feasible points `(c h, m / c, xi / c)`."""
    if problem.norm == "l2" and problem.lam is not None:
        return point  # c has no closed form
    h, m, xi = point[:3]
    left = objective(apply(problem.P, h), m[:, :0], xi, None, problem.norm)
    right = objective(h[:, :0], m, xi, problem.lam, problem.norm)
    c = (right / left) ** (0.5 if problem.norm == "l1" else 0.25)
    c = torch.where(c.isfinite() & (c > 0), c, 1)[:, None]
    return point._replace(h=h * c, m=m / c, xi=xi / c)


def pull_rounding(lengths: Tensor, a: Tensor) -> Tensor:
    """How far rounding leaves `A^T a` in doubt, for columns of these lengths."""
    return lengths * (PULL_ROUNDING * torch.linalg.vector_norm(a, dim=-1, keepdim=True))


def _repair(problem: Problem, point: Point, tol: float) -> tuple[Point, Tensor]:
    """Meet every constraint: with the least slack that does, or else by scaling up."""
    h, m, size = point.h, point.m, problem.y.abs()
    curved = size > 0
    p, q = problem.sides(h, m)
    p_most = p + ROUNDING * problem.eps * maps.magnitudes(problem.B, h)
    q_most = q + ROUNDING * problem.eps * maps.magnitudes(problem.C, m)
    # Where y = 0, nothing can mend t w < 0, so it has to be within the tolerance.
    room = torch.where(curved, p_most, p_most + tol * p.abs().amax(-1, keepdim=True))
    feasible = room.amin(-1) >= 0
    shortfall = torch.where(curved, size / (p_most * q_most).clamp(min=0), 0).abs()

    if problem.lam is None:
        grow = shortfall.amax(-1, keepdim=True).clamp(min=1).sqrt()
        feasible &= grow[:, 0].isfinite()
        grow = torch.where(feasible[:, None], grow, 1)
        point = point._replace(h=h * grow, m=m * grow)
    else:
        needed = torch.where(shortfall > 1, size / torch.where(p > 0, p, p_most) - q, 0)
        feasible &= needed.amax(-1).isfinite()
        point = point._replace(xi=torch.where(feasible[:, None], problem.st * needed, point.xi))
    return balance(problem, point), feasible


def _lower_bound(problem: Problem, point: Point) -> Tensor:
    a, b = point.a.clamp(min=0), point.b.clamp(min=0)
    if problem.lam is not None:
        b = torch.minimum(b, problem.lam)
    if is_identity(problem.P):
        g, doubt = _less_rounding(adjoint(problem.B, problem.t * a), problem.lengths.B, a, point.h)
    else:
        a, g, doubt = _through_P(problem, a, point.g, point.h)
    pull = adjoint(problem.C, problem.st * b)
    pull, doubt_m = _less_rounding(pull, problem.lengths.C, b, point.m)
    support = 2 * (a * b * problem.y.abs()).sqrt().sum(-1)
    if problem.norm == "l2":
        bound = support - doubt - doubt_m - (g.square().sum(-1) + pull.square().sum(-1)) / 4
    else:
        a_excess, b_excess = g.abs().amax(-1), pull.amax(-1)
        if problem.lam is not None:
            b_excess = torch.maximum(b_excess, (b / problem.lam).amax(-1))
        bound = support / (a_excess * b_excess).sqrt() - doubt / a_excess - doubt_m / b_excess
    return bound.nan_to_num(0, 0, 0).clamp(min=0)  # no objective is negative


def _less_rounding(pull: Tensor, lengths: Tensor, a: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """`|pull|` without what may be rounding, and what that part could cost at a point like z.

    On a column 1e10 times as long as those in use, no float64 multipliers could do better.
    """
    excused = torch.minimum(pull.abs(), pull_rounding(lengths, a))
    return pull.abs() - excused, (excused * z.abs()).sum(-1)


def _through_P(problem: Problem, a: Tensor, g: Tensor, h: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Nearby a and g with `B^T (t a) = P^T g`, and what its rounding could cost at a point like h.

    If `(B^T diag(a) B + P^T P) u` is the residual, `a (1 - t B u)` and `g + P u` leave none. Where
    P has a null space, that may take all of a, as it must if the infimum is zero. A residual that
    stays would let a distant h cost less than any bound, so then the doubt is infinite.
    """
    B, P, t, lengths = problem.B, problem.P, problem.t, problem.lengths
    for left in range(CORRECTIONS, -1, -1):
        residual = adjoint(B, t * a) - adjoint(P, g)
        noise = pull_rounding(lengths.B, a)
        met = (residual.abs() <= 8 * (noise + pull_rounding(lengths.P, g))).all(-1, keepdim=True)
        if not left or met.all():
            break
        u = _weighted_solve(problem, a * t.abs(), residual).nan_to_num(0, 0, 0) * ~met
        a, g = a * (1 - t * apply(B, u)).clamp(min=0), g + apply(P, u)
    # Beside a large g, the whole pull of a could pass for rounding.
    sound = met[:, 0] & (residual.abs().amax(-1) <= 1e7 * noise.amax(-1))
    return a, g, torch.where(sound, (residual * h).abs().sum(-1), torch.inf)


def _weighted_solve(problem: Problem, weight: Tensor, rhs: Tensor) -> Tensor:
    """`(B^T diag(weight) B + P^T P)^-1 rhs`"""
    B, P = problem.B, problem.P
    if maps.is_opaque(B) or maps.is_opaque(P):
        return conjugate_gradients(
            lambda z: adjoint(B, weight * apply(B, z)) + adjoint(P, apply(P, z)), rhs, _CG_STEPS
        )
    ones = rhs.new_ones(len(rhs), P.shape[-2])
    return problem.algebra.solve(Side(Columns(B), Columns(P)), weight, ones, rhs)
