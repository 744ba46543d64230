"""Turn what a caller passes for B, C, P, y and t into what the iteration expects."""

from typing import Any

import torch
from torch import Tensor

from torchbh import checks
from torchbh.operators import Identity, Linear, Operator


def dictionaries(B: Any, C: Any, P: Any) -> tuple[Linear, Linear, Linear]:
    """Check that B, C and P fit together. P = None becomes the identity."""
    B, C = _linear("B", B), _linear("C", C)
    P = Identity(B.shape[-1]) if P is None else _linear("P", P)
    if B.shape[-2] != C.shape[-2]:
        raise ValueError(
            f"B and C must have one row for each measurement, but B has {B.shape[-2]} rows "
            f"and C has {C.shape[-2]}"
        )
    if P.shape[-1] != B.shape[-1]:
        raise ValueError(f"P must have as many columns as B, {B.shape[-1]}, got {P.shape[-1]}")
    checks.same_device(B=B, C=C, P=P)
    checks.broadcast("batch shapes", B=B.shape[:-2], C=C.shape[:-2], P=P.shape[:-2])
    return B, C, P


def measurements(y: Any, t: Any, B: Linear, C: Linear, P: Linear) -> tuple[Tensor, Tensor]:
    """y and t at the shape of the whole batch, in float32 or better. Reads no values."""
    y = checks.float_tensor("y", y, min_dims=1)
    t = torch.ones_like(y) if t is None else checks.real_tensor("t", t, min_dims=1)
    checks.same_device(y=y, t=t, B=B, C=C, P=P)
    L = B.shape[-2]
    for name, value in (("y", y), ("t", t)):
        if value.shape[-1] != L:
            raise ValueError(
                f"{name} must have shape (..., {L}), one entry for each row of B and C, "
                f"got {tuple(value.shape)}"
            )
    shapes = {"y": y.shape[:-1], "t": t.shape[:-1], "B": B.shape[:-2], "C": C.shape[:-2]}
    batch = checks.broadcast("batch shapes", **shapes, P=P.shape[:-2])
    dtype = torch.promote_types(y.dtype, torch.float32)
    return y.to(dtype).expand(*batch, L), t.to(dtype).expand(*batch, L)


def magnitude(y: Tensor) -> Tensor:
    """The mean of |y|, (..., 1), or 1 if it is zero. y -> c y scales the l1 solution by c^0.5."""
    mean = y.abs().mean(-1, keepdim=True)
    return torch.where(mean == 0, 1, mean)


def _linear(name: str, value: Any) -> Linear:
    if isinstance(value, Operator):
        return value
    matrix = checks.real_tensor(name, value, min_dims=2)
    if 0 in matrix.shape[-2:]:
        raise ValueError(f"{name} must have rows and columns, got shape {tuple(matrix.shape)}")
    if matrix.ndim == 2:  # a matrix that belongs to one problem fails only that problem
        checks.finite(name, matrix)
    return matrix if matrix.is_floating_point() else matrix.to(torch.get_default_dtype())
