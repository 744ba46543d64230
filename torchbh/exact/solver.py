"""`solve`: check the arguments, let an engine search, and attach the gradients."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbh.exact import engines
from torchbh.exact.batch import Batch
from torchbh.exact.gradients import differentiable
from torchbh.exact.problem import Point
from torchbh.exact.report import point_of
from torchbh.operators import Linear, matrices
from torchbh.operators.matrices import Array, Matrix
from torchbh.plumbing import checks, host
from torchbh.plumbing.devices import has_float64, no_autocast
from torchbh.plumbing.progress import progress_bar
from torchbh.problem import checking, inputs
from torchbh.problem.factors import Eigenbasis, held_tensors
from torchbh.problem.terms import Priors
from torchbh.solution import MESSAGES, Solution, Status, warn_of

MAX_ITER = 10_000
NOT_CONVEX = (
    "without real values and known signs the program is not convex, so solve could certify "
    "nothing; use recover"
)
_VALUES = ("h", "m", "w", "x", "xi", "objective")
Price = float | Sequence[float] | Array


def solve(
    y: Array,
    B: Matrix,
    C: Matrix,
    t: Array | None = None,
    P: Matrix | None = None,
    lam: Price | None = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    *,
    mask: Array | None = None,
    priors: Priors | None = None,
    norm: str = "l1",
    warm_start: Solution | None = None,
    progress: bool = False,
    compile: bool = False,
    engine: str = "auto",
) -> Solution:
    """Solve a batch of BranchHull programs to the optimum::

        minimise |P h|_1 + |m|_1 + lam |xi|_1
        subject to sign(y) (C m + xi) (B h) >= |y| and t (B h) >= 0

    The result is differentiable in y, lam, B, C, P and the priors. Problems that do not converge
    are marked in `status`, and one `ConvergenceWarning` names the causes.

    Args:
        y: The products, (..., L). The result has its device and dtype; integers give float64.
            NumPy arrays serve wherever tensors do.
        B, C: (L, K) and (L, N) matrices, dense or sparse; batches of dense ones; or operators.
        t: The signs of w, (..., L). None means all +1.
        P: (J, K), likewise. None means the identity.
        lam: The price of slack: a number, or several, which broadcast with the batch; so a list
            with one y gives the whole path. None for no slack.
        tol: The relative duality gap to reach. None means 1e-9 in float64 and 1e-5 in float32;
            operators too large to write out have their own defaults.
        max_iter: The most iterations, of ADMM and interior point together, for one problem.
        mask: (..., L), True where y counts. Elsewhere y and t may hold anything.
        priors: `Sparse` or `Dense` for `P h` and for m. Their costs replace the first two terms.
        norm: A shorthand: "l1" for two `Sparse()` priors, and "l2" for two `Dense()` ones.
        warm_start: The solution of similar problems, with the same shapes.
        progress: Show a progress bar.
        compile: Has no effect: the tensor engine always runs on fused kernels.
        engine: "compiled" for dense matrices, on the host; "tensor" for anything, on its own
            device; or "auto", which sends a small batch to the host.

    Example:
        >>> B = C = torch.eye(2, dtype=torch.float64)
        >>> solution = solve(torch.tensor([4.0, -9.0], dtype=torch.float64), B, C)
        >>> solution.x.round(decimals=4).tolist(), bool(solution.converged)
        ([2.0, -3.0], True)
    """
    refuse_transforms(y, t, lam, mask, B, C, P)
    maps = inputs.dictionaries(B, C, P, y)
    return solve_factorised(
        y,
        t,
        maps,
        (None, None),
        lam,
        tol,
        max_iter,
        mask=mask,
        priors=checking.checked(priors, norm, maps),
        warm_start=warm_start,
        progress=progress,
        engine=engine,
    )


def refuse_transforms(*arguments: Any, user: str = "solve") -> None:
    """The search branches on values and builds its own derivative, which `torch.func` forbids."""
    if any(torch.func.debug_unwrap(value) is not value for value in held_tensors(*arguments)):
        raise NotImplementedError(
            f"{user} does not run under torch.func (vmap, grad, jacrev, ...), since its steps "
            "depend on the values. It takes batches as they are, and works with "
            "torch.autograd.grad, "
            "torch.autograd.functional.jacobian and torch.autograd.forward_ad"
        )


def solve_factorised(
    y: Array,
    t: Array | None,
    maps: tuple[Linear, Linear, Linear],
    factors: tuple[Eigenbasis | None, Eigenbasis | None],
    lam: Price | None,
    tol: float | None,
    max_iter: int,
    *,
    mask: Array | None,
    priors: Priors,
    engine: str,
    projection: str = "newton",
    kernels: str = "auto",
    warm_start: Solution | None = None,
    progress: bool = False,
    penalties: Sequence[tuple[Tensor, Tensor]] = (),
) -> Solution:
    """`solve`, for checked dictionaries whose factors may be known already."""
    checks.choice("engine", engine, engines.ENGINES)
    if isinstance(t, str):
        raise ValueError(f"t must hold the signs of w, got {t!r}: {NOT_CONVEX}")
    y, signs = inputs.measurements(y, t, mask, maps, integers_as=torch.float64)
    if y.is_complex():
        raise TypeError(f"y must be real, as must t and the dictionaries: {NOT_CONVEX}")
    if t is not None:
        checks.signs(y, signs, boolean=t.dtype in (torch.bool, bool))
    price = (
        None
        if lam is None
        else _price(lam, y.device if has_float64(y.device) else torch.device("cpu"))
    )
    if isinstance(price, Tensor):
        shape = checks.broadcast("batch shapes", lam=price.shape, y=y.shape[:-1])
        y, signs = y.expand(*shape, -1), signs.expand(*shape, -1)
    batch = Batch(
        *(y, signs, *maps, price, checking.separable(priors, "solve")),
        tol=None if tol is None else checks.positive("tol", tol),
        max_iter=checks.count("max_iter", max_iter),
        start=None if warm_start is None else _start(warm_start, y, maps),
        factors=factors,
        projection=projection,
        kernels=kernels,
        penalties=penalties,
    )

    if away := engines.leaves_the_device(engine, batch):
        batch = batch.on_host()
    search = engines.choose(engine, batch)
    with no_autocast(batch.y):
        with progress_bar(batch.shape.numel() * progress) as bar:
            solution = search(batch, bar)
        if batch.followed:
            attached = _with_the_optimums_gradients if penalties else differentiable
            solution = attached(batch, solution)
    warn_of(solution.status, MESSAGES, "", stacklevel=3)
    if y.dtype != torch.float64:
        solution = dataclasses.replace(
            solution, **{k: getattr(solution, k).to(y.dtype) for k in (*_VALUES, "gap")}
        )
    return host.returned(solution, y.device) if away else solution


def _with_the_optimums_gradients(batch: Batch, found: Solution) -> Solution:
    """Layers alone leave the active set too blurred for a derivative, so that is the solver's."""
    batch = dataclasses.replace(batch, penalties=(), tol=None, max_iter=MAX_ITER)
    best = differentiable(batch, engines.choose("auto", batch)(batch, None))
    news = best.status.masked_fill(best.status == found.status, Status.CONVERGED.value)
    warn_of(news, MESSAGES, " have no exact gradient", stacklevel=4)
    zeros = {k: (getattr(best, k) - getattr(best, k).detach()).nan_to_num() for k in _VALUES}
    return dataclasses.replace(found, **{k: getattr(found, k) + v for k, v in zeros.items()})


