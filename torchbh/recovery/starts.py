"""Rough answers to refine, cheapest first. Each may use the best z so far."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchbh.admm.network import BranchHull
from torchbh.exact.solver import solve
from torchbh.recovery.problem import Problems, divided
from torchbh.solution import ConvergenceWarning, Solution

LAM = 0.5
PINNED = 0.03  # of the mean of |w|
SHAKE = 0.15  # the most that the log of a column's length moves

Start = Callable[[Problems, Tensor], Tensor]


def plain(problems: Problems, _: Tensor) -> Tensor:
    return _joined(_tuned(problems, None, problems.t))


def with_slack(problems: Problems, _: Tensor) -> Tensor:
    return _joined(_tuned(problems, LAM, problems.t))


def without_pinned_rows(problems: Problems, _: Tensor) -> Tensor:
    """A wrong sign in t pins w at zero, so such rows are easy to find, and to leave out."""
    t = problems.t
    for _round in range(2):
        size = _tuned(problems, LAM, t).w.abs()
        t = t * (size > PINNED * size.mean(-1, keepdim=True))
    return _joined(_tuned(problems, LAM, t))


def convex(problems: Problems, _: Tensor) -> Tensor:
    """The optimum does not mind columns that are alike, which slow the layers."""
    B, C, y, t = problems.B.A, problems.C.A, problems.y, problems.t
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return _joined(solve(y, B, C, t, lam=4 * LAM, tol=1e-3, max_iter=200, mask=t != 0))


def with_agreeing_rows(problems: Problems, z: Tensor) -> Tensor:
    """Those where the best fit bears t out."""
    agreement = problems.signals(z)[0].sign() * problems.t
    return _joined(_tuned(problems, LAM, problems.t * (agreement * agreement.sum(-1, True) >= 0)))


def shaken(problems: Problems, z: Tensor) -> Tensor:
    """With barely enough measurements, slightly other lengths lead the layers to another pair."""
    places = torch.arange(z.shape[-1], dtype=z.dtype, device=z.device)
    lengths = (SHAKE * places.square().sin()).exp()
    of_B, of_C = lengths[: problems.K], lengths[problems.K :]
    B, C = divided(problems.B.A, of_B), divided(problems.C.A, of_C)
    return plain(problems._replace(B=B, C=C), z) / lengths


def best_so_far(_: Problems, z: Tensor) -> Tensor:
    """A search for many faint entries may only have needed longer."""
    return z


def _tuned(problems: Problems, lam: float | None, t: Tensor) -> Solution:
    B, C = (A.float() if isinstance(A, Tensor) else A for A in (problems.B.A, problems.C.A))
    return BranchHull.tuned(B, C, lam).to(t.device)(problems.y.float(), t, mask=t != 0)


def _joined(rough: Solution) -> Tensor:
    return torch.cat([rough.h, rough.m], -1).double().nan_to_num(0, 0, 0)


STARTS: tuple[Start, ...] = (
    *(plain, with_slack, without_pinned_rows, convex),
    *(with_agreeing_rows, shaken, best_so_far),
)
