"""What one thread runs: take a job, rescale its problems, search, and report in the caller's units.

The scales are those of `exact/problem.py`, so either engine can start from the other's result.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from torchbh.exact.compiled import admm
from torchbh.exact.compiled.jit import Array, jit
from torchbh.exact.compiled.linalg import assign, combine, dot, dots, norm1, norm2, product
from torchbh.exact.compiled.problem import Problem, costs, origin
from torchbh.exact.compiled.search import (
    INFEASIBLE,
    MAX_ITER,
    TALLY,
    Limits,
    Search,
    find_supports,
    finish,
    is_open,
    offer,
)
from torchbh.solution import Status

NOT_FINITE = Status.NOT_FINITE.value
FEW_COLUMNS = 150  # below which Newton steps are so cheap that a long ADMM does not pay


class Given(NamedTuple):
    """A flat batch, in float64 and C order."""

    y: Array
    t: Array
    lam: Array  # 0 for no slack
    B: Array  # (matrices, L, K). Jobs say which one each problem has.
    C: Array
    P: Array  # with no rows for the identity
    squared: bool
    warm: bool  # the results hold a start


class Results(NamedTuple):
    """The fields of a `Solution`, with a row for each problem."""

    h: Array
    m: Array
    w: Array
    x: Array
    xi: Array
    a: Array
    b: Array
    g: Array
    objective: Array
    gap: Array
    iterations: Array
    status: Array


class Maps(NamedTuple):
    """B, C and P, with columns of mean square length 1, and what each was divided by."""

    columns: Array
    lengths: Array
    K: int
    P: Array
    scales: tuple[float, float, float]


def work(given: Given, limits: Limits, jobs: Array, counters: Array, results: Results) -> None:
    """Each job is (first problem, last + 1, index of B, of C, of P). `counters` holds how many
    jobs have been taken by any thread, and how many problems have been finished."""
    job = _fetch_and_add(counters, 1)
    while job < len(jobs):
        of_B, of_C, of_P = jobs[job, 2], jobs[job, 3], jobs[job, 4]
        maps = _rescaled(given.B[of_B], given.C[of_C], given.P[of_P])
        rounds = _rounds(given, maps)
        needed = maps.columns if rounds else maps.columns[:0]
        B, C = admm.factorised(needed[: maps.K]), admm.factorised(needed[maps.K :])
        while job < len(jobs) and (jobs[job, 2], jobs[job, 3], jobs[job, 4]) == (of_B, of_C, of_P):
            if limits.max_iter[0] == 0:
                return
            first, last = jobs[job, 0], jobs[job, 1]
            searches = [_begin(given, maps, row, results, limits) for row in range(first, last)]
            find_supports(searches, B, C, rounds, limits)
            for row in range(first, last):
                finish(searches[row - first], given.warm or rounds > 0, limits)
                _report(searches[row - first], maps, _unit(given.y[row], maps)[1], row, results)
                _fetch_and_add(counters[1:], 1)
            job = _fetch_and_add(counters, 1)


@jit
def _rounds(given: Given, maps: Maps) -> int:
    """How many of ADMM's rounds to take. It is of use only where h and m are sparse."""
    if given.squared or maps.P.size or not math.isfinite(norm1(maps.lengths)):
        return 0
    return 1 if given.warm else 2 if len(maps.columns) < FEW_COLUMNS else 3


