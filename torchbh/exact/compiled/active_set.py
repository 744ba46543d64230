"""The last digits: Newton's method on the springs that `exact/active_set.py` describes."""

import math

import numpy as np

from torchbh.exact.compiled.jit import Array, jit
from torchbh.exact.compiled.linalg import add, assign, norm2, peak, product
from torchbh.exact.compiled.newton import factorise_surely, solve
from torchbh.exact.compiled.problem import (
    Point,
    Problem,
    costs,
    sides,
    squares,
    term_duals,
    term_ends,
    terms,
    weights,
)
from torchbh.exact.constants import NEWTON_STEPS, STIFFNESS


@jit
def sharpen(problem: Problem, point: Point) -> None:
    """Move to the point that meets the conditions. It is optimal if the active set was right."""
    z, a, b, L, first = point.z, point.a, point.b, len(problem.t), squares(problem)
    (p0, q0, surplus), g = _rows(problem, z), term_duals(problem, point)
    left, right = costs(problem, z)
    force, spring, W = np.empty(L), np.empty(L), np.empty((3, L))
    for i in range(L):  # of a multiplier and its surplus, the larger one is real
        curved, on_p, on_q = problem.size[i] > 0, max(a[i], 0.0), max(b[i], 0.0)
        held = (on_p * p0[i] + on_q * q0[i]) / 2 if curved else on_p * abs(problem.t[i])
        force[i] = held if held * L > surplus[i] * (left + right) else 0.0
        spring[i] = STIFFNESS * force[i]
        bend = curved * force[i] + spring[i]
        W[0, i], W[2, i] = bend / p0[i] ** 2, bend / q0[i] ** 2
        W[1, i] = spring[i] / (p0[i] * q0[i])
    d, at_zero = _term_springs(problem, z, g, left + right, norm2(p0), norm2(q0))
    system, loaded = factorise_surely(problem, W, d), np.empty(len(g))
    if not system.definite:
        return

    p, q = p0, q0
    for _ in range(NEWTON_STEPS):
        v = terms(problem, z)
        for k in range(len(g)):
            loaded[k] = 2 * v[k] if k < first else g[k] + at_zero[k] * d[k] * v[k]
        for i in range(L):
            force[i] -= spring[i] * surplus[i]
            a[i], b[i] = force[i] / p[i], force[i] / q[i]
        dz, dp, dq = solve(problem, system, a, b, loaded)
        add(z, 1.0, dz)
        add(loaded, 1.0, product(d, terms(problem, dz)))
        for k in range(len(g)):
            g[k] = loaded[k] if at_zero[k] else g[k]
        for i in range(L):
            force[i] -= spring[i] * (dp[i] / p0[i] + dq[i] / q0[i])
        p, q, surplus = _rows(problem, z)
        if peak(dz) < 1e-15 * peak(z):
            break
    for i in range(L):
        a[i], b[i] = force[i] / p[i], force[i] / q[i] if problem.size[i] else 0.0
    assign(point.g, 1.0, loaded[: len(point.g)])
    K, n = problem.K, len(problem.columns)
    _remove_dust(z[:K], problem.lengths[:K])
    _remove_dust(z[K:n], problem.lengths[K:])


@jit
def _rows(problem: Problem, z: Array) -> tuple[Array, Array, Array]:
    """p and q, or 1 where y = 0; and each row's surplus: `log(p q / |y|)`, or p where y = 0."""
    (p, q), surplus = sides(problem, z), np.empty(len(problem.t))
    for i in range(len(p)):
        if problem.size[i]:
            p[i], q[i] = max(p[i], 1e-100), max(q[i], 1e-100)
            surplus[i] = math.log(p[i] * q[i] / problem.size[i])
        else:
            p[i], q[i], surplus[i] = 1.0, 1.0, p[i]
    return p, q, surplus


@jit
def _term_springs(
    problem: Problem, z: Array, g: Array, cost: float, p_length: float, q_length: float
) -> tuple[Array, Array]:
    """Each term's stiffness, and whether it is at zero. Elsewhere g becomes `weight sign(Q z)`.

    A term's reach is the larger of its relative effects on the cost and on p or q.
    """
    v, weight, (J, end) = terms(problem, z), weights(problem), term_ends(problem)
    d, at_zero, first = np.empty(len(v)), np.zeros(len(v)), squares(problem)
    for k in range(len(v)):
        plain = k >= end or (k < J and problem.P.size > 0)
        length = 1.0 if plain else problem.lengths[k - J + problem.K]
        reach = max(weight[k] / cost, length / (p_length if k < J else q_length))
        if k < first:
            d[k] = 2.0
        elif 1 - abs(g[k]) / weight[k] >= reach * abs(v[k]):
            d[k], at_zero[k] = STIFFNESS * cost * reach * reach, 1.0
        else:
            d[k], g[k] = cost * reach * reach / STIFFNESS, weight[k] * np.sign(v[k])
    return d, at_zero


@jit
def _remove_dust(z: Array, lengths: Array) -> None:
    """Zero where an entry is lost in rounding, both in z and in `A z`."""
    cost, effect = 1e-14 * peak(z), 1e-14 * peak(product(z, lengths))
    for k in range(len(z)):
        if abs(z[k]) <= cost and abs(z[k]) * lengths[k] <= effect:
            z[k] = 0
