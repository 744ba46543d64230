"""Dense linear algebra on the rows of matrices.

BLAS would bring a second pool of threads, and on matrices this small it is no quicker.
"""

import math

import numpy as np

from torchbh.exact.compiled.jit import Array, inlined, jit, summing

Four = tuple[float, float, float, float]
CACHED_FLOATS = 2**15  # of the rows that a product goes over again and again


@summing
def dot(u: Array, v: Array) -> float:
    total = 0.0
    for k in range(len(u)):
        total += u[k] * v[k]
    return total


@summing
def norm1(v: Array) -> float:
    total = 0.0
    for k in range(len(v)):
        total += abs(v[k])
    return total


@jit
def norm2(v: Array) -> float:
    return math.sqrt(dot(v, v))


@jit
def peak(v: Array) -> float:
    """`max |v|`"""
    most = 0.0
    for k in range(len(v)):
        most = max(most, abs(v[k]))
    return most


@jit
def assign(out: Array, factor: float, v: Array) -> None:
    """`out = factor v`"""
    for k in range(len(v)):
        out[k] = factor * v[k]


@jit
def add(out: Array, factor: float, v: Array) -> None:
    """`out += factor v`"""
    for k in range(len(v)):
        out[k] += factor * v[k]


@jit
def product(u: Array, v: Array) -> Array:
    out = np.empty(len(u))
    for k in range(len(u)):
        out[k] = u[k] * v[k]
    return out


@inlined
def _four_rows(X: Array, i: int) -> tuple[int, int, int, int]:
    """Past the end, the last one is repeated."""
    last = len(X) - 1
    return i, min(i + 1, last), min(i + 2, last), min(i + 3, last)


@summing
def dots(out: Array, X: Array, v: Array) -> None:
    """`out = X v`"""
    for i in range(0, len(X), 4):
        i0, i1, i2, i3 = _four_rows(X, i)
        s0 = s1 = s2 = s3 = 0.0
        for k in range(len(v)):
            s0 += X[i0, k] * v[k]
            s1 += X[i1, k] * v[k]
            s2 += X[i2, k] * v[k]
            s3 += X[i3, k] * v[k]
        out[i0], out[i1], out[i2], out[i3] = s0, s1, s2, s3


@summing
def combine(out: Array, X: Array, z: Array) -> None:
    """`out += X^T z`, at no cost for a run of zeros in z."""
    for i in range(0, len(X) - 3, 4):
        z0, z1, z2, z3 = z[i], z[i + 1], z[i + 2], z[i + 3]
        if z0 != 0 or z1 != 0 or z2 != 0 or z3 != 0:
            for k in range(len(out)):
                out[k] += z0 * X[i, k] + z1 * X[i + 1, k] + z2 * X[i + 2, k] + z3 * X[i + 3, k]
    for i in range(len(X) - len(X) % 4, len(X)):
        add(out, z[i], X[i])


@inlined
def tile(X: Array, i: int, Y: Array, j: int, depth: int) -> tuple[Four, Four]:
    """Rows i to i + 3 of X times rows j and j + 1 of Y: eight sums keep a core's units busy."""
    (i0, i1, i2, i3), j1 = _four_rows(X, i), min(j + 1, len(Y) - 1)
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = X.dtype.type(0)
    for k in range(depth):
        x0, x1, x2, x3, u, v = X[i0, k], X[i1, k], X[i2, k], X[i3, k], Y[j, k], Y[j1, k]
        a0, a1, a2, a3 = a0 + x0 * u, a1 + x1 * u, a2 + x2 * u, a3 + x3 * u
        b0, b1, b2, b3 = b0 + x0 * v, b1 + x1 * v, b2 + x2 * v, b3 + x3 * v
    return (a0, a1, a2, a3), (b0, b1, b2, b3)


@summing
def multiply(out: Array, Y: Array, X: Array) -> None:
    """`out = Y X^T`. X is read once, however many rows Y has."""
    for i in range(0, len(X), 4):
        i0, i1, i2, i3 = _four_rows(X, i)
        for j in range(0, len(Y), 2):
            a, b = tile(X, i, Y, j, X.shape[1])
            j1 = min(j + 1, len(Y) - 1)
            out[j, i0], out[j, i1], out[j, i2], out[j, i3] = a
            out[j1, i0], out[j1, i1], out[j1, i2], out[j1, i3] = b


