"""The two kinds of cone in the interior-point method, each linearised at an iterate.

Both answer three questions: how their duals respond to a primal move, how the products that
measure complementarity are to be aimed, and how soon a move would leave the cone.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Hulls(NamedTuple):
    """For each measurement, `X = [[p, r], [r, q]]` with `r = sqrt|y|`, and its dual
    `Z = [[a, -c], [-c, b]]`. Both are positive definite. This is an iterate, or a move."""

    p: Tensor
    q: Tensor
    a: Tensor
    b: Tensor
    c: Tensor

    def complementarity(self, r: Tensor) -> Tensor:
        """`sum trace(X Z)`, (n, 1)"""
        return (
            (self.a * self.p).addcmul_(self.b, self.q).addcmul_(r, self.c, value=-2).sum(-1, True)
        )

    def advanced(self, move: "Hulls", primal: Tensor, dual: Tensor) -> "Hulls":
        return Hulls(*map(torch.addcmul, self, move, (primal, primal, dual, dual, dual)))


class Kinks(NamedTuple):
    """For each l1 term, `v = parts[0] - parts[1]` and `room = (weight - g, weight + g)`.

    Both are (n, 2, terms) and positive. This is an iterate, or a move.
    """

    parts: Tensor
    room: Tensor

    def complementarity(self) -> Tensor:
        """`sum parts room`, (n, 1)"""
        return (self.parts * self.room).flatten(1).sum(-1, True)

    def advanced(self, move: "Kinks", primal: Tensor, dual: Tensor) -> "Kinks":
        return Kinks(*map(torch.addcmul, self, move, (primal[:, None], dual[:, None])))


class LinearHulls:
    """`X Z = aims`, linearised in the HKM way: `Z + dZ = sym(X^-1 (aims - dX Z))`.

    With `X^-1 = [[ip, -ir], [-ir, iq]]`, the terms in dX are `(a, b) -= W (dp, dq)` for
    `W = [[ip a, ir c], [ir c, iq b]]`, and `c -= ((ir a + ip c) dp + (ir b + iq c) dq) / 2`.
    """

    def __init__(self, now: Hulls, r: Tensor) -> None:
        self.now, self.det = now, (now.p * now.q).addcmul_(r, r, value=-1)
        self.inverse = ip, iq, ir = now.q / self.det, now.p / self.det, r / self.det
        self.W = ip * now.a, ir * now.c, iq * now.b
        self.c_slopes = (ir * now.a).addcmul_(ip, now.c), (ir * now.b).addcmul_(iq, now.c)
        self.dual_det = (now.a * now.b).addcmul_(now.c, now.c, value=-1)

    def aimed(self, target: Tensor, guess: Hulls) -> tuple[Tensor, Tensor, Tensor]:
        """(a, b, c) of `sym(X^-1 aims)`, for Mehrotra's `aims = target I - dX dZ` of the guess."""
        ip, iq, ir = self.inverse
        pp = torch.addcmul(target, guess.p, guess.a, value=-1)
        qq = torch.addcmul(target, guess.q, guess.b, value=-1)
        pq, qp = guess.p * guess.c, guess.q * guess.c
        return (
            (ip * pp).addcmul_(ir, qp, value=-1),
            (iq * qq).addcmul_(ir, pq, value=-1),
            (ir * (pp + qq)).addcmul_(ip, pq, value=-1).addcmul_(iq, qp, value=-1).div_(2),
        )

    def respond(self, a: Tensor, b: Tensor, dp: Tensor, dq: Tensor) -> tuple[Tensor, Tensor]:
        """`(a, b) - W (dp, dq)`"""
        pp, pq, qq = self.W
        return (
            torch.addcmul(a, pp, dp, value=-1).addcmul_(pq, dq, value=-1),
            torch.addcmul(b, pq, dp, value=-1).addcmul_(qq, dq, value=-1),
        )

    def move(self, dp: Tensor, dq: Tensor, a: Tensor, b: Tensor, aimed_c: Tensor) -> Hulls:
        """The whole move, given the a and b that it reaches."""
        dc = (aimed_c - self.now.c).addcmul_(self.c_slopes[0], dp, value=-0.5)
        dc.addcmul_(self.c_slopes[1], dq, value=-0.5)
        return Hulls(dp, dq, a - self.now.a, b - self.now.b, dc)

    def rates(self, move: Hulls) -> tuple[Tensor, Tensor]:
        """One over the longest steps that keep X and Z definite, each (n, 1)."""
        p, q, a, b, c = self.now
        primal = _rate((q * move.p).addcmul_(p, move.q), move.p * move.q, self.det)
        trace = (b * move.a).addcmul_(a, move.b).addcmul_(c, move.c, value=-2)
        det = (move.a * move.b).addcmul_(move.c, move.c, value=-1)
        return primal, _rate(trace, det, self.dual_det)


class LinearKinks:
    """`parts room = aims`, linearised: `d_parts = drift - parts / room d_room`.

    Here `drift = aims / room - parts` and `d_room = (-dg, dg)`. The two parts must move apart by
    dv, so `dg = d (dv - drift[0] + drift[1])` with `1 / d = sum parts / room`.
    """

    def __init__(self, now: Kinks) -> None:
        self.now, self.ratio = now, now.parts / now.room
        self.d = self.ratio.sum(1).reciprocal_()

    def drift(self, target: Tensor, guess: Kinks) -> Tensor:
        """For Mehrotra's `aims = target - d_parts d_room` of the guess."""
        aims = torch.addcmul(target[:, None], guess.parts, guess.room, value=-1)
        return aims.div_(self.now.room).sub_(self.now.parts)

    def move(self, drift: Tensor, dg: Tensor) -> Kinks:
        d_room = torch.stack([-dg, dg], 1)
        return Kinks(torch.addcmul(drift, self.ratio, d_room, value=-1), d_room)

    def rates(self, move: Kinks) -> tuple[Tensor, Tensor]:
        """One over the longest steps that keep the parts and the room positive, each (n, 1)."""
        if self.d.shape[-1] == 0:
            return (self.d.new_zeros(len(self.d), 1),) * 2
        parts, room = ((new / old).flatten(1) for new, old in zip(move, self.now, strict=True))
        return -parts.amin(-1, True), -room.amin(-1, True)


def _rate(cross: Tensor, move_det: Tensor, det: Tensor) -> Tensor:
    """Minus the least eigenvalue of `X^-1 dX`: `det(X + s dX) = det + s cross + s^2 move_det`."""
    root = (cross * cross).addcmul_(move_det, det, value=-4).clamp_(min=0).sqrt_()
    return root.sub_(cross).div_(det).amax(-1, True).div_(2)
