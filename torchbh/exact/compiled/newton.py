"""The Newton matrix `H = E^T W E + Q^T diag(d) Q`, where W has a block `[[pp, pq], [pq, qq]]` for
each row. Each entry of xi meets one row only, so it is eliminated by hand."""

from typing import NamedTuple

import numpy as np

from torchbh.exact.compiled.jit import Array, jit
from torchbh.exact.compiled.linalg import add, add_gram, assign, cholesky, square, substitute
from torchbh.exact.compiled.problem import Problem, pulls, sides, term_ends, terms_adjoint
from torchbh.exact.constants import LEAST_DAMPING, TINY


class System(NamedTuple):
    R: Array  # the Cholesky factor of what is left in h and m
    slack: Array  # (3, L): 1, pq and qq, each over the pivot `qq + d_xi`
    definite: bool


@jit
def factorise(problem: Problem, W: Array, d: Array, damping: float) -> System:
    """H, with its diagonal multiplied by `1 + damping`. W is (3, L)."""
    K, n, L, (J, end) = problem.K, len(problem.columns), len(problem.t), term_ends(problem)
    reduced, slack = np.empty((3, L)), np.empty((3, L))
    for i in range(L):
        t, st = problem.t[i], problem.st[i]
        pp, pq, qq = W[0, i] * abs(t), W[1, i] * abs(t * st), W[2, i] * abs(st)
        if problem.lam:
            give = 1 / (qq + d[end + i])
            slack[0, i], slack[1, i], slack[2, i] = give, pq * give, qq * give
            pp, pq, qq = pp - pq * pq * give, pq * give * d[end + i], qq * give * d[end + i]
        reduced[0, i], reduced[1, i], reduced[2, i] = pp, pq * t * st, qq

    H, B, C, general = square(n, 0), problem.columns[:K], problem.columns[K:], problem.P.size > 0
    add_gram(H, 0, 0, B, reduced[0], B)
    add_gram(H, K, 0, C, reduced[1], B)
    add_gram(H, K, K, C, reduced[2], C)
    if general:
        add_gram(H, 0, 0, problem.P, d[:J], problem.P)
    for k in range(n):
        own = 0.0 if general and k < K else d[k - K + J]
        H[k, k] = (H[k, k] + own) * (1 + damping) + TINY
    return System(H, slack, cholesky(H, len(H)))


@jit
def factorise_surely(problem: Problem, W: Array, d: Array) -> System:
    """With as little damping as leaves a factor."""
    damping = 10 * LEAST_DAMPING
    while True:
        system, damping = factorise(problem, W, d, damping), 100 * damping
        if system.definite or damping > 1e-7:
            return system


@jit
def solve(
    problem: Problem, system: System, a: Array, b: Array, g: Array
) -> tuple[Array, Array, Array]:
    """`dz = H^-1 (E^T (a, b) - Q^T g)`, and `E dz`."""
    n, L, st, slack = len(problem.columns), len(a), problem.st, system.slack
    resisted, left = terms_adjoint(problem, g), np.empty((3, L))
    if problem.lam:
        for i in range(L):
            on_xi = abs(st[i]) * b[i] - st[i] * resisted[n + i]
            left[0, i], left[1, i] = a[i] - slack[1, i] * on_xi, b[i] - slack[2, i] * on_xi
            left[2, i] = on_xi * slack[0, i]
        a, b = left[0], left[1]
    dz, x = pulls(problem, a, b), np.zeros(system.R.shape[1])
    assign(x, 1.0, dz[:n])
    add(x, -1.0, resisted[:n])
    substitute(system.R, x)
    assign(dz, 1.0, x[:n])
    dp, dq = sides(problem, x[:n])
    if problem.lam:
        for i in range(L):
            move = left[2, i] - slack[1, i] * dp[i] - slack[2, i] * dq[i]
            dz[n + i] = st[i] * move if st[i] else -resisted[n + i] * slack[0, i]
            dq[i] += move
    return dz, dp, dq
