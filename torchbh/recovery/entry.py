"""`recover`: check the arguments, try each start on the problems that are left, and report."""

import warnings

import torch
from torch import Tensor

from torchbh.admm import inputs
from torchbh.exact.problem import Units, prepare, put, take
from torchbh.operators.matrices import Array, Matrix, tensor
from torchbh.plumbing import checks
from torchbh.plumbing.devices import free_memory, has_float64, no_autocast
from torchbh.plumbing.progress import Progress, progress_bar
from torchbh.recovery.fit import FULLEST, refined
from torchbh.recovery.problem import Problems, with_unit_columns
from torchbh.recovery.starts import STARTS
from torchbh.recovery.verdict import CAUSES, EXACT, Doubt, Verdict, judge
from torchbh.solution import ConvergenceWarning, Recovery

FAINT = 3e-4  # noise this faint may be an exact fit that was not reached, so the search goes on
CHUNK_FLOATS = 2**24  # for the Jacobians of the problems that are worked on together


@torch.no_grad()
def recover(
    y: Array,
    B: Matrix,
    C: Matrix,
    t: Array | None = None,
    *,
    mask: Array | None = None,
    progress: bool = False,
) -> Recovery:
    """Find the sparse h and m with `y = (B h) * (C m)`, and say whether to trust them.

    It needs no settings, and the columns may have any lengths. It copes with noise, with outliers
    in y, and with a few wrong signs in t. One `ConvergenceWarning` names the causes if some
    problems are not trusted. The result has no gradients: `solve` and the layers have.

    Args:
        y, B, C, t, mask, progress: As for `solve`.

    Example:
        >>> from torchbh.synthetic import sparse_problems
        >>> B, C = torch.randn(2, 60, 80, dtype=torch.float64)
        >>> data = sparse_problems(B, C, 1, sparsity=3)
        >>> fit = recover(data.y, B, C, data.t)
        >>> bool(fit.trusted), torch.allclose(fit.h, data.h)
        (True, True)
    """
    maps = inputs.dictionaries(B, C, None, y)
    y, signs = inputs.measurements(y, t, mask, maps, integers_as=torch.float64)
    if not has_float64(y.device):
        raise TypeError(
            f"recover needs float64, which {y.device} lacks; move its inputs to the CPU"
        )
    if t is not None:  # noise may put a value where t is 0
        boolean = t.dtype in (torch.bool, bool)
        checks.signs(y * boolean, signs, boolean=boolean)

    with no_autocast(y):
        scaled, units, finite = prepare(y, signs, maps, (None, None), None, "l1")
        (B, of_B), (C, of_C) = map(with_unit_columns, "BC", scaled[:2], scaled.lengths)
        lengths = torch.cat([v.expand(len(finite), v.shape[-1]) for v in (of_B, of_C)], -1)
        counted = torch.ones_like(y, dtype=torch.bool)
        counted = counted if mask is None else counted & tensor("mask", mask, y.device)
        eps = max([scaled.eps, *(torch.finfo(A.dtype).eps for A in inputs.stored(*maps).values())])
        problems = Problems(B, C, scaled.y, scaled.t, counted.reshape(scaled.y.shape), lengths, eps)
        with progress_bar(len(finite) * progress) as bar:
            best = _search(problems, finite, bar)
        result = _report(problems, units, best, y)
    _warn(best.doubt)
    return result


def _search(problems: Problems, finite: Tensor, bar: Progress | None) -> Verdict:
    """A problem leaves once it is trusted. Until then it keeps its shortest description."""
    unknown = torch.full_like(problems.y[:, 0], torch.inf)
    best = Verdict(
        torch.zeros_like(problems.lengths),
        *(unknown.clone(), unknown.clone(), unknown.clone(), torch.zeros_like(problems.counted)),
        doubt=torch.where(finite, Doubt.FEW.value, Doubt.NOT_FINITE.value),
    )
    for chunk in problems.y.any(-1).nonzero()[:, 0].split(_together(problems)):
        rows = chunk
        for start in STARTS:
            if not len(rows):
                break
            these, so_far = problems.select(rows), take(best, rows)
            found = judge(*refined(these, start(these, so_far.z)))
            # Of two fits that describe y about as briefly, the trusted one is taken.
            better = (found.cost - 5 * (found.doubt == Doubt.NONE) < so_far.cost).nonzero()[:, 0]
            put(best, rows[better], take(found, better))
            faint = (best.noise > EXACT * problems.eps) & (best.noise < FAINT)
            rows = rows[((best.doubt != Doubt.NONE.value) | faint)[rows]]
        if bar is not None and len(chunk):
            bar.finished(int(chunk[-1]) + 1)
    return best


def _together(problems: Problems) -> int:
    L, columns = problems.y.shape[-1], problems.lengths.shape[-1]
    floats = (L + columns) * int(min(FULLEST * L, columns) + 16)
    if 8 * floats > free_memory(problems.y.device):
        raise ValueError(
            f"recover may need {8 * floats / 1e9:.3g} GB for {L} measurements; use fewer, or solve"
        )
    return max(1, CHUNK_FLOATS // floats)


def _report(problems: Problems, units: Units, best: Verdict, y: Tensor) -> Recovery:
    """With `|h|_1 = |m|_1`, and the sign that agrees with t."""
    (h, m), (w, x) = problems.split(best.z / problems.lengths), problems.signals(best.z)
    h, m, w, x = h * units.h, m * units.m, w * units.w, x * units.x
    c = (m.abs().sum(-1, True) / h.abs().sum(-1, True)).sqrt()
    c = torch.where((c > 0) & c.isfinite(), c, 1)
    c = torch.where((w.sign() * problems.t).sum(-1, True) < 0, -c, c)
    c = c.masked_fill(best.doubt[:, None] == Doubt.NOT_FINITE.value, torch.nan)

    def shaped(value: Tensor) -> Tensor:
        value = value.reshape((*y.shape[:-1], *value.shape[1:]))
        return value.to(y.dtype) if value.is_floating_point() else value

    return Recovery(
        h=shaped(h * c),
        m=shaped(m / c),
        w=shaped(w * c),
        x=shaped(x / c),
        trusted=shaped(best.doubt == Doubt.NONE.value),
        error=shaped(best.error),
        noise=shaped(best.noise),
        outliers=shaped(best.outliers),
    )


def _warn(doubt: Tensor) -> None:
    codes = doubt.tolist()
    causes = [
        f"{codes.count(code)} of {len(codes)} problems are not trusted: {cause}"
        for code, cause in CAUSES.items()
        if code in codes
    ]
    if causes:
        warnings.warn(". ".join(causes), ConvergenceWarning, stacklevel=4)