@summing
def add_gram(H: Array, top: int, left: int, X: Array, weight: Array, Y: Array) -> None:
    """`H[top:, left:] += X diag(weight) Y^T`, where that is on or below the diagonal of H."""
    depth = len(weight)
    panel, run = np.empty((4, depth)), 4 * max(4, CACHED_FLOATS // (4 * depth + 1))
    for first in range(0, len(Y), run):
        for i in range(max(0, first + left - top), len(X), 4):
            rows = min(4, len(X) - i)
            for row in range(4):
                source = min(i + row, len(X) - 1)
                for k in range(depth):
                    panel[row, k] = X[source, k] * weight[k]
            for j in range(first, min(first + run, len(Y), top + i + rows - left), 2):
                a, b = tile(panel, 0, Y, j, depth)
                for row in range(4):
                    if row < rows:
                        H[top + i + row, left + j] += a[row]
                        if j + 1 < len(Y):
                            H[top + i + row, left + j + 1] += b[row]


@jit
def square(size: int, below: int) -> Array:
    """Zeros for `cholesky`, padded by the identity to a multiple of four, and more rows below."""
    padded = -(-size // 4) * 4
    H = np.zeros((padded + below, padded))
    for k in range(size, padded):
        H[k, k] = 1
    return H


@summing
def cholesky(H: Array, size: int) -> bool:
    """`H = R R^T` in the lower triangle, with `1 / R[k, k]` on the diagonal. False if indefinite.

    That is for the first `size` rows and columns, a multiple of four. The rows below, of which
    there are an even number, are multiplied by `R^-T`.
    """
    for j in range(0, size, 4):
        for i in range(j, len(H), 2):
            a, b = tile(H, j, H, i, j)
            for column in range(4):
                H[i, j + column] -= a[column]
                H[i + 1, j + column] -= b[column]
        for k in range(j, j + 4):
            if not H[k, k] > 0:
                return False
            H[k, k] = 1 / math.sqrt(H[k, k])
            for i in range(k + 1, j + 4):
                H[i, k] *= H[k, k]
                for column in range(k + 1, i + 1):
                    H[i, column] -= H[i, k] * H[column, k]
        for i in range(j + 4, len(H)):
            row = H[i, j], H[i, j + 1], H[i, j + 2], H[i, j + 3]
            H[i, j], H[i, j + 1], H[i, j + 2], H[i, j + 3] = _down(H, j, row)
    return True


@inlined
def _down(R: Array, j: int, v: Four) -> Four:
    """Forward substitution in the four rows from j."""
    x0 = v[0] * R[j, j]
    x1 = (v[1] - R[j + 1, j] * x0) * R[j + 1, j + 1]
    x2 = (v[2] - R[j + 2, j] * x0 - R[j + 2, j + 1] * x1) * R[j + 2, j + 2]
    x3 = v[3] - R[j + 3, j] * x0 - R[j + 3, j + 1] * x1 - R[j + 3, j + 2] * x2
    return x0, x1, x2, x3 * R[j + 3, j + 3]


@summing
def substitute(R: Array, x: Array) -> None:
    """`x = (R R^T)^-1 x`, for the result of `cholesky`."""
    for j in range(0, len(x), 4):
        s0, s1, s2, s3 = x[j], x[j + 1], x[j + 2], x[j + 3]
        for k in range(j):
            s0, s1 = s0 - R[j, k] * x[k], s1 - R[j + 1, k] * x[k]
            s2, s3 = s2 - R[j + 2, k] * x[k], s3 - R[j + 3, k] * x[k]
        x[j], x[j + 1], x[j + 2], x[j + 3] = _down(R, j, (s0, s1, s2, s3))
    for j in range(len(x) - 4, -1, -4):
        for i in range(j + 3, j - 1, -1):
            x[i] *= R[i, i]
            for k in range(j, i):
                x[k] -= R[i, k] * x[i]
        s0, s1, s2, s3 = x[j], x[j + 1], x[j + 2], x[j + 3]
        for k in range(j):
            x[k] -= s0 * R[j, k] + s1 * R[j + 1, k] + s2 * R[j + 2, k] + s3 * R[j + 3, k]
