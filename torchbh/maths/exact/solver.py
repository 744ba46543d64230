"""`solve`: check the arguments, rescale, search, and report."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchbh.maths.exact.gradients import differentiable, is_followed
from torchbh.maths.exact.problem import Point, Problem, Units, prepare, take
from torchbh.maths.exact.search import Search
from torchbh.maths.linear import Factor, held_tensors
from torchbh.maths.projection import METHODS
from torchbh.maths.step import NORMS, objective
from torchbh.operators import Linear, apply, is_identity
from torchbh.plumbing import checks, inputs
from torchbh.plumbing.devices import has_float64, no_autocast
from torchbh.plumbing.inputs import Array, Matrix
from torchbh.solution import ConvergenceWarning, Solution, Status

MAX_ITER = 10_000
TOL = 1e-9


def solve(
    y: Array,
    B: Matrix,
    C: Matrix,
    t: Array | None = None,
    P: Matrix | None = None,
    lam: float | Array | None = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    *,
    mask: Array | None = None,
    norm: str = "l1",
    warm_start: Solution | None = None,
    progress: bool = False,
    compile: bool = False,
) -> Solution:
    """Solve a batch of BranchHull programs to the optimum.

        minimise |P h|_1 + |m|_1 + lam |xi|_1
        subject to sign(y) (C m + xi) (B h) >= |y| and t (B h) >= 0

    The result is differentiable in y, lam, B, C and P. Problems that do not converge are
    marked in `status`, and one `ConvergenceWarning` names the causes.

    Args:
        y: The products, (..., L). The result has its device and dtype; integers give float64.
            NumPy arrays serve wherever tensors do.
        B, C: (L, K) and (L, N) matrices, dense or sparse; batches of dense ones; or operators.
        t: The signs of w, (..., L). None means all +1.
        P: (J, K), likewise. None means the identity.
        lam: The price of slack: a number, or a tensor that broadcasts to (...). None for no slack.
        tol: The relative duality gap to reach. None means 1e-9 in float64 and 1e-5 in float32;
            operators too large to write out have their own defaults (docs/solving.md).
        max_iter: The most iterations, of ADMM and interior point together, for one problem.
        mask: (..., L), True where y counts. Elsewhere y and t may hold anything.
        norm: "l2" minimises `|P h|^2 + |m|^2 + lam |xi|_1` instead.
        warm_start: The solution of similar problems, with the same shapes.
        progress: Show a progress bar.
        compile: Run the ADMM step through `torch.compile`.

    Example:
        >>> B = C = torch.eye(2, dtype=torch.float64)
        >>> solution = solve(torch.tensor([4.0, -9.0], dtype=torch.float64), B, C)
        >>> solution.x.round(decimals=4).tolist(), bool(solution.converged)
        ([2.0, -3.0], True)
    """
    checks.choice("norm", norm, NORMS)
    refuse_transforms(y, t, lam, mask, B, C, P)
    return solve_factorised(
        y,
        t,
        inputs.dictionaries(B, C, P, y),
        (None, None),
        lam,
        tol,
        max_iter,
        mask=mask,
        norm=norm,
        projection=METHODS[0],
        warm_start=warm_start,
        progress=progress,
        compiled=compile,
    )


def refuse_transforms(*arguments: Any) -> None:
    """The search branches on values and builds its own derivative, which `torch.func` forbids."""
    if any(torch.func.debug_unwrap(value) is not value for value in held_tensors(*arguments)):
        raise NotImplementedError(
            "solve does not run under torch.func (vmap, grad, jacrev, ...), since its steps depend "
            "on the values. It takes batches as they are, and works with torch.autograd.grad, "
            "torch.autograd.functional.jacobian and torch.autograd.forward_ad"
        )


def solve_factorised(
    y: Array,
    t: Array | None,
    maps: tuple[Linear, Linear, Linear],
    factors: tuple[Factor | None, Factor | None],
    lam: float | Array | None,
    tol: float | None,
    max_iter: int,
    *,
    mask: Array | None,
    norm: str,
    projection: str,
    warm_start: Solution | None,
    progress: bool,
    compiled: bool,
) -> Solution:
    """`solve`, for checked dictionaries whose factors may be known already."""
    y, t = inputs.measurements(y, t, mask, maps, integers_as=torch.float64)
    if not has_float64(y.device):
        raise TypeError(f"solve needs float64, which {y.device} lacks; move its inputs to the CPU")
    checks.signs(y, t)
    max_iter = checks.count("max_iter", max_iter)
    tol = None if tol is None else checks.positive("tol", tol)
    price = None if lam is None else _price(lam, y)

    with no_autocast(y):
        problem, units, finite = prepare(y, t, maps, factors, price, norm, tol or math.nan)
        problem = problem._replace(tol=tol or _default_tol(y, problem))
        gradients = is_followed(problem)
        # Gradients need the active set sharply, and float32 deserves all of its digits.
        aim = min(problem.tol, TOL if gradients or tol is None else math.inf)
        bar = tqdm(total=len(finite), unit="problem", disable=not (progress and len(finite)))
        with torch.no_grad(), bar:
            start = _start(problem, units, warm_start, y.shape[:-1])
            search = Search(problem, start, finite, max_iter, aim, bar)
            search.run(warm=warm_start is not None, projection=projection, compiled=compiled)
        solution = _report(problem, units, search, y, gradients=gradients)
    _warn(search.status)
    return solution


def _default_tol(y: Tensor, problem: Problem) -> float:
    if problem.matrix_free and not is_identity(problem.P):
        return 1e-3  # ADMM alone closes the gap of total variation only slowly
    if y.dtype != torch.float64:
        return 1e-5
    return 1e-11 if problem.matrix_free else TOL  # there, no polish supplies the last digits


def _price(lam: float | Array, y: Tensor) -> Tensor:
    if not isinstance(lam, Tensor | np.ndarray):
        return y.new_tensor(checks.positive("lam", lam), dtype=torch.float64)
    batch = y.shape[:-1]
    lam = checks.real_tensor("lam", inputs.tensor("lam", lam, y.device)).to(y.device)
    lam = lam.reshape(()) if lam.numel() == 1 else lam
    if checks.broadcast("batch shapes", lam=lam.shape, y=batch) != batch:
        raise ValueError(f"lam must broadcast to the batch {tuple(batch)}, got {tuple(lam.shape)}")
    if not ((lam > 0) & lam.isfinite()).all():
        raise ValueError("lam must be positive and finite")
    return lam


def _start(problem: Problem, units: Units, warm: Solution | None, batch: torch.Size) -> Point:
    (n, L), (J, K), N = problem.y.shape, problem.P.shape[-2:], problem.C.shape[-1]
    sizes = (K, N, L, L, L, J)
    if warm is None:
        return Point(*(problem.y.new_zeros(n, size) for size in sizes))
    if not isinstance(warm, Solution):
        raise TypeError(f"warm_start must be a Solution, got {type(warm).__name__}")

    parts = []
    scales: tuple[Tensor | int, ...] = (units.h, units.m, units.x, 1, 1, 1)
    for old, size, unit in zip((warm.h, warm.m, warm.xi, *warm.duals), sizes, scales, strict=True):
        shape = (*batch, size)
        if (
            old.shape[-1] != size
            or checks.broadcast("shapes", warm_start=old.shape, y=shape) != shape
        ):
            raise ValueError(
                f"warm_start must come from problems of the same shapes: expected {shape}, "
                f"got {tuple(old.shape)}"
            )
        parts.append(
            (old.detach().to(problem.y).expand(shape).reshape(n, size) / unit).nan_to_num(0, 0, 0)
        )
    start = Point(*parts)
    return start._replace(xi=torch.zeros_like(start.xi)) if problem.lam is None else start


def _report(
    problem: Problem, units: Units, search: Search, y: Tensor, *, gradients: bool
) -> Solution:
    unknowns = list(search.best[:3])
    if gradients:
        # Without a feasible point there is no optimum to differentiate: the gradient is zero.
        rows = (search.gap.isfinite() & problem.y.any(-1)).nonzero()[:, 0]
        unknowns = [z + 0 * problem.y[:, :1] for z in unknowns]
        if len(rows):
            followed = differentiable(problem.select(rows), take(search.best, rows))
            unknowns = [z.index_copy(0, rows, f) for z, f in zip(unknowns, followed, strict=True)]
    h, m, xi = unknowns
    value = objective(apply(problem.P, h), m, xi, problem.lam, problem.norm)[:, None]
    broken = (search.status == Status.NOT_FINITE.value)[:, None]
    hopeless = (search.status == Status.INFEASIBLE.value)[:, None]

    def shaped(value: Tensor) -> Tensor:
        return value.reshape((*y.shape[:-1], *value.shape[1:]))

    def result(value: Tensor, unit: Tensor) -> Tensor:
        return shaped((value * unit).masked_fill(broken, torch.nan).to(y.dtype))

    return Solution(
        h=result(h, units.h),
        m=result(m, units.m),
        w=result(apply(problem.B, h), units.w),
        x=result(apply(problem.C, m), units.x),
        xi=result(xi, units.x),
        objective=result(value.masked_fill(hopeless, torch.inf), units.objective).squeeze(-1),
        gap=shaped(search.gap.to(y.dtype)),
        iterations=shaped(search.iterations),
        status=shaped(search.status),
        duals=tuple(map(shaped, search.best[3:])),
    )


def _warn(status: Tensor) -> None:
    counts = status.bincount(minlength=len(Status)).tolist()
    causes = [
        f"{count} of {len(status)} problems: {Status(code).message}"
        for code, count in enumerate(counts)
        if count and code != Status.CONVERGED
    ]
    if causes:
        warnings.warn(". ".join(causes), ConvergenceWarning, stacklevel=4)
