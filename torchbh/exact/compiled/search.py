"""The order in which the stages are tried, and the record of the best that each problem has."""

import math
from typing import NamedTuple

import numpy as np

from torchbh.exact.compiled import admm, interior
from torchbh.exact.compiled.active_set import sharpen
from torchbh.exact.compiled.certificate import certify
from torchbh.exact.compiled.feasibility import infeasible
from torchbh.exact.compiled.jit import Array, jit
from torchbh.exact.compiled.linalg import assign, norm1, peak
from torchbh.exact.compiled.polish import polish
from torchbh.exact.compiled.problem import (
    Point,
    Problem,
    origin,
    overwrite,
    picked,
    pulls,
    restricted,
    sides,
    spread,
)
from torchbh.exact.constants import (
    LEAST_DAMPING,
    MAX_STEPS,
    MOST_DAMPING,
    NEARLY_IN,
    PATIENCE,
    PENALTY_RATIO,
    PRECISE,
    REACHES,
    ROUNDS,
)
from torchbh.solution import Status

CONVERGED, MAX_ITER = Status.CONVERGED.value, Status.MAX_ITER.value
INFEASIBLE, STALLED = Status.INFEASIBLE.value, Status.STALLED.value
TALLY = np.dtype([("gap", np.float64), ("iterations", np.int64), ("status", np.int64)])
LARGEST_SUPPORT = 0.7  # of h and m together, as a share of L, on which the polish is tried
WORTH_KEEPING = 0.8  # a column that is pulled this hard joins the working set
# Hints that a problem is infeasible: this share of wrong signs, or multipliers this large.
SUSPECT, DIVERGED = 0.2, 1e4


class Limits(NamedTuple):
    eps: float  # the precision of the caller's data
    tol: float
    aim: float  # the gap that the interior point goes for
    max_iter: Array  # one number, which the driver sets to zero to end the search
    columns: int  # the most whose Newton matrix fits in memory


class Search(NamedTuple):
    problem: Problem
    latest: Point
    best: Point
    tally: Array  # one record of TALLY


@jit
def is_open(search: Search, limits: Limits) -> bool:
    """Whether it has no status yet, and has iterations left."""
    tally = search.tally[0]
    return tally["status"] == MAX_ITER and tally["iterations"] < limits.max_iter[0]


@jit
def _spend(search: Search, iterations: int) -> None:
    """Apart, as Numba drops a store through a list's item from a function with a comprehension."""
    search.tally[0]["iterations"] += iterations


@jit
def offer(search: Search, candidate: Point, limits: Limits) -> None:
    """Keep the candidate, repaired, if its gap is the best so far."""
    point, tally = origin(search.problem), search.tally[0]
    overwrite(point, candidate)
    gap = certify(search.problem, point, limits.eps, limits.tol)
    if gap <= tally["gap"] and math.isfinite(norm1(point.z)):
        overwrite(search.best, point)
        tally["gap"] = gap
        if gap <= limits.tol and tally["status"] == MAX_ITER:
            tally["status"] = CONVERGED


@jit
def find_supports(
    searches: list[Search], B: admm.Factorised, C: admm.Factorised, rounds: int, limits: Limits
) -> None:
    """ADMM finds the likely support, and with it either the answer or a working set."""
    for number in range(rounds):
        going = [search for search in searches if is_open(search, limits)]
        if len(going) == 0:
            return
        steps, rho, promising = ROUNDS[number]
        steps = min(steps, limits.max_iter[0] - going[0].tally[0]["iterations"])
        problems, points = [one.problem for one in going], [one.latest for one in going]
        admm.iterate(B, C, problems, points, steps, rho)
        for search in going:
            _spend(search, steps)
            misfit, wrong_signs = _misfit(search.problem, search.latest)
            if misfit < promising:
                _try_polish(search, rho, limits)
            elif number == 0 and wrong_signs > SUSPECT:
                _rule_out_infeasible(search, limits)


@jit
def _misfit(problem: Problem, point: Point) -> tuple[float, float]:
    """How far from tight the rows without slack are, and the share of them with a wrong sign."""
    n, total, wrong = len(problem.columns), 0.0, 0
    p, q = sides(problem, point.z[:n])
    for i in range(len(p)):
        if not (problem.lam and point.z[n + i]):
            total += abs(p[i] * q[i] - problem.size[i])
            wrong += min(p[i], q[i]) < 0
    return total / len(p), wrong / len(p)


@jit
def _rule_out_infeasible(search: Search, limits: Limits) -> None:
    """Most problems are feasible, so this waits for a reason to doubt it."""
    tally = search.tally[0]
    if tally["status"] == MAX_ITER and infeasible(search.problem, limits.eps):
        tally["status"], tally["gap"] = INFEASIBLE, math.inf


@jit
def _try_polish(search: Search, rho: float, limits: Limits) -> None:
    """The support is what the soft threshold lets through, or nearly does."""
    problem, point = search.problem, search.latest
    pull, support = pulls(problem, point.a, point.b), np.empty(len(problem.columns), np.bool_)
    count = 0
    for k in range(len(support)):
        support[k] = abs(point.z[k] * rho / PENALTY_RATIO + pull[k]) > NEARLY_IN
        count += support[k]
    if 0 < count <= LARGEST_SUPPORT * len(problem.t):
        candidate, fitted = polish(problem, point, support, limits.eps)
        if fitted:
            offer(search, candidate, limits)


