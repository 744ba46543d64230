"""Jump to the exact answer of a recoverable problem, as `tensor/polish.py` does.

Least squares with the Jacobian of `p q`, `J dz = q dp + p dq`, is a Newton system with
`W = weight (q^2, p q, p^2)`. The result is only a candidate: the certificate decides.
"""

import math

import numpy as np

from torchbh.exact.compiled.certificate import balance, scale
from torchbh.exact.compiled.jit import Array, jit
from torchbh.exact.compiled.linalg import add, norm1, peak, product
from torchbh.exact.compiled.newton import System, factorise, solve
from torchbh.exact.compiled.problem import (
    Point,
    Problem,
    origin,
    picked,
    pulls,
    restricted,
    sides,
    spread,
)

FACTORS, STEPS, DUAL_STEPS = 3, 7, 4  # the last factor is accurate enough to be used again
DAMPING = 1e-12  # keeps the factor definite where columns repeat
OFF_SUPPORT = 0.97  # of its weight: the hardest pull that is left on a column outside the support


@jit
def polish(problem: Problem, point: Point, support: Array, eps: float) -> tuple[Point, bool]:
    """Fit h and m on the support, over the rows without slack. False if they cannot be fitted."""
    n, L, found = len(problem.columns), len(problem.t), origin(problem)
    part, z, xi = restricted(problem, support, 0.0), picked(point.z[:n], support), point.z[n:]
    weight = _row_weights(part, z, point, xi)
    system, fitted = _fit(part, z, weight, eps)
    if not fitted:
        return found, False

    least = 100 * eps * peak(z)
    for k in range(len(z)):
        z[k] *= abs(z[k]) > least
    spread(found.z, z, support)
    p, q = sides(part, z)
    for i in range(len(xi)):
        if xi[i] and problem.size[i]:
            tight = problem.size[i] / p[i]
            found.z[n + i], q[i] = problem.st[i] * (tight - q[i]), tight
    c, nu = balance(problem, found.z), np.empty(L)
    scale(problem, found.z, c)
    for i in range(L):
        nu[i] = problem.lam / (c * p[i]) if len(xi) and found.z[n + i] else weight[i]
    _balance_pulls(part, system, z, c, (p, q), nu, weight)
    for i in range(L):
        found.a[i], found.b[i] = nu[i] * q[i] / c, nu[i] * p[i] * c
    return found, True


@jit
def _row_weights(part: Problem, z: Array, point: Point, xi: Array) -> Array:
    """Rows count by their multipliers, `(a, b) = nu (q, p)`, as they do in the program."""
    (p, q), nu = sides(part, z), np.empty(len(part.t))
    for i in range(len(nu)):
        nu[i] = max((point.a[i] * q[i] + point.b[i] * p[i]) / (p[i] ** 2 + q[i] ** 2 + 1e-30), 0.0)
    least = 0.02 * norm1(nu) / len(nu)
    for i in range(len(nu)):
        nu[i] = 0.0 if len(xi) and xi[i] else abs(part.st[i]) * (nu[i] + least)
    return nu


@jit
def _fit(part: Problem, z: Array, weight: Array, eps: float) -> tuple[System, bool]:
    """Gauss-Newton: `J^T W J dz = J^T W (|y| - p q)`. It ends once the residual stops falling."""
    L, held, still, largest = len(weight), np.zeros(len(z)), np.zeros(len(z)), peak(z)
    for k in range(len(z)):
        if abs(z[k]) == largest:  # holding one entry removes the freedom (c h, m / c)
            held[k] = 1e30
            break
    W, residual, misfit = np.empty((3, L)), np.empty(L), math.inf
    system = System(W, W, False)
    for count in range(STEPS):
        p, q = sides(part, z)
        for i in range(L):
            residual[i] = weight[i] * (part.size[i] - p[i] * q[i])
            W[0, i], W[2, i] = weight[i] * q[i] * q[i], weight[i] * p[i] * p[i]
            W[1, i] = weight[i] * p[i] * q[i]
        before, misfit = misfit, norm1(residual) / norm1(weight)
        if count > 1 and not 1e-16 < misfit < before / 4:
            break
        if count < FACTORS and (count == 0 or misfit > 1e-5):
            system = factorise(part, W, held, DAMPING)
            if not system.definite:
                return system, False
        add(z, 1.0, solve(part, system, product(residual, q), product(residual, p), still)[0])
    return system, misfit < 1e4 * eps


@jit
def _balance_pulls(
    part: Problem,
    system: System,
    z: Array,
    c: float,
    at: tuple[Array, Array],
    nu: Array,
    weight: Array,
) -> None:
    """The least change of nu that makes its pull, `J^T nu`, equal sign(z) on the support and less
    than 1 on the part's other columns. The pulls on h count `1 / c` times, those on m c times."""
    p, q = at
    for _ in range(DUAL_STEPS):
        a, b = product(nu, q), product(nu, p)
        target = pulls(part, a, b)
        for k in range(len(z)):
            one = c if k < part.K else 1 / c
            most = OFF_SUPPORT * one
            target[k] = one * np.sign(z[k]) if z[k] else min(max(target[k], -most), most)
        _, dp, dq = solve(part, system, a, b, target)
        for i in range(len(nu)):
            nu[i] = max(nu[i] - weight[i] * (dp[i] * q[i] + dq[i] * p[i]), 0.0)
