"""The two kinds of cone in the interior-point method, each linearised at an iterate.

Both answer three questions: how their duals respond to a primal move, how the products that
measure complementarity are to be aimed, and how soon a move would leave the cone. Each answer is a
formula for `kernels`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

Tensors = tuple[Tensor, ...]


def moved(now: Tensor, move: Tensor, length: Tensor) -> tuple[Tensor]:
    """A failed step has no length, and its move may be NaN."""
    return (torch.where(length > 0, now + length * move, now),)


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
        return (self.a * self.p + self.b * self.q - 2 * r * self.c).sum(-1, True)

    def advanced(self, move: "Hulls", primal: Tensor, dual: Tensor) -> "Hulls":
        lengths = primal, primal, dual, dual, dual
        return Hulls(*(moved(*v)[0] for v in zip(self, move, lengths, strict=True)))


class LinearHulls(NamedTuple):
    """`X Z = aims`, linearised in the HKM way: `Z + dZ = sym(X^-1 (aims - dX Z))`.

    With `X^-1 = [[ip, -ir], [-ir, iq]]`, the terms in dX are `(a, b) -= W (dp, dq)` for
    `W = [[ip a, ir c], [ir c, iq b]]`, and `c -= ((ir a + ip c) dp + (ir b + iq c) dq) / 2`.
    A *reach* holds a move's dp and dq, and the a, b and c at its end.
    """

    now: Hulls
    r: Tensor

    @property
    def det(self) -> Tensor:
        return self.now.p * self.now.q - self.r * self.r

    @property
    def inverse(self) -> Tensors:
        det = self.det
        return self.now.q / det, self.now.p / det, self.r / det

    def weights(self) -> Tensors:
        """The three entries of W, and the complementarity."""
        (ip, iq, ir), now = self.inverse, self.now
        return ip * now.a, ir * now.c, iq * now.b, now.complementarity(self.r)

    def aimed(self, p: Tensor, q: Tensor, target: Tensor, guess: Hulls | None) -> Hulls:
        """The reach that ends at this p and q, for Mehrotra's `aims = target I - dX dZ`."""
        (ip, iq, ir), dp, dq = self.inverse, p - self.now.p, q - self.now.q
        a, b, c = ip * target, iq * target, ir * target
        if guess is not None:
            pp, qq = guess.p * guess.a, guess.q * guess.b
            pq, qp = guess.p * guess.c, guess.q * guess.c
            a, b = a - ip * pp - ir * qp, b - iq * qq - ir * pq
            c = c - (ir * (pp + qq) + ip * pq + iq * qp) / 2
        return Hulls(dp, dq, *self._response(a, b, c, dp, dq))

    def further(self, reach: Hulls, dp: Tensor, dq: Tensor) -> Hulls:
        return Hulls(reach.p + dp, reach.q + dq, *self._response(*reach[2:], dp, dq))

    def _response(self, a: Tensor, b: Tensor, c: Tensor, dp: Tensor, dq: Tensor) -> Tensors:
        (ip, iq, ir), now = self.inverse, self.now
        return (
            a - ip * now.a * dp - ir * now.c * dq,
            b - ir * now.c * dp - iq * now.b * dq,
            c - ((ir * now.a + ip * now.c) * dp + (ir * now.b + iq * now.c) * dq) / 2,
        )

    def move(self, reach: Hulls) -> Tensors:
        """The move, and one over the longest steps that keep X and Z definite, each (n, 1)."""
        (p, q, a, b, c), dp, dq = self.now, reach.p, reach.q
        da, db, dc = reach.a - a, reach.b - b, reach.c - c
        primal = _rate(q * dp + p * dq, dp * dq, self.det)
        dual = _rate(b * da + a * db - 2 * c * dc, da * db - dc * dc, a * b - c * c)
        return dp, dq, da, db, dc, primal, dual

    def left(self, move: Hulls, primal: Tensor, dual: Tensor) -> tuple[Tensor]:
        """The complementarity after those steps."""
        return (self.now.advanced(move, primal, dual).complementarity(self.r),)


def _rate(cross: Tensor, move_det: Tensor, det: Tensor) -> Tensor:
    """Minus the least eigenvalue of `X^-1 dX`: `det(X + s dX) = det + s cross + s^2 move_det`."""
    root = (cross * cross - 4 * move_det * det).clamp(min=0).sqrt()
    return ((root - cross) / (2 * det)).amax(-1, True)


class Kinks(NamedTuple):
    """For each l1 term, `v = plus - minus`, with the rooms `weight - g` above and `weight + g`
    below. All are positive. This is an iterate, or a move.

    `part room = aims` is linearised as `d_part = drift - part / room d_room`, with
    `drift = aims / room - part`. The two parts must move apart by dv, so
    `dg = d (dv - drift_plus + drift_minus)` with `1 / d = sum part / room`.
    """

    plus: Tensor
    minus: Tensor
    above: Tensor
    below: Tensor

    def complementarity(self) -> Tensor:
        """`sum part room`, (n, 1)"""
        return (self.plus * self.above + self.minus * self.below).sum(-1, True)

    def advanced(self, move: "Kinks", primal: Tensor, dual: Tensor) -> "Kinks":
        lengths = primal, primal, dual, dual
        return Kinks(*(moved(*v)[0] for v in zip(self, move, lengths, strict=True)))

    def weights(self) -> Tensors:
        """d, and the complementarity."""
        return 1 / (self.plus / self.above + self.minus / self.below), self.complementarity()

    def aimed(self, d: Tensor, target: Tensor, guess: "Kinks | None") -> Tensors:
        """Both drifts, for Mehrotra's `aims = target - d_part d_room`; and dg where dv = 0."""
        up = down = target
        if guess is not None:
            up, down = up - guess.plus * guess.above, down - guess.minus * guess.below
        up, down = up / self.above - self.plus, down / self.below - self.minus
        return up, down, d * (down - up)

    def move(self, up: Tensor, down: Tensor, dg: Tensor) -> Tensors:
        """The move, and one over the longest steps that keep the parts and the rooms positive."""
        plus, minus = up + self.plus / self.above * dg, down - self.minus / self.below * dg
        primal = (-plus / self.plus).clamp(min=-minus / self.minus)
        dual = (dg / self.above).clamp(min=-dg / self.below)
        if isinstance(dg, Tensor) and not dg.shape[-1]:  # nothing has no maximum
            return plus, minus, -dg, dg, *[dg.sum(-1, True)] * 2
        return plus, minus, -dg, dg, primal.amax(-1, True), dual.amax(-1, True)

    def left(self, move: "Kinks", primal: Tensor, dual: Tensor) -> tuple[Tensor]:
        """The complementarity after those steps."""
        return (self.advanced(move, primal, dual).complementarity(),)
