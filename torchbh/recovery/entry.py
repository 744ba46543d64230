"""`recover`: check the arguments, search, and report."""

from typing import Literal

import torch
from torch import Tensor

from torchbh.exact.solver import refuse_transforms
from torchbh.operators.matrices import Array, Matrix
from torchbh.plumbing import host
from torchbh.plumbing.devices import no_autocast, real_dtype
from torchbh.plumbing.progress import progress_bar
from torchbh.problem.given import Given, checked
from torchbh.problem.terms import Priors
from torchbh.recovery import finish
from torchbh.recovery.noise import OUTLYING
from torchbh.recovery.scaling import normalised
from torchbh.recovery.search import search
from torchbh.recovery.verdict import CAUSES, Doubt, Verdict
from torchbh.solution import Recovery, warn_of


def recover(
    y: Array,
    B: Matrix,
    C: Matrix,
    t: Array | Literal["unknown"] | None = None,
    *,
    mask: Array | None = None,
    progress: bool = False,
    priors: Priors | None = None,
    weights: Array | None = None,
    differentiable: bool = False,
) -> Recovery:
    """Find the h and m with `y = (B h) * (C m)`, and say whether to trust them.

    It needs no settings, and the columns may have any lengths. It copes with noise, with outliers
    in y, and with wrong signs in t. One `ConvergenceWarning` names the causes if some problems are
    not trusted.

    Args:
        y: The products, (..., L), real or complex. The result has its device and dtype.
        B: The dictionary of w, (L, K): a matrix, dense or sparse; a batch of them; or an operator.
        C: That of x, (L, N).
        t: The signs of w, or "unknown". None means all +1 for real values, and unknown for complex
            ones, where a given t is a first guess at the phases.
        mask: (..., L), True where y counts. Elsewhere y and t may hold anything.
        progress: Show a progress bar.
        priors: `Sparse` or `Dense`, for h and for m. None means that both are sparse.
        weights: (..., L), in proportion to one over each measurement's variance. 0 leaves it out.
        differentiable: Give h, m, w and x gradients in y, B, C, the weights and the priors.

    Example:
        >>> from torchbh.synthetic import sparse_problems
        >>> B, C = torch.randn(2, 60, 80, dtype=torch.float64)
        >>> data = sparse_problems(B, C, 1, sparsity=3)
        >>> fit = recover(data.y, B, C, data.t)
        >>> bool(fit.trusted), torch.allclose(fit.h, data.h)
        (True, True)
    """
    refuse_transforms(y, B, C, t, mask, weights, user="recover")
    with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
        given = checked(y, B, C, t, mask, weights, priors)
        with no_autocast(given.y):
            with torch.no_grad(), progress_bar(len(given.finite) * progress) as bar:
                problems = given.problems.detached()
                verdict = search(problems, given.finite, bar)
                z = finish.finished(problems, verdict.best)
            if differentiable:
                problems, z = given.problems, finish.followed(given.problems, verdict.best)
            result = _report(given._replace(problems=problems), z, verdict)
    warn_of(verdict.doubt, CAUSES, " are not trusted", stacklevel=2)
    return result if given.y.device == given.home else host.returned(result, given.home)


def _report(given: Given, z: Tensor, verdict: Verdict) -> Recovery:
    problems, C, y, best = given.problems, given.problems.C, given.y, verdict.best
    z = normalised(problems, z).masked_fill(~given.finite[:, None], torch.nan)
    w, x = (C.restored(v, 0) * problems.size.sqrt() for v in problems.signals(z))
    misfit = (w * x - y.reshape(w.shape)).abs().detach() / problems.size.detach()
    far = misfit > OUTLYING * best.noise[:, None] + problems.grain**0.5
    outliers = C.restored(best.outliers, 0) | (C.restored(problems.clipped, 0) & far)

    def shaped(value: Tensor) -> Tensor:
        value = value.reshape((*y.shape[:-1], *value.shape[1:]))
        if value.is_complex():
            return value.to(y.dtype)
        return value.to(real_dtype(y.dtype)) if value.is_floating_point() else value

    def pair(name: str, values: Tensor) -> dict[str, Tensor]:
        h, m = problems.split(values)
        return {f"{name}h": shaped(h), f"{name}m": shaped(C.restored(m, 1))}

    return Recovery(
        **pair("", z * problems.units),
        **pair("rival_", verdict.rival * problems.units.detach()),
        **pair("undetermined_", best.undetermined),
        w=shaped(w),
        x=shaped(x),
        trusted=shaped(verdict.doubt == Doubt.NONE.value),
        error=shaped(best.error),
        noise=shaped(best.noise),
        outliers=shaped(outliers),
    )
