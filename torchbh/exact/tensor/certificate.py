"""Make a point feasible, and bound its distance from the optimum by weak duality.

For a, b >= 0 and any feasible point, `a p + b q >= 2 sqrt(a b |y|)`. If `B^T (t a) = P^T g` and
`b <= lam`, the left side sums to at most the objective plus the priors' conjugates at g and at
`C^T (s t b)`. A conjugate is `g . centre`, with `g^2 / (4 weight)` more for a square, and for an l1
term on the condition that `|g| <= weight`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.algebra.systems import conjugate_gradients
from torchbh.exact import costs
from torchbh.exact.columns import Columns
from torchbh.exact.constants import CORRECTIONS, NOTHING, PULL_ROUNDING, ROUNDING
from torchbh.exact.newton import Side
from torchbh.exact.problem import Point, Problem
from torchbh.operators import Linear, adjoint, apply, is_identity
from torchbh.problem import maps
from torchbh.problem.factors import IDENTITY
from torchbh.problem.terms import Term, is_centred

_CG_STEPS = 300


def certify(problem: Problem, point: Point, tol: float) -> tuple[Point, Tensor]:
    """The repaired point and its relative gap, which is infinite where no repair was found."""
    point, feasible = _repair(problem, point, tol)
    value = problem.objective(point)
    gap = (value - _lower_bound(problem, point)).abs() / value.clamp(
        min=NOTHING if problem.centred else 1e-300
    )
    return point, torch.where(feasible & gap.isfinite(), gap, torch.inf)


def balance(problem: Problem, point: Point) -> Point:
    """The best of the equally feasible points `(c h, m / c, xi / c)`."""
    (of_h, of_m), (h, m, xi) = problem.terms, point[:3]
    i, j = of_h.prior.degree, of_m.prior.degree
    if problem.centred or (j == 2 and problem.lam is not None):
        return point  # c has no closed form
    left, right = of_h.cost(apply(problem.P, h)), of_m.cost(m)
    right = right if problem.lam is None else right + (problem.lam * xi.abs()).sum(-1)
    c = (j * right / (i * left)) ** (1 / (i + j))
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


class _Unknown(NamedTuple):
    """One of h and m: its maps, their columns' lengths, its rows' signs and its term."""

    A: Linear
    Q: Linear
    lengths: tuple[Tensor, Tensor]
    sign: Tensor
    term: Term


def _lower_bound(problem: Problem, point: Point) -> Tensor:
    """The multipliers of an l1 term are divided by their excess over its weights."""
    (B, C, P), (of_B, of_C, of_P) = problem[:3], problem.lengths
    a, b = point.a.clamp(min=0), point.b.clamp(min=0)
    if problem.lam is not None:
        b = torch.minimum(b, problem.lam)
    h = _Unknown(B, P, (of_B, of_P), problem.t, problem.terms[0])
    m = _Unknown(C, IDENTITY, (of_C, torch.ones_like(of_C)), problem.st, problem.terms[1])
    a, a_excess, a_price = _conjugate(problem, h, a, point.g, point.h)
    b, b_excess, b_price = _conjugate(problem, m, b, point.g, point.m)
    if problem.lam is not None:
        b_excess = torch.maximum(b_excess, (b / problem.lam).amax(-1))
    support = 2 * (a * b * problem.y.abs()).sqrt().sum(-1)
    bound = support / (a_excess * b_excess).sqrt() - a_price / a_excess - b_price / b_excess
    return bound.nan_to_num(0, 0, 0).clamp(min=0)  # no objective is negative


def _conjugate(
    problem: Problem, unknown: _Unknown, a: Tensor, g: Tensor, z: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Multipliers near a that suit it, their excess, and what they take off the bound."""
    if is_identity(unknown.Q):
        g = adjoint(unknown.A, unknown.sign * a)
    term, size = unknown.term, g.shape[-1]
    if (free := costs.free(term, size, a)) is None and is_identity(unknown.Q):
        g, price = _less_rounding(g, unknown.lengths[0], a, z)
    else:
        movable = torch.ones_like(g) if free is None else torch.ones_like(g) * ~free
        a, g, price = _corrected(problem, unknown, a, g * movable, movable, z)
    if is_centred(term.prior):
        price = price + (g * costs.centres(term, size, a)).sum(-1)
    shares = g
    if not costs.is_even(term):
        weight = costs.weights(term, size, a)
        shares = g / torch.where(weight > 0, weight, 1)
    if costs.is_squared(term):
        return a, torch.ones_like(price), price + (g * shares).sum(-1) / 4
    excess = shares.abs().amax(-1)
    held = is_centred(term.prior) or (free is not None and bool(free.all()))
    return a, excess.clamp(min=1) if held else excess, price  # held ones gain nothing by growing


def _less_rounding(pull: Tensor, lengths: Tensor, a: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """The pull without what may be rounding, and what that part could cost at a point like z.

    On a column 1e10 times as long as those in use, no float64 multipliers could do better.
    """
    rounding = pull_rounding(lengths, a)
    excused = pull.clamp(-rounding, rounding)
    return pull - excused, (excused * z).abs().sum(-1)


def _corrected(
    problem: Problem, unknown: _Unknown, a: Tensor, g: Tensor, movable: Tensor, z: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Nearby a and g with `A^T (t a) = Q^T g`, and what its rounding could cost at a point like z.

    With `D = diag(movable)`, which is 0 on free terms: if `(A^T diag(a) A + Q^T D Q) u` is the
    residual, `a (1 - t A u)` and `g + D Q u` leave none. Where `D Q` has a null space, that may
    take all of a, as it must if the infimum is zero. A residual that stays would let a distant z
    cost less than any bound, so then the doubt is infinite.
    """
    A, Q, (of_A, of_Q), t, _ = unknown
    for left in range(CORRECTIONS, -1, -1):
        residual = adjoint(A, t * a) - adjoint(Q, g)
        noise = pull_rounding(of_A, a)
        met = (residual.abs() <= 8 * (noise + pull_rounding(of_Q, g))).all(-1, keepdim=True)
        if not left or met.all():
            break
        u = (
            _weighted_solve(problem, A, Q, a * t.abs(), movable, residual).nan_to_num(0, 0, 0)
            * ~met
        )
        a, g = a * (1 - t * apply(A, u)).clamp(min=0), g + movable * apply(Q, u)
    # Beside a large g, the whole pull of a could pass for rounding.
    sound = met[:, 0] & (residual.abs().amax(-1) <= 1e7 * noise.amax(-1))
    return a, g, torch.where(sound, (residual * z).abs().sum(-1), torch.inf)


def _weighted_solve(
    problem: Problem, A: Linear, Q: Linear, weight: Tensor, d: Tensor, rhs: Tensor
) -> Tensor:
    """`(A^T diag(weight) A + Q^T diag(d) Q)^-1 rhs`"""
    if maps.is_opaque(A) or maps.is_opaque(Q):
        return conjugate_gradients(
            lambda z: adjoint(A, weight * apply(A, z)) + adjoint(Q, d * apply(Q, z)), rhs, _CG_STEPS
        )
    side = Side(Columns(A), None if is_identity(Q) else Columns(Q))
    return problem.algebra.solve(side, weight, d, rhs)