def _price(lam: Price, device: torch.device) -> Tensor | float:
    if not isinstance(lam, Tensor | np.ndarray | list | tuple):
        return checks.positive("lam", lam)
    if isinstance(lam, list | tuple):
        each = [checks.positive("lam", one) for one in lam]
        return torch.tensor(each, dtype=torch.float64, device=device)
    price = checks.real_tensor("lam", matrices.tensor("lam", lam, device)).to(device)
    if not ((price > 0) & price.isfinite()).all():
        raise ValueError("lam must be positive and finite")
    return price.reshape(()) if price.numel() == 1 else price


def _start(warm: Solution, y: Tensor, maps: tuple[Linear, Linear, Linear]) -> Point:
    if not isinstance(warm, Solution):
        raise TypeError(f"warm_start must be a Solution, got {type(warm).__name__}")
    start, (B, C, P) = point_of(warm), maps
    for part, size, what in (
        (start.xi, y.shape[-1], "measurements"),
        (start.h, B.shape[-1], "columns in B"),
        (start.m, C.shape[-1], "columns in C"),
        (start.g, P.shape[-2], "rows in P"),
    ):
        if part.shape[-1] != size:
            raise ValueError(
                f"warm_start must come from problems of the same shapes, but it had "
                f"{part.shape[-1]} {what}, and these have {size}"
            )
    theirs, ours = start.h.shape[:-1], y.shape[:-1]
    if checks.broadcast("batch shapes", warm_start=theirs, y=ours) != ours:
        raise ValueError(
            f"warm_start must come from problems of the same shapes, but its batch is "
            f"{tuple(theirs)}, and this one is {tuple(ours)}"
        )
    return start
