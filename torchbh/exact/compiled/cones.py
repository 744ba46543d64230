"""The two kinds of cone in the interior-point method. `tensor/cones.py` derives the equations.

Hulls are (5, L): p, q, a, b and c, for `X = [[p, r], [r, q]]` and `Z = [[a, -c], [-c, b]]`.
Kinks are (4, terms): the two parts of each l1 term, and the room `weight - g` and `weight + g`.
"""

import math

import numpy as np

from torchbh.exact.compiled.jit import Array, inlined, jit, summing


@inlined
def hull(hulls: Array, i: int) -> tuple[float, float, float, float, float]:
    return hulls[0, i], hulls[1, i], hulls[2, i], hulls[3, i], hulls[4, i]


@jit
def linearise_hulls(hulls: Array, r: Array) -> tuple[Array, Array]:
    """`X^-1 = [[ip, -ir], [-ir, iq]]` as (ip, ir, iq), and `W = (ip a, ir c, iq b)`."""
    inverse, W = np.empty((3, len(r))), np.empty((3, len(r)))
    for i in range(len(r)):
        p, q, a, b, c = hull(hulls, i)
        scale = 1 / (p * q - r[i] * r[i])
        ip, ir, iq = q * scale, r[i] * scale, p * scale
        inverse[0, i], inverse[1, i], inverse[2, i] = ip, ir, iq
        W[0, i], W[1, i], W[2, i] = ip * a, ir * c, iq * b
    return inverse, W


@jit
def aim_hulls(inverse: Array, target: float, guess: Array) -> Array:
    """Hulls with p = q = 0 and `Z = sym(X^-1 (target I - dX dZ))`, for the move `guess`."""
    aimed = np.zeros(guess.shape)
    for i in range(guess.shape[1]):
        ip, ir, iq = inverse[0, i], inverse[1, i], inverse[2, i]
        dp, dq, da, db, dc = hull(guess, i)
        pp, qq, pq, qp = target - dp * da, target - dq * db, dp * dc, dq * dc
        aimed[2, i], aimed[3, i] = ip * pp - ir * qp, iq * qq - ir * pq
        aimed[4, i] = (ir * (pp + qq) - ip * pq - iq * qp) / 2
    return aimed


@jit
def respond(aimed: Array, W: Array, dp: Array, dq: Array) -> None:
    """`(p, q) += (dp, dq)` and `(a, b) -= W (dp, dq)`"""
    for i in range(len(dp)):
        aimed[0, i] += dp[i]
        aimed[1, i] += dq[i]
        aimed[2, i] -= W[0, i] * dp[i] + W[1, i] * dq[i]
        aimed[3, i] -= W[1, i] * dp[i] + W[2, i] * dq[i]


@jit
def move_hulls(aimed: Array, hulls: Array, inverse: Array) -> None:
    """Turn the duals reached into moves: `c -= ((ir a + ip c) dp + (ir b + iq c) dq) / 2`."""
    for i in range(hulls.shape[1]):
        ip, ir, iq = inverse[0, i], inverse[1, i], inverse[2, i]
        _, _, a, b, c = hull(hulls, i)
        aimed[2, i] -= a
        aimed[3, i] -= b
        aimed[4, i] -= c + ((ir * a + ip * c) * aimed[0, i] + (ir * b + iq * c) * aimed[1, i]) / 2


@jit
def hull_rates(hulls: Array, r: Array, move: Array) -> tuple[float, float]:
    """One over the longest steps that keep X and Z definite."""
    primal = dual = 0.0
    for i in range(len(r)):
        (p, q, a, b, c), (dp, dq, da, db, dc) = hull(hulls, i), hull(move, i)
        primal = _rate(primal, q * dp + p * dq, dp * dq, p * q - r[i] * r[i])
        dual = _rate(dual, b * da + a * db - 2 * c * dc, da * db - dc * dc, a * b - c * c)
    return primal, dual


@jit
def _rate(most: float, cross: float, move_det: float, det: float) -> float:
    """The larger of `most` and the largest root k of `k^2 det + k cross + move_det`."""
    if (most * det + cross) * most + move_det > 0 and 2 * most * det + cross > 0:
        return most
    return max(most, (math.sqrt(max(cross * cross - 4 * move_det * det, 0.0)) - cross) / (2 * det))


@jit
def kink_stiffness(d: Array, kinks: Array) -> None:
    """`1 / d = sum parts / room`"""
    for k in range(len(d)):
        d[k] = kinks[2, k] * kinks[3, k] / (kinks[0, k] * kinks[3, k] + kinks[1, k] * kinks[2, k])


@jit
def aim_kinks(kinks: Array, target: float, guess: Array) -> Array:
    """`d_room = 0` and `d_parts = (target - d_parts d_room of the guess) / room - parts`"""
    move = np.zeros(kinks.shape)
    for side in range(2):
        for k in range(kinks.shape[1]):
            aims = target - guess[side, k] * guess[side + 2, k]
            move[side, k] = aims / kinks[side + 2, k] - kinks[side, k]
    return move


@jit
def move_kinks(move: Array, kinks: Array, dg: Array) -> None:
    """`d_room = (-dg, dg)` and `d_parts -= parts / room d_room`"""
    for side in range(2):
        for k in range(len(dg)):
            move[side + 2, k] = d_room = (2 * side - 1) * dg[k]
            move[side, k] -= kinks[side, k] / kinks[side + 2, k] * d_room


@jit
def kink_rate(pair: Array, move: Array) -> float:
    """One over the longest step that keeps two rows of the kinks positive."""
    rate = 0.0
    for side in range(2):
        for k in range(pair.shape[1]):
            if -move[side, k] > rate * pair[side, k]:
                rate = -move[side, k] / pair[side, k]
    return rate


@jit
def advanced(cones: Array, move: Array, primal: float, dual: float) -> Array:
    """Hulls and kinks alike have their two primal rows first."""
    new = np.empty(cones.shape)
    for row in range(len(cones)):
        length = primal if row < 2 else dual
        for k in range(cones.shape[1]):
            new[row, k] = cones[row, k] + length * move[row, k]
    return new


@summing
def complementarity(hulls: Array, r: Array, kinks: Array) -> float:
    """`sum trace(X Z) + sum parts room`"""
    total = 0.0
    for i in range(len(r)):
        p, q, a, b, c = hull(hulls, i)
        total += a * p + b * q - 2 * r[i] * c
    for k in range(kinks.shape[1]):
        total += kinks[0, k] * kinks[2, k] + kinks[1, k] * kinks[3, k]
    return total
