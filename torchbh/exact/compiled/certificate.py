"""Make a point feasible, and bound its distance from the optimum: see `tensor/certificate.py`."""

import math

import numpy as np

from torchbh.exact.compiled.jit import Array, jit
from torchbh.exact.compiled.linalg import add, assign, combine, dot, dots, norm2, peak, product
from torchbh.exact.compiled.newton import factorise_surely, solve
from torchbh.exact.compiled.problem import Point, Problem, costs, pulls, sides
from torchbh.exact.constants import CORRECTIONS, PULL_ROUNDING, ROUNDING


@jit
def certify(problem: Problem, point: Point, eps: float, tol: float) -> float:
    """Repair z in place. Returns its relative gap, which is infinite where no repair was found."""
    feasible = _repair(problem, point.z, eps, tol)
    scale(problem, point.z, balance(problem, point.z))
    left, right = costs(problem, point.z)
    gap = abs(left + right - _lower_bound(problem, point)) / max(left + right, 1e-300)
    return gap if feasible and math.isfinite(gap) else math.inf


@jit
def balance(problem: Problem, z: Array) -> float:
    """The c of the best of the equally feasible points `(c h, m / c, xi / c)`."""
    if problem.squared and problem.lam:
        return 1.0  # it has no closed form
    left, right = costs(problem, z)
    c = math.sqrt(math.sqrt(right / left) if problem.squared else right / left)
    return c if 0 < c < math.inf else 1.0


@jit
def scale(problem: Problem, z: Array, c: float) -> None:
    """`(c h, m / c, xi / c)`"""
    for k in range(len(z)):
        z[k] = z[k] * c if k < problem.K else z[k] / c


@jit
def _repair(problem: Problem, z: Array, eps: float, tol: float) -> bool:
    """Meet every constraint: with the least slack that does, or else by scaling up."""
    K, n, L = problem.K, len(problem.columns), len(problem.t)
    (p, q), needed = sides(problem, z[:n]), np.zeros(L)
    of_p, of_q = _magnitudes(problem.columns[:K], z[:K]), _magnitudes(problem.columns[K:], z[K:n])
    allowed, worst = tol * peak(p), 1.0
    for i in range(L):
        size = problem.size[i]
        p_most, q_most = p[i] + ROUNDING * eps * of_p[i], q[i] + ROUNDING * eps * of_q[i]
        # Where y = 0, nothing can mend t w < 0, so it has to be within the tolerance.
        if not (p_most > 0 if size else p_most + allowed >= 0):
            return False
        if size and not p_most * q_most >= size:
            worst = max(worst, size / (p_most * q_most)) if q_most > 0 else math.inf
            needed[i] = problem.st[i] * (size / (p[i] if p[i] > 0 else p_most) - q[i])
    if problem.lam:
        assign(z[n:], 1.0, needed)
    elif worst < math.inf:
        assign(z, math.sqrt(worst), z)
    return problem.lam > 0 or worst < math.inf


@jit
def _magnitudes(columns: Array, z: Array) -> Array:
    """`|A| |z|`: the size of the terms that `A z` sums, which its rounding error scales with."""
    total = np.zeros(columns.shape[1])
    for k in range(len(z)):
        if z[k]:
            for i in range(len(total)):
                total[i] += abs(columns[k, i] * z[k])
    return total


@jit
def _lower_bound(problem: Problem, point: Point) -> float:
    """`2 sum sqrt(a b |y|)`, for multipliers that have been made feasible."""
    K, n, L = problem.K, len(problem.columns), len(problem.t)
    a, b, g, doubt = np.empty(L), np.empty(L), np.empty(len(point.g)), 0.0
    for i in range(L):
        if not math.isfinite(point.a[i] + point.b[i]):
            return 0.0
        a[i], b[i] = max(point.a[i], 0.0), min(max(point.b[i], 0.0), problem.lam or math.inf)
    if len(g):
        assign(g, 1.0, point.g)
        doubt = _through_P(problem, a, g, point.z[:K])
    pull = pulls(problem, a, b)
    if len(g) == 0:
        g = pull[:K]
        doubt = _less_rounding(g, problem.lengths[:K], a, point.z[:K])
    pull = pull[K:n]
    doubt_m, support = _less_rounding(pull, problem.lengths[K:], b, point.z[K:n]), 0.0
    for i in range(L):
        support += 2 * math.sqrt(a[i] * b[i] * problem.size[i])
    if problem.squared:
        bound = support - doubt - doubt_m - (dot(g, g) + dot(pull, pull)) / 4
    else:
        a_excess, b_excess = peak(g), max(peak(pull), peak(b) / (problem.lam or math.inf))
        bound = support / math.sqrt(a_excess * b_excess) - doubt / a_excess - doubt_m / b_excess
    return bound if 0 < bound < math.inf else 0.0  # no objective is negative


@jit
def _less_rounding(pull: Array, lengths: Array, a: Array, z: Array) -> float:
    """Leave `|pull|` without what may be rounding. Returns what that part could cost near z."""
    noise, doubt = PULL_ROUNDING * norm2(a), 0.0
    for k in range(len(pull)):
        excused = min(abs(pull[k]), lengths[k] * noise)
        pull[k], doubt = abs(pull[k]) - excused, doubt + excused * abs(z[k])
    return doubt


@jit
def _through_P(problem: Problem, a: Array, g: Array, h: Array) -> float:
    """Move a and g until `B^T (t a) = P^T g`. Returns what the rounding left could cost near h.

    If `(B^T diag(a) B + P^T P) u` is the residual, `a (1 - t B u)` and `g + P u` leave none.
    """
    columns, lengths, K, P, size, t, st, _, squared = problem
    side = Problem(columns[:K], lengths[:K], K, P, size, t, st, 0.0, squared)
    W, residual, resisted = np.zeros((3, len(a))), np.empty(K), np.empty(K)
    for left in range(CORRECTIONS, -1, -1):
        dots(residual, side.columns, product(a, t))
        dots(resisted, P, g)
        add(residual, -1.0, resisted)
        of_a, of_g, met, doubt = PULL_ROUNDING * norm2(a), PULL_ROUNDING * norm2(g), True, 0.0
        for k in range(K):
            met &= abs(residual[k]) <= 8 * (lengths[k] * of_a + norm2(P[k]) * of_g)
            doubt += abs(residual[k] * h[k])
        if met:  # but beside a large g, the whole pull of a could pass for rounding
            return doubt if peak(residual) <= 1e7 * of_a * peak(side.lengths) else math.inf
        assign(W[0], 1.0, a)
        system = factorise_surely(side, W, np.ones(len(g)))
        if not (left and system.definite):
            break
        u, dp, _ = solve(side, system, a, W[1], g)
        combine(g, P, u)
        for i in range(len(a)):
            a[i] *= max(1 - dp[i], 0.0)
    return math.inf
