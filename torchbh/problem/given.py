"""Check what `recover` is given, and make `Problems` of it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbh.operators import Linear, Operator
from torchbh.operators.matrices import tensor
from torchbh.plumbing import checks, host
from torchbh.plumbing.devices import double
from torchbh.problem import checking, inputs
from torchbh.problem.pairs import Problems
from torchbh.problem.snapshots import cut

CLIPPED = 3  # equal values at an end of y's range, among values that otherwise all differ
GRAIN = 2.0  # the residual that rounding to half precision leaves, in units of its last place


class Given(NamedTuple):
    problems: Problems
    finite: Tensor
    y: Tensor  # in the caller's units, with the whole batch's shape
    home: torch.device  # where the caller's tensors are; the work may be on the host


def checked(y: Any, B: Any, C: Any, t: Any, mask: Any, weights: Any, priors: Any) -> Given:
    maps = inputs.dictionaries(B, C, None, y)
    of_h, of_m = checking.separable(checking.checked(priors, "l1", maps), "recover")
    if isinstance(t, str):
        checks.choice("t, as a word,", t, ["unknown"])
    given = tensor("y", y, None)
    y, signs = inputs.measurements(y, None if isinstance(t, str) else t, mask, maps, torch.float64)
    if _gives_complex(maps, y):
        y = y.to(torch.promote_types(y.dtype, torch.complex64))
    known = not (isinstance(t, str) or (t is None and y.is_complex()))
    if known and t is not None and not y.is_complex():  # noise may put a value where t is 0
        boolean = t.dtype in (torch.bool, bool)
        checks.signs(y * boolean, signs, boolean=boolean)
    home, columns = y.device, maps[0].shape[-1] + maps[1].shape[-1]
    weights, mask = tensor("weights", weights, home), tensor("mask", mask, home)
    checks.same_device(y=y, weights=weights)
    if host.is_needed(home) or host.is_better(
        home, host.effort(y[..., 0].numel(), y.shape[-1], columns)
    ):
        y, signs, mask, weights, B, C = map(host.fetched, (y, signs, mask, weights, *maps[:2]))
        maps = B, C, maps[2]
    weights = _weights(weights, mask, y)
    y = y.expand_as(weights)

    dtype, L = double(y.dtype), y.shape[-1]
    dictionaries = cut(*maps[:2], y.to(dtype))
    weights = weights.reshape(-1, L)
    flat, signs = (
        torch.where(weights > 0, v.expand_as(y).reshape(-1, L).to(dtype), 0) for v in (y, signs)
    )
    finite = flat.isfinite().all(-1) & signs.isfinite().all(-1)
    for A in dictionaries:
        finite = finite & A.matrices.isfinite().flatten(1).all(-1)
    B, C = (A.holding(_finite(A.matrices)) for A in dictionaries)
    flat, signs = (torch.where(finite[:, None], v, 0) for v in (flat, signs.detach()))

    clipped = _clipped(flat.detach(), weights > 0)
    held = [
        given,
        *inputs.stored(*maps).values(),
        *(v for A in maps[:2] if not isinstance(A, Tensor) for v in A.buffers()),
    ]
    problems = Problems.of(
        B,
        C,
        flat * ~clipped,
        signs.sgn() * ~clipped if known else None,
        weights * ~clipped,
        clipped,
        (of_h, of_m),
        *_precision(held, flat.detach()),
    )
    if priors is None and problems.snapshots > 1 and problems.B.is_diagonal:
        # One gain for each sensor is never sparse.
        problems = problems._replace(of_h=problems.of_h._replace(dense=True))
    return Given(problems, finite, y, home)


def _finite(A: Tensor) -> Tensor:
    return A if len(A) == 1 else torch.where(A.isfinite(), A, 0)


def _gives_complex(maps: tuple[Linear, Linear, Linear], y: Tensor) -> bool:
    """Only its result tells whether an operator of the caller's own is complex."""
    own = (
        A
        for A in maps[:2]
        if isinstance(A, Operator) and not type(A).__module__.startswith("torchbh.")
    )
    return not y.is_complex() and any(A(y.new_zeros(1, A.shape[1])).is_complex() for A in own)


def _weights(weights: Any, mask: Any, y: Tensor) -> Tensor:
    """In float64, at the whole batch's shape, and zero where y does not count."""
    counted = torch.ones_like(y, dtype=torch.bool)
    counted = counted if mask is None else counted & mask
    if weights is None:
        return counted.double()
    weights = checks.real_tensor("weights", weights, min_dims=1)
    if weights.shape[-1] != y.shape[-1]:
        raise ValueError(
            f"weights must have shape (..., {y.shape[-1]}), one for each measurement, got "
            f"{tuple(weights.shape)}"
        )
    checks.broadcast("batch shapes", y=y.shape[:-1], weights=weights.shape[:-1])
    weights = torch.where(counted, weights.double(), 0)
    if not (weights.isfinite() & (weights >= 0)).all():
        raise ValueError("weights must be finite and not negative; 0 leaves a measurement out")
    return weights


def _clipped(y: Tensor, counted: Tensor) -> Tensor:
    """Where a sensor has saturated: a pile of equal values at an end of the range, far higher
    than any pile inside it. Those say only that y is large, and they mislead a fit."""
    if y.is_complex():
        return torch.zeros_like(counted)
    ends = torch.stack([y == y.amax(-1, True), y == y.amin(-1, True)]) & counted & (y != 0)
    inner = torch.where(ends.any(0) | (y == 0), torch.nan, y).sort().values
    places = torch.arange(y.shape[-1], device=y.device)
    opens = torch.where(inner != inner.roll(1, -1), places, 0).cummax(-1).values
    highest = (places - opens + 1).amax(-1, keepdim=True)
    piles, others = ends.sum(-1, keepdim=True), (~inner.isnan()).sum(-1, keepdim=True)
    return (ends & (piles >= CLIPPED * highest) & (piles.sum(0) < others)).any(0)


def _precision(held: list[Tensor], y: Tensor) -> tuple[float, float]:
    """The precision to which a fit can be exact, and the residual that coarser rounding explains.

    Data that were cast up still show the precision that they had, unless they are so simple that
    every precision holds them.
    """

    def fits(values: Tensor, dtype: torch.dtype) -> bool:
        parts = (values.real, values.imag) if values.is_complex() else (values,)
        return all(bool((v.to(dtype) == v).all()) for v in parts)

    def is_cast(values: Tensor) -> bool:
        whole = values.real.frac().count_nonzero() == 0
        return fits(values, torch.float32) and not (whole or fits(values, torch.float16))

    inexact = [v.detach() for v in held if v.is_floating_point() or v.is_complex()]
    eps, single = (
        max(torch.finfo(v.dtype).eps for v in (*inexact, y)),
        torch.finfo(torch.float32).eps,
    )
    if eps < single and any(map(is_cast, (y, *inexact))):
        eps = single
    return min(eps, single), GRAIN * eps
