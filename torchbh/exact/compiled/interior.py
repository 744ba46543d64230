"""Mehrotra's predictor and corrector, on the equations that `tensor/interior.py` states."""

import math
from typing import NamedTuple

import numpy as np

from torchbh.exact.compiled import cones
from torchbh.exact.compiled.jit import Array, jit
from torchbh.exact.compiled.linalg import add, assign, dot, norm1, norm2, peak, product
from torchbh.exact.compiled.newton import System, factorise, factorise_surely, solve
from torchbh.exact.compiled.problem import (
    Point,
    Problem,
    origin,
    pulls,
    sides,
    squares,
    term_duals,
    terms,
    terms_adjoint,
    weights,
)
from torchbh.exact.compiled.projection import LEAST_SIZE, nearest
from torchbh.exact.constants import MENDABLE


class Variables(NamedTuple):
    """An iterate, or a move."""

    z: Array
    g: Array
    hulls: Array
    kinks: Array


class Linearised(NamedTuple):
    """What the predictor and the corrector share."""

    system: System
    inverse: Array
    W: Array
    d: Array
    lag: tuple[Array, Array]  # the primal residual, which a full step removes


@jit
def roots(problem: Problem) -> Array:
    """`r = sqrt|y|`"""
    r = np.empty(len(problem.size))
    for i in range(len(r)):
        r[i] = math.sqrt(problem.size[i])
    return r


@jit
def cold_start(problem: Problem, r: Array, reach: float) -> Variables:
    """On the central path at `mu = reach^2`, with `z = 0`. The optimum should lie within reach."""
    hulls = np.zeros((5, len(r)))
    for i in range(len(r)):
        hulls[0, i] = hulls[1, i] = r[i] + reach
    g = np.zeros(len(weights(problem)))
    return _centred(problem, r, origin(problem).z, g, hulls, reach * reach)


@jit
def warm_start(problem: Problem, r: Array, point: Point) -> Variables:
    """A trusted point, pushed a little way into the interior."""
    shift, keep, total = 0.01, 0.99, 0.0
    hulls, (ps, qs) = np.empty((5, len(r))), _sides(problem, point.z)
    for i in range(len(r)):
        size = max(problem.size[i], LEAST_SIZE)
        p, q = nearest(ps[i], qs[i], size) if r[i] else (max(ps[i], 0.0), qs[i])
        p, q, a, b = p + shift, q + shift, keep * max(point.a[i], 0.0), keep * max(point.b[i], 0.0)
        hulls[0, i], hulls[1, i], hulls[2, i], hulls[3, i] = p, q, a, b
        hulls[4, i] = math.sqrt(a * b) if r[i] else 0.0
        total += a * p + b * q
    g, weight = term_duals(problem, point), weights(problem)
    for k in range(len(g)):
        g[k] = keep * min(max(g[k], -weight[k]), weight[k])
    return _centred(problem, r, point.z, g, hulls, 3e-3 * total / len(r) + 3e-4)


@jit
def _centred(problem: Problem, r: Array, z: Array, g: Array, hulls: Array, mu: float) -> Variables:
    """Add `mu X^-1` to Z and `mu / weight` to the parts."""
    for i in range(len(r)):
        p, q = hulls[0, i], hulls[1, i]
        centre = mu / (p * q - r[i] * r[i])
        hulls[2, i] += centre * q
        hulls[3, i] += centre * p
        hulls[4, i] += centre * r[i]
    v, weight, first = terms(problem, z), weights(problem), squares(problem)
    assign(g, 2.0, v[:first])
    kinks = np.empty((4, len(v) - first))
    for k in range(first, len(v)):
        kinks[0, k - first] = max(v[k], 0.0) + mu / weight[k]
        kinks[1, k - first] = max(-v[k], 0.0) + mu / weight[k]
        kinks[2, k - first], kinks[3, k - first] = weight[k] - g[k], weight[k] + g[k]
    return Variables(z, g, hulls, kinks)


@jit
def primal_residual(problem: Problem, now: Variables) -> tuple[Array, Array]:
    """`E z - (p, q)`"""
    p, q = _sides(problem, now.z)
    add(p, -1.0, now.hulls[0])
    add(q, -1.0, now.hulls[1])
    return p, q


@jit
def step(
    problem: Problem,
    r: Array,
    now: Variables,
    lag: tuple[Array, Array],
    damping: float,
    solves: int,
) -> tuple[Variables, bool]:
    """The next iterate, whose z and g replace the old. False if more damping is needed."""
    first, d = squares(problem), np.empty(len(now.g))
    for k in range(first):
        d[k] = 2.0
    cones.kink_stiffness(d[first:], now.kinks)
    inverse, W = cones.linearise_hulls(now.hulls, r)
    linear = Linearised(factorise(problem, W, d, damping), inverse, W, d, lag)
    if not linear.system.definite:
        return now, False

    # The predictor aims at mu = 0. How far it gets sets the corrector's target.
    gap = cones.complementarity(now.hulls, r, now.kinks)
    still = Variables(now.z, now.g, np.zeros(now.hulls.shape), np.zeros(now.kinks.shape))
    guess = _newton(problem, now, linear, 0.0, still, 1)
    hulls, kinks, _, _ = _advanced(now, r, guess, 1.0, first > 0)
    ratio = min(max(cones.complementarity(hulls, r, kinks) / gap, 0.0), 1.0)
    target = ratio * ratio * gap / (2 * (len(r) + kinks.shape[1]))
    move = _newton(problem, now, linear, target, guess, solves)
    hulls, kinks, primal, dual = _advanced(now, r, move, 0.99 - 0.1 * ratio, first > 0)
    if not math.isfinite(cones.complementarity(hulls, r, kinks) + norm1(move.z)):
        return now, False
    add(now.z, primal, move.z)
    add(now.g, dual, move.g)
    return Variables(now.z, now.g, hulls, kinks), True


