"""A primal-dual interior-point method, for the problems that ADMM and the polish leave.

Each measurement is a semidefinite block `X = [[p, r], [r, q]]` with `r = sqrt|y|`, whose dual is
`Z = [[a, -c], [-c, b]]`. Where y = 0, q is the constant 1, and where t = 0 so is p. An l1 term
splits into parts `v = v+ - v-`, complementary to the room `weight - g` and `weight + g`.
The steps are Mehrotra's predictor and corrector, in the HKM direction.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.exact.newton import NewtonSystem, Restricted
from torchbh.exact.problem import Point, put, take
from torchbh.projection import Branches, project_pair

MAX_STEPS = 60
PRECISE = 1e-7  # below this gap, rounding shows and is worth extra work
PATIENCE = 8  # steps without progress, after which a problem is given up

Aims = tuple[Tensor | float, ...]  # a 2 x 2 block for each measurement, row by row
_NO_AIMS = (0.0,) * 4


class Variables(NamedTuple):
    """An iterate, or a direction."""

    z: Tensor
    parts: Tensor  # (n, 2, terms)
    p: Tensor
    q: Tensor
    g: Tensor
    room: Tensor  # (n, 2, terms)
    a: Tensor
    b: Tensor
    c: Tensor


def interior_point(
    space: Restricted, start: Point, budget: Tensor, aim: float, *, warm: bool
) -> tuple[Point, Tensor]:
    """Aim at a gap of `aim` within `budget` steps. Returns the best points, and the steps taken."""
    now = _start(space, start, warm)
    whole, best = space, Variables(*(v.clone() for v in now))
    rows = torch.arange(len(budget), device=budget.device)
    steps, improved_at = torch.zeros_like(budget), torch.zeros_like(budget)
    least = torch.full_like(now.z[:, 0], torch.inf)
    for count in range(1, MAX_STEPS + 1):
        now = _step(space, now, precise=aim < PRECISE)
        error = _error(space, now)
        better = error < least[rows]
        improved = rows[better]
        put(best, improved, take(now, better))
        least[improved], improved_at[improved], steps[rows] = error[better], count, count

        going = (error > aim / 2) & (budget[rows] > count)
        going &= (error > 1e-4) | (count - improved_at[rows] < PATIENCE)
        left = going.nonzero()[:, 0]
        if len(left) == 0:
            break
        if len(left) < len(rows):
            space, now, rows = space.select(left), take(now, left), rows[left]
    return whole.unpack(best.z, best.a, best.b, best.g), steps


def _start(space: Restricted, point: Point, warm: bool) -> Variables:
    """Push a point into the interior: a little if it is trusted, and otherwise a long way."""
    problem, first = space.problem, space.squares
    shift, keep = (0.03, 0.95) if warm else (1.0, 0.0)
    if not warm:
        point = Point(*map(torch.zeros_like, point))
    z, g, weight = space.pack(point)
    v, r = space.Q(z), problem.y.abs().sqrt()

    p, q = _sides(space, z)
    q, p = project_pair(q, p, Branches.of(r * r, torch.ones_like(r)), 1, "newton")
    p, q = p + shift, q + shift
    a, b = (keep * dual.clamp(min=0) for dual in (point.a, point.b))
    mu = (0.01 * (a * p + b * q).mean(-1, keepdim=True) + 1e-3) if warm else 1.0
    centre = mu / (p * q - r * r)
    c = (a * b).sqrt() * r.sign() + centre * r

    g = torch.cat([2 * v[:, :first], keep * g.clamp(-weight, weight)[:, first:]], -1)
    room = weight[:, None, first:] - _both_signs(g[:, first:])
    parts = _both_signs(v[:, first:]).clamp(min=0) + (mu / weight[:, first:])[:, None]
    return Variables(z, parts, p, q, g, room, a + centre * q, b + centre * p, c)


def _step(space: Restricted, now: Variables, *, precise: bool) -> Variables:
    z, parts, p, q, g, room, a, b, c = now
    r, first = space.problem.y.abs().sqrt(), space.squares
    det = p * q - r * r
    inverse_p, inverse_q, inverse_r = q / det, p / det, r / det  # X^-1, but for the sign of r
    d = 1 / (parts / room).sum(1)
    if first:
        d = torch.cat([torch.full_like(g[:, :first], 2), d], -1)
    system = NewtonSystem(space, inverse_p * a, inverse_r * c, inverse_q * b, d)
    p_true, q_true = _sides(space, z)

    def response(dp: Tensor, dq: Tensor, aims: Aims) -> tuple[Tensor, Tensor, Tensor]:
        """The entries (a, b, c) of `sym(X^-1 (aims - dX Z))`."""
        pp, pq, qp, qq = aims[0] - dp * a, aims[1] + dp * c, aims[2] + dq * c, aims[3] - dq * b
        return (
            inverse_p * pp - inverse_r * qp,
            inverse_q * qq - inverse_r * pq,
            (inverse_r * (pp + qq) - inverse_p * pq - inverse_q * qp) / 2,
        )

    def direction(aims: Aims, aim_parts: Tensor | float, solves: int) -> Variables:
        """Newton's step towards `X Z = aims` and `parts * room = aim_parts`."""
        drift = aim_parts / room - parts  # how the parts would move if g did not
        dg = -d * torch.cat([torch.zeros_like(g[:, :first]), drift[:, 0] - drift[:, 1]], -1)
        dz, dp, dq = torch.zeros_like(z), p_true - p, q_true - q
        duals = response(dp, dq, aims)
        for _ in range(solves):  # each solve removes what is left of the dual residual
            more = system.solve(space.E_adjoint(*duals[:2]) - space.Q_adjoint(g + dg))
            more_p, more_q = space.E(more)
            dz, dp, dq, dg = dz + more, dp + more_p, dq + more_q, dg + d * space.Q(more)
            extra = response(more_p, more_q, _NO_AIMS)
            duals = duals[0] + extra[0], duals[1] + extra[1], duals[2] + extra[2]
        d_room = _both_signs(-dg[:, first:])
        d_parts = drift - parts / room * d_room
        return Variables(dz, d_parts, dp, dq, dg, d_room, duals[0] - a, duals[1] - b, duals[2] - c)

    def advance(move: Variables, margin: Tensor | float) -> Variables:
        primal = _approach(q * move.p + p * move.q, move.p * move.q, det, move.parts / parts)
        trace = b * move.a + a * move.b - 2 * c * move.c
        dual = _approach(trace, move.a * move.b - move.c**2, a * b - c * c, move.room / room)
        if first:  # a quadratic objective ties the two together
            primal = dual = torch.maximum(primal, dual)
        primal, dual = (margin / rate.clamp(min=1e-30).clamp(min=margin) for rate in (primal, dual))
        lengths = [primal] * 4 + [dual] * 5
        return Variables(
            *(
                torch.addcmul(old, length if old.ndim == 2 else length[:, None], change)
                for old, length, change in zip(now, lengths, move, strict=True)
            )
        )

    gap = _complementarity(now, r)
    mu = gap / (2 * (p.shape[-1] + parts.shape[-1]))
    guess = direction(_NO_AIMS, 0.0, solves=1)
    ratio = (_complementarity(advance(guess, 1.0), r) / gap).clamp(0, 1)
    target = ratio**2 * mu
    aims = (
        target - guess.p * guess.a,
        guess.p * guess.c,
        guess.q * guess.c,
        target - guess.q * guess.b,
    )
    move = direction(aims, target[:, None] - guess.parts * guess.room, solves=1 + precise)
    return advance(move, 0.99 - 0.1 * ratio)


