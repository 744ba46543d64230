"""Turn what a caller passes for B, C, P, y, t and the mask into what the iteration expects."""

from typing import Any

import torch
from torch import Tensor

from torchbh.operators import Identity, Linear, SparseMatrix, holds_complex
from torchbh.operators.matrices import Array, floating, linear, tensor
from torchbh.plumbing import checks
from torchbh.plumbing.devices import has_float64


def dictionaries(B: Any, C: Any, P: Any, *beside: Any) -> tuple[Linear, Linear, Linear]:
    """Check that B, C and P fit together. P = None becomes the identity.

    NumPy and SciPy matrices go to the device of the tensors among these and `beside`.
    """
    device = next((v.device for v in (*beside, B, C, P) if isinstance(v, Tensor)), None)
    B, C = linear("B", B, device), linear("C", C, device)
    P = Identity(B.shape[-1]) if P is None else linear("P", P, device)
    if B.shape[-2] != C.shape[-2]:
        raise ValueError(
            f"B and C must have one row for each measurement, but B has {B.shape[-2]} rows "
            f"and C has {C.shape[-2]}"
        )
    if P.shape[-1] != B.shape[-1]:
        raise ValueError(f"P must have as many columns as B, {B.shape[-1]}, got {P.shape[-1]}")
    checks.same_device(**stored(B, C, P))
    checks.broadcast("batch shapes", B=B.shape[:-2], C=C.shape[:-2], P=P.shape[:-2])
    return B, C, P


def instrument(
    operator: Any, noise: Any, maps: tuple[Linear, Linear, Linear]
) -> tuple[Linear | None, Tensor | float | None]:
    """Check that the operator fits the dictionaries, and the noise both."""
    matrices, L = stored(*maps), maps[0].shape[-2]
    device = next((v.device for v in matrices.values()), None)
    A = None if operator is None else linear("operator", operator, device)
    if A is not None and A.shape[-1] != L:
        raise ValueError(
            f"operator must have a column for each of the {L} rows of B and C, got shape "
            f"{tuple(A.shape)}"
        )
    noise = tensor("noise", noise, device)
    checks.same_device(operator=A, **matrices)
    if not isinstance(noise, Tensor):
        return A, None if noise is None else checks.positive("noise", noise)
    rows = L if A is None else A.shape[-2]
    if checks.real_tensor("noise", noise).shape[-1:] not in ((), (1,), (rows,)):
        raise ValueError(
            f"noise must be one number, or have one for each of the {rows} entries of y, got "
            f"shape {tuple(noise.shape)}"
        )
    if not (noise.is_meta or ((noise > 0) & noise.isfinite()).all()):
        raise ValueError("noise must be positive and finite; use mask for entries that are lost")
    return A, floating(noise).to(device)


def measurements(
    y: Any,
    t: Any,
    mask: Any,
    maps: tuple[Linear, Linear, Linear],
    integers_as: torch.dtype,
    operator: Linear | None = None,
    noise: Tensor | float | None = None,
) -> tuple[Tensor, Tensor]:
    """y and t at the shape of the whole batch, in float32 or better. Reads no values.

    A measurement that is masked out becomes y = t = 0, which constrains nothing. If t or a
    map is complex, so is y. With an operator or noise, t is that of the product, and is not masked.
    """
    more = {"operator": operator, "noise": noise}
    matrices = stored(*maps) | {k: v for k, v in more.items() if isinstance(v, Tensor)}
    device = next((v.device for v in (y, *matrices.values()) if isinstance(v, Tensor)), None)
    given = {
        name: checks.dense_tensor(name, tensor(name, value, device), min_dims=1)
        for name, value in (("y", y), ("t", t), ("mask", mask))
        if value is not None or name == "y"
    }
    checks.same_device(**given, **matrices)
    L = maps[0].shape[-2]
    for name, value in given.items():
        rows, owner = L, "B and C"
        if operator is not None and name != "t":
            rows, owner = operator.shape[-2], "the operator"
        if value.shape[-1] != rows:
            raise ValueError(
                f"{name} must have shape (..., {rows}), one entry for each row of {owner}, "
                f"got {tuple(value.shape)}"
            )
    shapes = {name: value.shape[:-1] for name, value in given.items()}
    shapes |= {name: A.shape[: -1 if name == "noise" else -2] for name, A in matrices.items()}
    batch = checks.broadcast("batch shapes", **shapes)

    y = given["y"]
    if not (y.is_floating_point() or has_float64(y.device)):
        integers_as = torch.float32
    inexact = y.is_floating_point() or y.is_complex()
    every = maps if operator is None else (*maps, operator)
    is_complex = any(holds_complex(A) for A in every) or given.get("t", y).is_complex()
    least = torch.complex64 if is_complex else torch.float32
    y = y.to(torch.promote_types(y.dtype if inexact else integers_as, least))
    t = given["t"].to(y.dtype) if "t" in given else y.new_ones(*batch, L)
    if "mask" in given:
        if given["mask"].dtype != torch.bool:
            raise TypeError(f"mask must be boolean, True where y counts, got {given['mask'].dtype}")
        y = torch.where(given["mask"], y, 0)
        t = torch.where(given["mask"], t, 0) if operator is None and noise is None else t
    return y.expand(*batch, -1), t.expand(*batch, L)


def magnitude(y: Tensor, mask: Array | None = None) -> Tensor:
    """The mean of |y|, (..., 1), or 1 if it is zero. y -> c y scales the l1 solution by c^0.5."""
    mean = y.abs().mean(-1, keepdim=True)
    if mask is not None:
        counted = tensor("mask", mask, y.device).to(mean.dtype).mean(-1, keepdim=True)
        mean = mean / counted.clamp(min=1e-30)
    return torch.where(mean == 0, 1, mean)


def stored(B: Linear, C: Linear, P: Linear) -> dict[str, Tensor]:
    """The entries of those that are matrices, dense or sparse."""
    held = {"B": B, "C": C, "P": P}
    entries = {name: A.values if isinstance(A, SparseMatrix) else A for name, A in held.items()}
    return {name: A for name, A in entries.items() if isinstance(A, Tensor)}