@jit
def _newton(
    problem: Problem,
    now: Variables,
    linear: Linearised,
    target: float,
    guess: Variables,
    solves: int,
) -> Variables:
    """Start from the move that has dz = 0. Each solve removes its dual residual."""
    hulls = cones.aim_hulls(linear.inverse, target, guess.hulls)
    kinks = cones.aim_kinks(now.kinks, target, guess.kinks)
    cones.respond(hulls, linear.W, linear.lag[0], linear.lag[1])
    dz, dg, g = np.zeros(len(now.z)), np.zeros(len(now.g)), np.empty(len(now.g))
    first = len(dg) - kinks.shape[1]
    for k in range(kinks.shape[1]):
        dg[first + k] = linear.d[first + k] * (kinks[1, k] - kinks[0, k])
    for _ in range(solves):
        assign(g, 1.0, now.g)
        add(g, 1.0, dg)
        more, dp, dq = solve(problem, linear.system, hulls[2], hulls[3], g)
        cones.respond(hulls, linear.W, dp, dq)
        add(dz, 1.0, more)
        add(dg, 1.0, product(linear.d, terms(problem, more)))
    cones.move_hulls(hulls, now.hulls, linear.inverse)
    cones.move_kinks(kinks, now.kinks, dg[first:])
    return Variables(dz, dg, hulls, kinks)


@jit
def _advanced(
    now: Variables, r: Array, move: Variables, margin: float, tied: bool
) -> tuple[Array, Array, float, float]:
    """The cones after full steps, or the share `margin` of the way to the edge; and the steps."""
    primal, dual = cones.hull_rates(now.hulls, r, move.hulls)
    primal = margin / max(primal, cones.kink_rate(now.kinks[:2], move.kinks[:2]), margin)
    dual = margin / max(dual, cones.kink_rate(now.kinks[2:], move.kinks[2:]), margin)
    if tied:  # by a quadratic objective
        primal = dual = min(primal, dual)
    hulls = cones.advanced(now.hulls, move.hulls, primal, dual)
    return hulls, cones.advanced(now.kinks, move.kinks, primal, dual), primal, dual


@jit
def error(problem: Problem, r: Array, now: Variables, lag: tuple[Array, Array]) -> float:
    """An estimate of the gap that the certificate will find."""
    primal, dual, largest = 0.0, 0.0, peak(now.hulls[0])
    for i in range(len(r)):
        curved = abs(lag[0][i]) / now.hulls[0, i] + abs(lag[1][i]) / now.hulls[1, i]
        primal = max(primal, (curved if r[i] else 0.0) + max(-lag[0][i], 0.0) / largest)
    a, b, n = now.hulls[2], now.hulls[3], len(problem.columns)
    residual, noise = pulls(problem, a, b), (MENDABLE * norm2(a), MENDABLE * norm2(b))
    add(residual, -1.0, terms_adjoint(problem, now.g))
    for k in range(n):
        dual = max(dual, abs(residual[k]) - problem.lengths[k] * noise[int(k >= problem.K)])
    gap = cones.complementarity(now.hulls, r, now.kinks) / (2 * dot(r, now.hulls[4]))
    return abs(gap) + primal + max(dual, peak(residual[n:])) / peak(now.g)


@jit
def mend_duals(problem: Problem, point: Point) -> None:
    """Remove what pulls exceed their weights by, as `tensor/interior.py` does."""
    _, a, b, of_P = point
    g, weight, W = term_duals(problem, point), weights(problem), np.zeros((3, len(a)))
    for k in range(squares(problem), len(g)):
        g[k] = min(max(g[k], -weight[k]), weight[k])
    assign(W[0], 1.0, a)
    assign(W[2], 1.0, b)
    system = factorise_surely(problem, W, np.ones(len(g)))
    for _ in range(2 if system.definite else 0):
        u, dp, dq = solve(problem, system, a, b, g)
        add(g, 1.0, terms(problem, u))
        add(a, -1.0, product(W[0], dp))
        add(b, -1.0, product(W[2], dq))
    assign(of_P, 1.0, g[: len(of_P)])


@jit
def _sides(problem: Problem, z: Array) -> tuple[Array, Array]:
    """Where y = 0, q is the constant 1, and where t = 0 so is p."""
    p, q = sides(problem, z)
    for i in range(len(p)):
        p[i] += 1 - abs(problem.t[i])
        q[i] += 1 - abs(problem.st[i])
    return p, q
