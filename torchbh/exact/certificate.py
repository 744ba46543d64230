"""Make a point feasible, and bound its distance from the optimum by weak duality.

For a, b >= 0 and any feasible point, `a p + b q >= 2 sqrt(a b |y|)`. If also `B^T (t a) = P^T g`
with `|g| <= 1`, `|C^T (s t b)| <= 1` and `b <= lam`, the left side sums to at most the objective.
"""

import torch
from torch import Tensor

from torchbh.exact.problem import Point, Problem
from torchbh.operators import Identity, Linear, adjoint, apply
from torchbh.step import objective

ROUNDING = 8  # units in the last place that w and x may be off by, in the caller's dtype


def certify(problem: Problem, point: Point) -> tuple[Point, Tensor]:
    """The repaired point and its relative gap, which is infinite where no repair was found."""
    point, feasible = _repair(problem, point)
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


def _repair(problem: Problem, point: Point) -> tuple[Point, Tensor]:
    """Meet every constraint: with the least slack that does, or else by scaling up."""
    h, m, size = point.h, point.m, problem.y.abs()
    curved = size > 0
    p, q = problem.sides(h, m)
    p_most = p + ROUNDING * problem.eps * _reach(problem.B, h, p)
    q_most = q + ROUNDING * problem.eps * _reach(problem.C, m, q)
    # Where y = 0, nothing can mend t w < 0, so it has to be within the tolerance.
    room = torch.where(curved, p_most, p_most + problem.tol * p.abs().amax(-1, keepdim=True))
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


def _reach(A: Linear, z: Tensor, image: Tensor) -> Tensor:
    """The size of the terms that `A z` sums, which is what its rounding error scales with."""
    if isinstance(A, Tensor):
        return apply(A.abs(), z.abs())
    return image.abs().amax(-1, keepdim=True)


def _lower_bound(problem: Problem, point: Point) -> Tensor:
    a, b = point.a.clamp(min=0), point.b.clamp(min=0)
    if problem.lam is not None:
        b = torch.minimum(b, problem.lam)
    g, pull_m = problem.pulls(a, b)
    g, doubt = _through_P(problem, point, g)
    support = 2 * (a * b * problem.y.abs()).sqrt().sum(-1)
    if problem.norm == "l2":
        return (support - doubt - (g.square().sum(-1) + pull_m.square().sum(-1)) / 4).clamp(min=0)

    a_excess, b_excess = g.abs().amax(-1), pull_m.abs().amax(-1)
    if problem.lam is not None:
        b_excess = torch.maximum(b_excess, (b / problem.lam).amax(-1))
    bound = support / (a_excess * b_excess).sqrt() - doubt / a_excess
    return bound.nan_to_num(0, 0, 0).clamp(min=0)  # no objective is negative


def _through_P(problem: Problem, point: Point, pull: Tensor) -> tuple[Tensor, Tensor | float]:
    """g with `P^T g = pull`, and what its residual could cost at a point of the size of h.

    The residual is rounding alone if P is dense with independent columns.
    """
    if isinstance(problem.P, Identity):
        return pull, 0.0
    g = point.g
    if problem.P_inverse is not None:
        g = g + adjoint(problem.P_inverse, pull - adjoint(problem.P, g))
    return g, ((pull - adjoint(problem.P, g)) * point.h).abs().sum(-1)
