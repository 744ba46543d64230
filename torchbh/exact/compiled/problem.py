"""One rescaled problem, with its unknowns in one vector `z = (h, m, xi)`.

The constraint sees `E z = (p, q)`, and the objective the terms `Q z = (P h, m, xi)`. A working set
is the same kind of problem, with fewer columns.
"""

from typing import NamedTuple

import numpy as np

from torchbh.exact.compiled.jit import Array, jit
from torchbh.exact.compiled.linalg import add, assign, combine, dot, dots, norm1, product


class Problem(NamedTuple):
    columns: Array  # (K + N, L): those of B, then those of C
    lengths: Array  # of the columns
    K: int
    P: Array  # (K, J): its columns. J = 0 stands for the identity.
    size: Array  # |y|
    t: Array
    st: Array
    lam: float  # 0 where there is no slack, and then z has no xi
    squared: bool  # the norm is l2


class Point(NamedTuple):
    """z, and the multipliers of p, of q and of `P h`. g is empty if P is the identity."""

    z: Array
    a: Array
    b: Array
    g: Array


@jit
def origin(problem: Problem) -> Point:
    L = len(problem.t)
    z = np.zeros(len(problem.columns) + (L if problem.lam else 0))
    return Point(z, np.zeros(L), np.zeros(L), np.zeros(problem.P.shape[1]))


@jit
def overwrite(point: Point, source: Point) -> None:
    for part in range(4):
        assign(point[part], 1.0, source[part])


@jit
def sides(problem: Problem, z: Array) -> tuple[Array, Array]:
    """`E z`: `p = t B h` and `q = s t (C m + xi)`. z may leave xi out."""
    K, n, L = problem.K, len(problem.columns), len(problem.t)
    p, q = np.zeros(L), np.zeros(L)
    combine(p, problem.columns[:K], z[:K])
    combine(q, problem.columns[K:], z[K:n])
    add(q, 1.0, z[n:])
    return product(p, problem.t), product(q, problem.st)


@jit
def pulls(problem: Problem, a: Array, b: Array) -> Array:
    """`E^T (a, b)`"""
    K, n, on_x = problem.K, len(problem.columns), product(b, problem.st)
    pull = np.empty(n + (len(b) if problem.lam else 0))
    dots(pull[:K], problem.columns[:K], product(a, problem.t))
    dots(pull[K:n], problem.columns[K:], on_x)
    assign(pull[n:], 1.0, on_x[: len(pull) - n])
    return pull


@jit
def terms(problem: Problem, z: Array) -> Array:
    """`Q z`, which may be z itself."""
    K, J = problem.K, problem.P.shape[1]
    if J == 0:
        return z
    v = np.zeros(len(z) - K + J)
    combine(v[:J], problem.P, z[:K])
    assign(v[J:], 1.0, z[K:])
    return v


@jit
def terms_adjoint(problem: Problem, g: Array) -> Array:
    """`Q^T g`, which may be g itself."""
    K, J = problem.K, problem.P.shape[1]
    if J == 0:
        return g
    pull = np.empty(len(g) - J + K)
    dots(pull[:K], problem.P, g[:J])
    assign(pull[K:], 1.0, g[J:])
    return pull


@jit
def term_ends(problem: Problem) -> tuple[int, int]:
    """Where the terms of h end, and those of m."""
    J = problem.P.shape[1] or problem.K
    return J, J + len(problem.columns) - problem.K


@jit
def squares(problem: Problem) -> int:
    """How many leading terms are squared in the objective."""
    return term_ends(problem)[1] if problem.squared else 0


@jit
def weights(problem: Problem) -> Array:
    """Those of the terms in the objective."""
    n = term_ends(problem)[1]
    weight = np.empty(n + (len(problem.t) if problem.lam else 0))
    for k in range(len(weight)):
        weight[k] = 1.0 if k < n else problem.lam
    return weight


@jit
def term_duals(problem: Problem, point: Point) -> Array:
    """The multipliers of all the terms."""
    pull, K, J = pulls(problem, point.a, point.b), problem.K, len(point.g)
    if J == 0:
        return pull
    g = np.empty(len(pull) - K + J)
    assign(g, 1.0, point.g)
    assign(g[J:], 1.0, pull[K:])
    return g


@jit
def costs(problem: Problem, z: Array) -> tuple[float, float]:
    """What h adds to the objective, and what m and xi add."""
    v, (J, n) = terms(problem, z), term_ends(problem)
    h, m, slack = v[:J], v[J:n], problem.lam * norm1(v[n:])
    return (dot(h, h), dot(m, m) + slack) if problem.squared else (norm1(h), norm1(m) + slack)


@jit
def restricted(problem: Problem, kept: Array, lam: float) -> Problem:
    """On the columns where `kept` is true. A general P needs all those of B."""
    n = K = 0
    for k in range(len(kept)):
        n, K = n + kept[k], K + (kept[k] and k < problem.K)
    columns, lengths, n = np.empty((n, len(problem.t))), np.empty(n), 0
    for k in range(len(kept)):
        if kept[k]:
            assign(columns[n], 1.0, problem.columns[k])
            lengths[n], n = problem.lengths[k], n + 1
    _, _, _, P, size, t, st, _, squared = problem
    return Problem(columns, lengths, K, P, size, t, st, lam, squared)


@jit
def picked(z: Array, kept: Array) -> Array:
    """The entries of z on the kept columns, and its xi."""
    part, n = np.empty(len(z)), 0
    for k in range(len(z)):
        if k >= len(kept) or kept[k]:
            part[n], n = z[k], n + 1
    return part[:n]


@jit
def spread(z: Array, part: Array, kept: Array) -> None:
    """The reverse of `picked`, into z, with zeros elsewhere."""
    n = 0
    for k in range(len(z)):
        z[k] = 0
        if n < len(part) and (k >= len(kept) or kept[k]):
            z[k], n = part[n], n + 1
