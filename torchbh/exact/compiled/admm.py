"""The step of `admm/step.py` for P = I and the l1 norm, in float32, on a group of problems.

With fixed penalties a block's duals need not be stored. Its state is `u = A z + alpha / rho_u` and
`v = z + beta / rho_v`, and one step is

    u += relaxation (project(2 A z - u) - A z)        v += relaxation (shrink(2 z - v) - z)
    z = argmin ratio |u - A z|^2 + |v - z|^2

Problems that share their dictionaries are the rows of matrices, so each product is one for all.
"""

from typing import NamedTuple

import numpy as np

from torchbh.exact.compiled.jit import Array, inlined, jit
from torchbh.exact.compiled.linalg import add_gram, cholesky, multiply, square
from torchbh.exact.compiled.problem import Point, Problem
from torchbh.exact.compiled.projection import LEAST_SIZE, nearest
from torchbh.exact.constants import PENALTY_RATIO, RELAXATION


class Factorised(NamedTuple):
    """In float32, with each row padded to whole vectors."""

    rows: Array
    columns: Array
    inverse: Array  # of `A A^T + I / ratio` or of `A^T A + I / ratio`, whichever is smaller


class Splits(NamedTuple):
    """A row for each problem."""

    u: Array
    v: Array
    Az: Array
    z: Array


