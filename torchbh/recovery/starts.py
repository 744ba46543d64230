"""Rough answers to refine, cheapest first. Each may use the best z so far."""

import warnings
from collections.abc import Callable

from torch import Tensor

from torchbh.layers.network import BranchHull
from torchbh.maths.exact.solver import solve
from torchbh.recovery.problem import Problems
from torchbh.solution import ConvergenceWarning, Solution

LAM = 0.5
PINNED = 0.03  # of the mean of |w|

Start = Callable[[Problems, Tensor], Solution]


def plain(problems: Problems, _: Tensor) -> Solution:
    return _tuned(problems, None, problems.t)


def with_slack(problems: Problems, _: Tensor) -> Solution:
    return _tuned(problems, LAM, problems.t)


def without_pinned_rows(problems: Problems, z: Tensor) -> Solution:
    """A wrong sign in t pins w at zero, so such rows are easy to find, and to leave out."""
    t = problems.t
    for _ in range(2):
        size = _tuned(problems, LAM, t).w.abs()
        t = t * (size > PINNED * size.mean(-1, keepdim=True))
    return _tuned(problems, LAM, t)


def with_agreeing_rows(problems: Problems, z: Tensor) -> Solution:
    """Those where the best fit bears t out."""
    agreement = problems.signals(z)[0].sign() * problems.t
    return _tuned(problems, LAM, problems.t * (agreement * agreement.sum(-1, True) >= 0))


def convex(problems: Problems, _: Tensor) -> Solution:
    """The optimum does not mind columns that are alike, which slow the layers."""
    B, C, y, t = problems.B.A, problems.C.A, problems.y, problems.t
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return solve(y, B, C, t, lam=4 * LAM, tol=1e-3, max_iter=200, mask=t != 0)


def _tuned(problems: Problems, lam: float | None, t: Tensor) -> Solution:
    B, C = (A.float() if isinstance(A, Tensor) else A for A in (problems.B.A, problems.C.A))
    return BranchHull.tuned(B, C, lam).to(t.device)(problems.y.float(), t, mask=t != 0)


STARTS: tuple[Start, ...] = (plain, with_slack, without_pinned_rows, convex, with_agreeing_rows)
