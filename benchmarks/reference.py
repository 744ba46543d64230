"""The same programs in CVXPY: the oracle of the tests, and the peer of the benchmarks."""

import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchbh.operators import Operator, as_matrix, is_identity
from torchbh.priors import Dense, Sparse

Array = NDArray[np.float64]


class Reference(NamedTuple):
    status: str
    objective: float
    h: Array
    m: Array
    seconds: float  # inside the solver, without CVXPY's own work


def cone_program(
    y: Tensor,
    B: Any,
    C: Any,
    t: Tensor | None = None,
    P: Any = None,
    lam: float | None = None,
    *,
    norm: str = "l1",
    priors: Any = None,
    equilibrate: bool = False,
) -> tuple[cp.Problem, Any, Any]:
    """One problem as a second-order cone program, and its h and m. Sparse maps stay sparse.

    With `equilibrate`, the solver's unknowns are those of columns of unit length.
    """
    y_ = on_host(y)
    t_ = np.ones_like(y_) if t is None else on_host(t)
    constraints = []

    def signal(A: Any) -> tuple[Any, Any]:
        """z, and `A z` as a variable of its own, so that A enters the solver's matrix once."""
        z: Any = cp.Variable(A.shape[1])
        if is_identity(A):
            return z, z
        A, image = on_host(A), cp.Variable(A.shape[0])
        if equilibrate:
            lengths = np.sqrt((A * A).sum(0))
            z = cp.multiply(1 / np.where(lengths > 0, lengths, 1), z)
        constraints.append(image == A @ z)
        return z, image

    (h, w), (m, x) = signal(B), signal(C)
    of_h, of_m = priors or [Sparse() if norm == "l1" else Dense()] * 2
    cost = prior_cost(of_h, h if P is None else on_host(P) @ h) + prior_cost(of_m, m)
    total = x
    if lam is not None:
        xi = cp.Variable(len(y_))
        total, cost = x + xi, cost + lam * cp.norm1(xi)
    p, q = cp.multiply(t_, w), cp.multiply(np.sign(y_) * t_, total)
    if (curved := y_ != 0).any():
        constraints.append(hyperbolas(p[curved], q[curved], np.sqrt(abs(y_[curved]))))
    if (flat := ~curved & (t_ != 0)).any():
        constraints.append(p[flat] >= 0)
    return cp.Problem(cp.Minimize(cost), constraints), h, m


def prior_cost(prior: Sparse | Dense, z: Any) -> Any:
    given = {k: on_host(v) if isinstance(v, Tensor) else v for k, v in prior.arguments().items()}
    z = z - given["centre"] if prior.centred else z
    if isinstance(prior, Sparse):
        return cp.norm1(z if prior.standard else cp.multiply(given["weight"], z))
    return cp.sum_squares(z if given["spread"] is None else cp.multiply(1 / given["spread"], z))


def cone_solve(
    *arguments: Any, solver: str = "CLARABEL", options: dict[str, Any] | None = None, **named: Any
) -> Reference:
    """Solve the `cone_program` of these arguments."""
    problem, h, m = cone_program(*arguments, **named)
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver=solver, **options or {})
    except cp.SolverError:
        return Reference("failed", np.nan, np.full(h.size, np.nan), np.full(m.size, np.nan), 0.0)
    stats = problem.solver_stats
    values = [np.full(v.size, np.nan) if v.value is None else v.value for v in (h, m)]
    seconds = (stats.solve_time or 0) + (stats.setup_time or 0)
    return Reference(problem.status, problem.value, values[0], values[1], seconds)


def on_host(A: Any) -> Any:
    """In float64: a SciPy sparse array if A is sparse or offers to be, and else a NumPy array."""
    if isinstance(A, Operator):
        entries = A.as_sparse()
        A = as_matrix(A, torch.empty(0, dtype=torch.float64)) if entries is None else entries
    if not isinstance(A, Tensor):
        return (scipy.sparse.csr_array(A) if scipy.sparse.issparse(A) else A).astype(float)
    A = A.detach().cpu().double()
    if A.layout == torch.strided:
        return A.numpy()
    A = A.to_sparse_coo().coalesce()
    return scipy.sparse.csr_array((A.values().numpy(), tuple(A.indices().numpy())), A.shape)


def hyperbolas(p: Any, q: Any, root: Any) -> Any:
    """`p q >= root^2` with `p, q >= 0`, entry by entry."""
    return cp.SOC(p + q, cp.vstack([p - q, 2 * root]), axis=0)