@jit
def _padded(rows: int, width: int) -> Array:
    return np.zeros((rows, -(-width // 8) * 8), np.float32)


@jit
def factorised(columns: Array) -> Factorised:
    K, L = columns.shape
    rows, A, At = np.empty((L, K)), _padded(L, K), _padded(K, L)
    for k in range(K):
        for i in range(L):
            rows[i, k] = A[i, k] = At[k, i] = columns[k, i]
    short, n = rows if L < K else columns, min(K, L)
    H = square(n, n + n % 2)
    add_gram(H, 0, 0, short, np.ones(max(K, L)), short)
    below, root, inverse = H[H.shape[1] :], _padded(n, n), _padded(n, n)
    for k in range(n):
        H[k, k] += 1 / PENALTY_RATIO
        below[k, k] = 1
    cholesky(H, H.shape[1])
    for i in range(n):
        for k in range(n):  # the product of two denormal numbers is slow
            root[i, k] = below[i, k] if abs(below[i, k]) > 1e-15 else 0.0
    multiply(inverse, root, root)
    return Factorised(A, At, inverse)


@jit
def iterate(
    B: Factorised,
    C: Factorised,
    problems: list[Problem],
    points: list[Point],
    count: int,
    rho: float,
) -> None:
    """`count` steps from these points, which are overwritten."""
    n, K, N, L = len(points), len(B.columns), len(C.columns), len(B.rows)
    h, m, xi = _block(n, L, K), _block(n, L, N), _block(n, L, L)
    sizes = _padded(n, L)
    for row in range(n):
        _enter(h, m, xi, sizes, row, problems[row], points[row], rho)
    _complete(B, h)
    _complete(C, m)
    for _ in range(count):
        for row in range(n):
            one = problems[row]
            _project(h, m, xi, sizes, row, one.t, one.st, one.lam, rho)
        _shrink_and_solve(B, h, PENALTY_RATIO / rho)
        _shrink_and_solve(C, m, PENALTY_RATIO / rho)
    for row in range(n):
        _leave(h, m, xi, row, problems[row], points[row], rho)


@jit
def _block(count: int, L: int, width: int) -> Splits:
    u, v = _padded(count, L), _padded(count, width)
    return Splits(u, v, _padded(count, L), _padded(count, width))


@jit
def _enter(
    h: Splits,
    m: Splits,
    xi: Splits,
    sizes: Array,
    row: int,
    problem: Problem,
    point: Point,
    rho: float,
) -> None:
    """z, and `alpha / rho` in place of u."""
    K, n = problem.K, len(problem.columns)
    for k in range(K):
        h.z[row, k] = point.z[k]
    for k in range(n - K):
        m.z[row, k] = point.z[K + k]
    for i in range(len(problem.t)):
        sizes[row, i] = max(problem.size[i], LEAST_SIZE)
        h.u[row, i] = problem.t[i] * point.a[i] / rho
        m.u[row, i] = dual = problem.st[i] * point.b[i] / rho
        if problem.lam:
            xi.u[row, i], xi.v[row, i] = point.z[n + i] + dual, point.z[n + i] - dual


@jit
def _complete(A: Factorised, block: Splits) -> None:
    """From z and `alpha / rho`, with `beta = -A^T alpha`."""
    multiply(block.Az, block.z, A.rows)
    multiply(block.v, block.u, A.columns)
    _mix(block.u, 1.0, block.u, 1.0, block.Az)
    _mix(block.v, 1.0, block.z, -PENALTY_RATIO, block.v)


@jit
def _leave(
    h: Splits, m: Splits, xi: Splits, row: int, problem: Problem, point: Point, rho: float
) -> None:
    """xi is its thresholded copy, whose zeros are exact."""
    K, n = problem.K, len(problem.columns)
    for k in range(n):
        point.z[k] = h.z[row, k] if k < K else m.z[row, k - K]
    for i in range(len(problem.t)):
        point.a[i] = problem.t[i] * rho * (h.u[row, i] - h.Az[row, i])
        point.b[i] = problem.st[i] * rho * (m.u[row, i] - m.Az[row, i])
        if problem.lam:
            point.z[n + i] = _shrunk(np.float64(xi.u[row, i]), problem.lam / rho)


@jit
def _project(
    h: Splits,
    m: Splits,
    xi: Splits,
    sizes: Array,
    row: int,
    t: Array,
    st: Array,
    lam: float,
    rho: float,
) -> None:
    """The move of u for each block, and the whole step of xi, whose z is `(u + v) / 2`.

    With slack, x and xi share the move of their sum, so it counts half as much as that of w.
    """
    share, stretch = (0.5, 2**0.25) if lam else (1.0, 1.0)
    moves = np.empty((2, len(t)))
    for i in range(len(t)):
        p = t[i] * (2.0 * h.Az[row, i] - h.u[row, i])
        q = st[i] * (2.0 * m.Az[row, i] - m.u[row, i] + xi.v[row, i])
        moves[0, i], moves[1, i] = p * stretch, q / stretch
    for i in range(len(t)):
        p, q = moves[0, i], moves[1, i]
        new_p, new_q = nearest(p, q, sizes[row, i])
        moves[0, i], moves[1, i] = (new_p if st[i] else max(p, 0.0)) - p, new_q - q
    for i in range(len(t)):
        h.u[row, i] += RELAXATION * (t[i] * moves[0, i] / stretch + h.Az[row, i] - h.u[row, i])
    for i in range(len(t)):
        moves[1, i] *= share * st[i] * stretch
        m.u[row, i] += RELAXATION * (moves[1, i] + m.Az[row, i] - m.u[row, i])
    if lam:
        for i in range(len(t)):
            u, v = np.float64(xi.u[row, i]), np.float64(xi.v[row, i])
            xi.u[row, i] = u + RELAXATION * (moves[1, i] + (v - u) / 2)
            xi.v[row, i] = v + RELAXATION * (_shrunk(u, lam / rho) - (u + v) / 2)


@inlined
def _shrunk(v: float, threshold: float) -> float:
    return v - min(max(v, -threshold), threshold)


@jit
def _shrink_and_solve(A: Factorised, block: Splits, threshold: float) -> None:
    """Wide: `z = v + A^T s` and `A z = u - s / ratio`, with `s = inverse (u - A v)`.
    Tall: `z = inverse (A^T u + v / ratio)`."""
    u, v, Az, z = block
    for row in range(len(z)):
        for k in range(z.shape[1]):
            v[row, k] += RELAXATION * (_shrunk(2.0 * z[row, k] - v[row, k], threshold) - z[row, k])
    s = _padded(len(z), len(A.inverse))
    if len(A.rows) < len(A.columns):
        multiply(Az, v, A.rows)
        _mix(Az, 1.0, u, -1.0, Az)
        multiply(s, Az, A.inverse)
        multiply(z, s, A.columns)
        _mix(z, 1.0, z, 1.0, v)
        _mix(Az, 1.0, u, -1 / PENALTY_RATIO, s)
    else:
        multiply(s, u, A.columns)
        _mix(s, 1.0, s, 1 / PENALTY_RATIO, v)
        multiply(z, s, A.inverse)
        multiply(Az, z, A.rows)


@jit
def _mix(out: Array, alpha: float, X: Array, beta: float, Y: Array) -> None:
    """`out = alpha X + beta Y`"""
    for row in range(len(out)):
        for k in range(out.shape[1]):
            out[row, k] = np.float32(alpha) * X[row, k] + np.float32(beta) * Y[row, k]