@jit
def finish(search: Search, warm: bool, limits: Limits) -> None:
    """The interior point: on growing working sets if `latest` is worth a start, then from cold."""
    problem, tally = search.problem, search.tally[0]
    kept = np.zeros(len(problem.columns), np.bool_)
    for attempt in range(1 + len(REACHES)):
        reach = REACHES[attempt - 1] if attempt else 0.0 if warm else REACHES[0]
        lacking = True
        while lacking and is_open(search, limits):
            _widen(kept, problem, search.latest, 0.0 if reach else WORTH_KEEPING)
            fits = _count(kept) <= limits.columns
            lacking = fits and _on_working_set(search, kept, reach, attempt == 0, limits)
        if attempt == 0 and is_open(search, limits):
            _rule_out_infeasible(search, limits)
    if is_open(search, limits):
        tally["status"] = STALLED
    if tally["gap"] == math.inf:  # it never got a feasible point, and returns its last iterate
        offer(search, search.latest, limits)


@jit
def _count(kept: Array) -> int:
    count = 0
    for k in range(len(kept)):
        count += kept[k]
    return count


@jit
def _widen(kept: Array, problem: Problem, point: Point, least: float) -> None:
    """Add the columns in use, and those that are pulled hard.

    Only the l1 norm of a vector itself leaves columns out.
    """
    pull, K = pulls(problem, point.a, point.b), problem.K
    for k in range(len(kept)):
        needed = problem.squared or (k < K and problem.P.size > 0)
        kept[k] |= needed or not abs(pull[k]) + abs(point.z[k]) < least


@jit
def _on_working_set(search: Search, kept: Array, reach: float, wary: bool, limits: Limits) -> bool:
    """Offer what the interior point finds. True if other columns are wanted."""
    problem, latest, tally = search.problem, search.latest, search.tally[0]
    part = restricted(problem, kept, problem.lam)
    point = Point(picked(latest.z, kept), latest.a, latest.b, latest.g)
    error, lacking = _follow_path(search, part, kept, point, reach, wary, limits)
    spread(latest.z, point.z, kept)
    if lacking:
        return True
    offer(search, latest, limits)
    for stage in range(2 if error < 1e-2 else 0):
        improved, candidate = origin(part), origin(problem)
        overwrite(improved, point)
        if stage == 0 and limits.aim < PRECISE:  # a gap of g still leaves the point sqrt(g) off
            sharpen(part, improved)
        elif stage == 1 and tally["status"] == MAX_ITER:
            interior.mend_duals(part, improved)
        else:
            continue
        _adopt(candidate, improved, kept)
        offer(search, candidate, limits)
    return tally["status"] == MAX_ITER and _outside(problem, kept, latest.a, latest.b) > 1


@jit
def _follow_path(
    search: Search,
    part: Problem,
    kept: Array,
    best: Point,
    reach: float,
    wary: bool,
    limits: Limits,
) -> tuple[float, bool]:
    """From `best`, or from cold if there is a `reach`, until the steps are done or in vain.

    Only a `wary` attempt leaves columns out, and it gives up on a problem that looks infeasible.
    Leaves the best iterate in `best`. Returns its error, and whether other columns are wanted.
    """
    r, damping, error, least, found_at = interior.roots(part), LEAST_DAMPING, 1.0, math.inf, 0
    now = interior.cold_start(part, r, reach) if reach else interior.warm_start(part, r, best)
    lag = interior.primal_residual(part, now)
    enough = limits.aim / (2 if wary else 50)  # an attempt may have failed by a hair
    for count in range(1, MAX_STEPS + 1):
        precise = error < 1e-4 and limits.aim < PRECISE
        now, moved = interior.step(part, r, now, lag, damping, 2 if precise or not wary else 1)
        _spend(search, 1)
        damping, lag = damping if moved else 100 * damping, interior.primal_residual(part, now)
        error, a, b = interior.error(part, r, now, lag), now.hulls[2], now.hulls[3]
        diverged = wary and max(peak(a), peak(b)) > DIVERGED
        lacking = len(part.columns) < len(kept) and count > 1
        lacking = lacking and _outside(search.problem, kept, a, b) > 1 + min(error / 2, 1.0)
        if error < least or lacking or count == 1:
            overwrite(best, Point(now.z, a, b, now.g[: len(best.g)]))
            least, found_at = error, count
        if not wary and error < 100 * limits.aim:  # a step too many can do harm, so each is judged
            offer(search, Point(now.z, a, b, now.g[: len(best.g)]), limits)
        stuck = damping >= MOST_DAMPING or (least <= 1e-4 and found_at <= count - PATIENCE)
        if lacking or diverged or stuck or not (error > enough and is_open(search, limits)):
            return least, lacking
    return least, False


@jit
def _outside(problem: Problem, kept: Array, a: Array, b: Array) -> float:
    """The hardest pull on a column that was left out."""
    pull, most = pulls(problem, a, b), 0.0
    for k in range(len(kept)):
        most = most if kept[k] else max(most, abs(pull[k]))
    return most


@jit
def _adopt(point: Point, part: Point, kept: Array) -> None:
    spread(point.z, part.z, kept)
    for dual in range(1, 4):
        assign(point[dual], 1.0, part[dual])
