"""The same programs in CVXPY: the oracle of the tests, and the peer of the benchmarks."""

import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.float64]


class Reference(NamedTuple):
    status: str
    objective: float
    h: Array
    m: Array
    seconds: float  # inside the solver, without CVXPY's own work


def cone_solve(
    y: Tensor,
    B: Tensor,
    C: Tensor,
    t: Tensor,
    P: Tensor | None = None,
    lam: float | None = None,
    *,
    norm: str = "l1",
    solver: str = "CLARABEL",
    **options: Any,
) -> Reference:
    """Solve one problem as a second-order cone program."""
    y_, B_, C_, t_ = (v.detach().cpu().double().numpy() for v in (y, B, C, t))
    h, m = cp.Variable(B_.shape[1]), cp.Variable(C_.shape[1])
    size = cp.norm1 if norm == "l1" else cp.sum_squares
    cost = size(h if P is None else P.detach().cpu().double().numpy() @ h) + size(m)
    # With w and x as variables of their own, each dictionary enters the solver's matrix once.
    w, x = cp.Variable(len(y_)), cp.Variable(len(y_))
    total = x
    if lam is not None:
        xi = cp.Variable(len(y_))
        total, cost = x + xi, cost + lam * cp.norm1(xi)
    p, q = cp.multiply(t_, w), cp.multiply(np.sign(y_) * t_, total)
    constraints = [w == B_ @ h, x == C_ @ m]
    if (curved := y_ != 0).any():
        constraints.append(hyperbolas(p[curved], q[curved], np.sqrt(abs(y_[curved]))))
    if (flat := ~curved & (t_ != 0)).any():
        constraints.append(p[flat] >= 0)

    problem = cp.Problem(cp.Minimize(cost), constraints)
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver=solver, **options)
    except cp.SolverError:
        return Reference("failed", np.nan, np.full(h.size, np.nan), np.full(m.size, np.nan), 0.0)
    stats = problem.solver_stats
    values = [np.full(v.size, np.nan) if v.value is None else v.value for v in (h, m)]
    seconds = (stats.solve_time or 0) + (stats.setup_time or 0)
    return Reference(problem.status, problem.value, values[0], values[1], seconds)


def hyperbolas(p: Any, q: Any, root: Any) -> Any:
    """`p q >= root^2` with `p, q >= 0`, entry by entry."""
    return cp.SOC(p + q, cp.vstack([p - q, 2 * root]), axis=0)