def _atomic_add(_: Any, array: Any, amount: Any) -> Any:
    """`array[0] += amount` in one step that no other thread can split. Returns the old value."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", data, arguments[1], "monotonic")

    return types.int64(array, types.int64), generate


_fetch_and_add: Any = intrinsic(_atomic_add)


@jit
def _rescaled(B: Array, C: Array, P: Array) -> Maps:
    (L, K), N = B.shape, C.shape[1]
    columns, lengths, of_P = np.empty((K + N, L)), np.empty(K + N), np.empty((K, len(P)))
    scales = _normalise(columns[:K], B), _normalise(columns[K:], C), _normalise(of_P, P)
    for k in range(K + N):
        lengths[k] = norm2(columns[k])
    return Maps(columns, lengths, K, of_P, scales)


@jit
def _normalise(columns: Array, A: Array) -> float:
    total = 0.0
    for i in range(len(A)):
        total += dot(A[i], A[i])
    scale = math.sqrt(total / len(columns)) if total else 1.0
    for k in range(len(columns)):
        for i in range(len(A)):
            columns[k, i] = A[i, k] / scale
    return scale


@jit
def _unit(y: Array, maps: Maps) -> tuple[float, float]:
    """The mean of |y|, and the unit of m and of `P h`."""
    size, (beta, gamma, pi) = norm1(y) / len(y) or 1.0, maps.scales
    return size, math.sqrt(size * pi / (beta * gamma))


@jit
def _begin(given: Given, maps: Maps, row: int, results: Results, limits: Limits) -> Search:
    y, t, (_, gamma, pi), K, n = given.y[row], given.t[row], maps.scales, maps.K, len(maps.columns)
    (mean, unit), size, st = _unit(y, maps), np.empty(len(y)), np.empty(len(y))
    for i in range(len(y)):
        size[i], st[i] = abs(y[i]) / mean, np.sign(y[i]) * t[i]
    lam = given.lam[row] * gamma / (unit if given.squared else 1.0)
    problem = Problem(maps.columns, maps.lengths, K, maps.P, size, t, st, lam, given.squared)
    search = Search(problem, origin(problem), origin(problem), np.empty(1, TALLY))
    tally, finite = search.tally[0], 0 < unit + 0 * norm1(t) < math.inf
    tally["gap"], tally["iterations"] = math.inf, 0
    tally["status"] = MAX_ITER if finite else NOT_FINITE
    trivial = finite and norm1(y) == 0  # solved by zero
    if finite and given.warm and not trivial:
        z, a, b, g = search.latest
        assign(z, pi / unit, results.h[row])
        assign(z[K:], 1 / unit, results.m[row])
        assign(z[n:], 1 / (unit * gamma), results.xi[row, : len(z) - n])
        assign(a, 1.0, results.a[row])
        assign(b, 1.0, results.b[row])
        assign(g, 1.0, results.g[row, : len(g)])
    if (trivial or given.warm) and is_open(search, limits):
        offer(search, search.latest, limits)
    return search


@jit
def _report(search: Search, maps: Maps, unit: float, row: int, results: Results) -> None:
    problem, (z, a, b, g), tally = search.problem, search.best, search.tally[0]
    (beta, gamma, pi), K, n = maps.scales, maps.K, len(maps.columns)
    unit = math.nan if tally["status"] == NOT_FINITE else unit
    w, x, xi = np.zeros(len(a)), np.zeros(len(a)), z[n:] if problem.lam else np.zeros(len(a))
    combine(w, maps.columns[:K], z[:K])
    combine(x, maps.columns[K:], z[K:n])
    assign(results.h[row], unit / pi, z[:K])
    assign(results.m[row], unit, z[K:n])
    assign(results.w[row], unit * beta / pi, w)
    assign(results.x[row], unit * gamma, x)
    assign(results.xi[row], unit * gamma, xi)
    assign(results.a[row], 1.0, a)
    assign(results.b[row], 1.0, b)
    if len(g):
        assign(results.g[row], 1.0, g)
    elif tally["status"] != NOT_FINITE:
        dots(results.g[row], maps.columns[:K], product(a, problem.t))
    left, right = costs(problem, z)
    value = math.inf if tally["status"] == INFEASIBLE else left + right
    results.objective[row] = value * unit * (unit if problem.squared else 1.0)
    results.gap[row], results.status[row] = tally["gap"], tally["status"]
    results.iterations[row] = tally["iterations"]
