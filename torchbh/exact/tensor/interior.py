"""A primal-dual interior-point method: Mehrotra's predictor and corrector.

In the terms of `Space` and of `cones`, it follows these equations as mu falls to zero:

    (p, q) = E z,  plus - minus = Q z - centre      primal feasibility
    E^T (a, b) = Q^T g                              dual feasibility
    X Z = mu I,  part room = mu                     complementarity

Where y = 0, q is the constant 1, and where t = 0 so is p. A squared term has no parts, and its g
is `2 weight (Q z - centre)`, which for a free one is zero. Each cone's duals are linear in the
primal move, `d(a, b) = ... - W E dz` and `dg = ... + d Q dz`, so dual feasibility leaves one
equation: `(E^T W E + Q^T d Q) dz = residual`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.admm.projection import Branches, project_pair
from torchbh.algebra.rows import put, take
from torchbh.exact.constants import (
    LEAST_DAMPING,
    MAX_STEPS,
    MENDABLE,
    MOST_DAMPING,
    NOTHING,
    PATIENCE,
    PRECISE,
)
from torchbh.exact.problem import Point
from torchbh.exact.space import NewtonSystem, Space
from torchbh.exact.tensor.cones import Hulls, Kinks, LinearHulls, Tensors, moved
from torchbh.kernels import Run, choose
from torchbh.operators import is_identity
from torchbh.plumbing.progress import Progress

ROUGH_STEPS = 6  # which are too far from the end for rounding to show


class Variables(NamedTuple):
    """An iterate, or a move."""

    z: Tensor
    g: Tensor
    hulls: Hulls
    kinks: Kinks

    def advanced(self, run: Run, move: "Variables", primal: Tensor, dual: Tensor) -> "Variables":
        return Variables(
            run(moved, self.z, move.z, primal)[0],
            run(moved, self.g, move.g, dual)[0],
            Hulls(*run(Hulls.advanced, self.hulls, move.hulls, primal, dual)),
            Kinks(*run(Kinks.advanced, self.kinks, move.kinks, primal, dual)),
        )


class _Record(NamedTuple):
    """The best iterate so far."""

    z: Tensor
    a: Tensor
    b: Tensor
    g: Tensor
    error: Tensor
    found_at: Tensor


def interior_point(
    space: Space, now: Variables, budget: Tensor, aim: float, bar: Progress | None
) -> tuple[Point, Tensor]:
    """Aim at a gap of `aim` within `budget` steps. Returns the best points, and the steps taken."""
    whole, rows = space, torch.arange(len(budget), device=budget.device)
    budget, steps = budget[:, None], torch.zeros_like(budget)
    unasked = min(ROUGH_STEPS, int(budget.min()))  # asking who is done waits for the device
    damping = torch.full_like(now.z[:, :1], LEAST_DAMPING)
    best = _Record(now.z, *now.hulls[2:4], now.g, damping + torch.inf, torch.zeros_like(damping))
    results = _Record(*(v.clone() for v in best))
    sides, r = _sides(space, now.z), space.problem.y.abs().sqrt()
    for count in range(1, MAX_STEPS + 1):
        now, failed = _step(
            space, now, sides, r, damping, precise=count > ROUGH_STEPS and aim < PRECISE
        )
        damping = torch.where(failed, 100 * damping, damping)
        sides = _sides(space, now.z)
        if count < unasked and bar is None:
            continue
        error = _error(space, now, sides, r)
        if bar is not None:
            bar.step(count, float(error.max()))
            if count < unasked:  # a bar must not change the result
                continue
        latest = (now.z, *now.hulls[2:4], now.g, error, torch.full_like(error, count))
        best = _better(best, latest)

        going = (error > aim / 2) & (budget > count) & (damping < MOST_DAMPING)
        going &= (best.error > 1e-4) | (best.found_at > count - PATIENCE)
        left = going[:, 0].nonzero()[:, 0]
        if len(left) < len(rows) or count == MAX_STEPS:
            put(results, rows, best)
            steps[rows] = count
            if len(left) == 0:
                break
            space, now, best = space.select(left), take(now, left), take(best, left)
            rows, budget, damping = rows[left], budget[left], damping[left]
            sides, r = (sides[0][left], sides[1][left]), r[left]
    return whole.unpack(*results[:4]), steps


def _better(best: _Record, latest: tuple[Tensor, ...]) -> _Record:
    better = latest[4] < best.error
    return _Record(*(torch.where(better, new, old) for new, old in zip(latest, best, strict=True)))


def cold_start(space: Space, reach: Tensor | float) -> Variables:
    """On the central path at `mu = reach^2`, at the centre. The optimum should be in reach."""
    y, weight = space.problem.y, space.weights()
    zero, reach = torch.zeros_like(y), reach * torch.ones_like(y[:, :1])
    z = space.join(y.new_zeros(len(y), space.B.width), y.new_zeros(len(y), space.C.width), zero)
    if is_identity(space.problem.P):
        z = z + space.centres()
    side = y.abs().sqrt() + reach
    return _centred(
        space, z, torch.zeros_like(weight), Hulls(side, side, zero, zero, zero), reach**2
    )


def warm_start(space: Space, point: Point) -> Variables:
    """A trusted point, pushed a little way into the interior."""
    shift, keep = 0.01, 0.99
    (z, g), weight, size = space.pack(point), space.weights(), space.problem.y.abs()
    p, q = _sides(space, z)
    q, p = project_pair(q, p, Branches(size, torch.ones_like(size)), 1, "newton")
    p, q, a, b = p + shift, q + shift, keep * point.a.clamp(min=0), keep * point.b.clamp(min=0)
    mu = 3e-3 * (a * p + b * q).mean(-1, keepdim=True) + 3e-4
    hulls = Hulls(p, q, a, b, (a * b).sqrt() * size.sign())
    return _centred(space, z, keep * g.clamp(-weight, weight), hulls, mu)


def _centred(space: Space, z: Tensor, g: Tensor, hulls: Hulls, mu: Tensor) -> Variables:
    """Add `mu X^-1` to Z and `mu / weight` to the parts."""
    (p, q, a, b, c), kinks, v = hulls, space.kinks, space.Q(z) - space.centres()
    r, weight = space.problem.y.abs().sqrt(), space.weights()[:, kinks]
    centre, own, lift = mu / (p * q - r * r), g[:, kinks], mu / weight
    parts = v[:, kinks].relu() + lift, (-v[:, kinks]).relu() + lift
    hulls = Hulls(p, q, a + centre * q, b + centre * p, c + centre * r)
    g = space.with_kinks(own, lambda: 2 * space.weights() * v)
    return Variables(z, g, hulls, Kinks(*parts, weight - own, weight + own))


def _step(
    space: Space,
    now: Variables,
    sides: tuple[Tensor, Tensor],
    r: Tensor,
    damping: Tensor,
    *,
    precise: bool,
) -> tuple[Variables, Tensor]:
    """The next iterate, and which problems stayed because their matrix needs more damping."""
    run, hulls, kinks = choose(space.problem.kernels, r), LinearHulls(now.hulls, r), now.kinks
    (*W, of_hulls), (at_kinks, of_kinks) = (
        run(LinearHulls.weights, hulls),
        run(Kinks.weights, kinks),
    )
    d = space.with_kinks(at_kinks, lambda: 2 * space.weights())
    system = NewtonSystem(space, (W[0], W[1], W[2]), d, damping)

    def newton(
        target: Tensor, guess: Variables | None, margin: Tensor, solves: int
    ) -> tuple[Variables, Tensor, Tensor]:
        """The move and its two lengths. It starts with dz = 0, and removes the primal residual.
        Each solve then removes its dual residual."""
        reach = Hulls(*run(LinearHulls.aimed, hulls, *sides, target, guess and guess.hulls))
        *drifts, dg = run(Kinks.aimed, kinks, at_kinks, target, guess and guess.kinks)
        dzs, dg = [], space.with_kinks(dg, lambda: torch.zeros_like(d))
        for _ in range(solves):
            more = system.solve(space.E_adjoint(reach.a, reach.b) - space.Q_adjoint(now.g + dg))
            reach = Hulls(*run(LinearHulls.further, hulls, reach, *space.E(more)))
            dg = dg.addcmul(d, space.Q(more))
            dzs.append(more)
        one, other = (
            run(LinearHulls.move, hulls, reach),
            run(Kinks.move, kinks, *drifts, dg[:, space.kinks]),
        )
        move = Variables(sum(dzs[1:], dzs[0]), dg, Hulls(*one[:-2]), Kinks(*other[:-2]))
        primal, dual = run(_lengths, one[-2:], other[-2:], margin, not space.all_kinks)
        return move, primal, dual

    # The predictor aims at mu = 0. How far it gets sets the corrector's target.
    guess, *lengths = newton(torch.zeros_like(damping), None, torch.ones_like(damping), solves=1)
    left = run(LinearHulls.left, hulls, guess.hulls, *lengths)
    left += run(Kinks.left, kinks, guess.kinks, *lengths)
    gap, margin = run(_corrector, (of_hulls, of_kinks), left)
    target = gap / (2 * (r.shape[-1] + at_kinks.shape[-1]))
    move, primal, dual = newton(target, guess, margin, solves=1 + precise)

    failed = system.factor.failed[:, None] | (primal + dual).isnan()
    primal, dual = primal.masked_fill(failed, 0), dual.masked_fill(failed, 0)
    return now.advanced(run, move, primal, dual), failed


def _lengths(of_hulls: Tensors, of_kinks: Tensors, margin: Tensor, tied: bool) -> Tensors:
    """The primal and the dual step: full ones, or the share `margin` of the way to the edge."""
    primal, dual = (a.clamp(min=b) for a, b in zip(of_hulls, of_kinks, strict=True))
    if tied:  # by a quadratic objective
        primal = dual = primal.clamp(min=dual)
    return margin / primal.clamp(min=margin), margin / dual.clamp(min=margin)


def _corrector(before: Tensors, left: Tensors) -> Tensors:
    """The complementarity to aim at, and the margin, from how much the predictor has left."""
    gap = before[0] + before[1]
    ratio = ((left[0] + left[1]) / gap).clamp(0, 1)
    return ratio**2 * gap, 0.99 - 0.1 * ratio


def _lag(now: Hulls, p: Tensor, q: Tensor, r: Tensor, largest: Tensor) -> Tensors:
    """The worst relative primal residual, the complementarity, and the dual objective."""
    primal = ((p - now.p).abs() / now.p + (q - now.q).abs() / now.q) * r.sign()
    primal = primal + (now.p - p).clamp(min=0) / largest
    return primal.amax(-1, True), now.complementarity(r), (2 * r * now.c).sum(-1, True)


def _error(space: Space, now: Variables, sides: tuple[Tensor, Tensor], r: Tensor) -> Tensor:
    """An estimate of the gap that the certificate will find, (n, 1)."""
    run, hulls = choose(space.problem.kernels, r), now.hulls
    primal, gap, value = run(_lag, hulls, *sides, r, hulls.p.amax(-1, True))
    dual = (space.E_adjoint(hulls.a, hulls.b) - space.Q_adjoint(now.g)).abs()
    of_B, of_C = (
        MENDABLE * lengths * torch.linalg.vector_norm(v, dim=-1, keepdim=True)
        for lengths, v in zip(space.lengths(), (hulls.a, hulls.b), strict=True)
    )
    dual = dual - space.join(of_B, of_C, torch.zeros_like(r))
    value, scale = value.abs(), now.g.abs().amax(-1, True)
    if space.problem.centred:  # the optimum may then cost far less, or nothing
        point = space.unpack(now.z, hulls.a, hulls.b, now.g)
        value, scale = (
            space.problem.objective(point)[:, None].clamp(min=NOTHING),
            scale.clamp(min=1),
        )
    gap = (gap + run(Kinks.weights, now.kinks)[1]).abs() / value
    return gap + primal + dual.amax(-1, True).relu() / scale


def mend_duals(space: Space, point: Point) -> Point:
    """Remove what pulls exceed their weights by.

    Where short columns are in use, the multipliers are huge, and the last steps leave a residual on
    the long columns that is tiny beside them and large beside 1. With `W = diag(a, b)` in place of
    the steps' ill-conditioned one, `(a, b) -= W E u` and `g += Q u` remove it to rounding.
    """
    (z, g), weight, (a, b) = space.pack(point), space.weights(), point[3:5]
    g, movable = torch.where(space.squared(), g, g.clamp(-weight, weight)), weight.sign()
    system = NewtonSystem(space, (a, torch.zeros_like(a), b), movable)
    for _ in range(2):
        u = system.solve(space.E_adjoint(a, b) - space.Q_adjoint(g))
        dp, dq = space.E(u)
        a, b, g = a - point.a * dp, b - point.b * dq, g + movable * space.Q(u)
    return space.unpack(z, a, b, g)


def _sides(space: Space, z: Tensor) -> tuple[Tensor, Tensor]:
    p, q = space.E(z)
    return p.masked_fill(space.problem.t == 0, 1), q.masked_fill(space.problem.st == 0, 1)
