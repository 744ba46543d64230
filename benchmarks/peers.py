"""The fastest free cone solver on a batch, counting its solver's own time only.

Moreau gets its batch interface and every core. The others solve one problem at a time on one
thread. A batch's time is that of a sample, scaled.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import moreau
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.moreau_conif import dims_to_solver_cones

from benchmarks.reference import Array, cone_program, cone_solve

SOLVERS = ("QOCO", "ECOS", "CLARABEL", "SCS", "MOREAU")
AGREEMENT = 1e-5  # a peer counts if its objectives are this near to ours


class Peer(NamedTuple):
    seconds: float  # for each problem
    name: str
    error: float


def fastest_peer(problems: list[dict[str, Any]], optima: Array) -> Peer:
    """All are tried on two problems, and the best on all. Each stops once it cannot win."""
    trials = [Peer(300, "none", np.nan)]
    for solver in SOLVERS:
        trial = _run(solver, problems[:2], optima[:2], limit=2 * min(trials).seconds + 1)
        if trial.error <= AGREEMENT:
            trials.append(trial)
    best = min(trials)
    return best if len(problems) <= 2 else _run(best.name, problems, optima, limit=600)


def _run(solver: str, problems: list[dict[str, Any]], optima: Array, limit: float) -> Peer:
    """A short solve runs twice, so that a hiccup of the machine does not count against it."""
    options: dict[str, Any] = {
        "CLARABEL": {"time_limit": limit},
        "SCS": {"eps": 1e-6, "time_limit_secs": limit},
    }.get(solver, {})
    runs: list[Peer] = []
    while len(runs) < (2 if not runs or runs[0].seconds < 2 else 1):
        if solver == "MOREAU":
            objectives, seconds = _moreau(problems, limit)
        else:
            results = [cone_solve(**one, solver=solver, options=options) for one in problems]
            objectives = np.array([one.objective for one in results], float)
            seconds = sum(one.seconds for one in results)
        runs.append(Peer(seconds / len(problems), solver, abs(objectives / optima - 1).max()))
    return min(runs)


def _moreau(problems: list[dict[str, Any]], limit: float) -> tuple[Array, float]:
    """The problems must share their pattern of zeros."""
    data = [cone_program(**one)[0].get_problem_data(cp.MOREAU)[0] for one in problems]
    matrices, first = [one["A"].tocsr() for one in data], data[0]
    cones, (m, n) = dims_to_solver_cones(first["dims"]), matrices[0].shape
    cones.dir_cones = [
        moreau.DirectConeSpec(kind=cone.kind, indices=cone.indices, **cone.extras)
        for cone in first.get("dir_cones", ())
    ]
    settings = moreau.Settings(device="cpu", batch_size=len(data), time_limit=limit)
    pattern = np.zeros(n + 1, int), np.zeros(0, int), matrices[0].indptr, matrices[0].indices
    solver = moreau.CompiledSolver(n, m, *pattern, cones=cones, settings=settings)
    solver.setup(np.zeros((len(data), 0)), np.stack([A.data for A in matrices]))
    costs = np.stack([one["c"] for one in data])
    x = solver.solve(costs, np.stack([one["b"] for one in data])).x
    return (costs * x).sum(-1), solver.info.solve_time + solver.info.setup_time