def _approach(trace: Tensor, product: Tensor, det: Tensor, relative: Tensor) -> Tensor:
    """One over the longest step that stays inside: minus the least eigenvalue of `X^-1 dX`."""
    half = trace / (2 * det)
    least = half - (half * half - product / det).clamp(min=0).sqrt()
    return -torch.cat([least, relative.flatten(1)], -1).amin(-1, keepdim=True)


def _complementarity(now: Variables, r: Tensor) -> Tensor:
    cones = (now.a * now.p + now.b * now.q - 2 * r * now.c).sum(-1, keepdim=True)
    return cones + (now.parts * now.room).sum((1, 2))[:, None]


def _error(space: Restricted, now: Variables) -> Tensor:
    """An estimate of the gap that the certificate will find."""
    r = space.problem.y.abs().sqrt()
    p, q = _sides(space, now.z)
    primal = ((p - now.p).abs() / now.p + (q - now.q).abs() / now.q) * r.sign()
    primal = primal + (now.p - p).clamp(min=0)
    dual = (space.E_adjoint(now.a, now.b) - space.Q_adjoint(now.g)).abs()
    gap = _complementarity(now, r)[:, 0].abs() / (2 * r * now.c).sum(-1).abs()
    return gap + primal.amax(-1) + dual.amax(-1) / now.g.abs().amax(-1)


def _sides(space: Restricted, z: Tensor) -> tuple[Tensor, Tensor]:
    p, q = space.E(z)
    return p + (1 - space.problem.t.abs()), q + (1 - space.problem.st.abs())


def _both_signs(v: Tensor) -> Tensor:
    return torch.stack([v, -v], 1)
