"""Argument checks. Only `finite` and `signs` read tensor values; the rest are safe in a layer."""

import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor


def real_tensor(name: str, value: Any, *, min_dims: int = 0) -> Tensor:
    if dense_tensor(name, value, min_dims=min_dims).is_complex():
        raise TypeError(f"{name} must be real, got {value.dtype}")
    return value


def dense_tensor(name: str, value: Any, *, min_dims: int = 0) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}")
    if value.layout != torch.strided:
        raise TypeError(f"{name} must be a dense tensor; call {name}.to_dense()")
    if value.ndim < min_dims:
        raise ValueError(
            f"{name} must have at least {min_dims} dimension(s), got shape {tuple(value.shape)}"
        )
    return value


def float_tensor(name: str, value: Any, *, min_dims: int = 0) -> Tensor:
    tensor = real_tensor(name, value, min_dims=min_dims)
    if not tensor.is_floating_point():
        raise TypeError(f"{name} must be floating point, got {tensor.dtype}; call {name}.float()")
    return tensor


def same_device(**tensors: Any) -> None:
    devices = {name: v.device for name, v in tensors.items() if isinstance(v, Tensor)}
    if len(set(devices.values())) > 1:
        found = ", ".join(f"{name} on {device}" for name, device in devices.items())
        raise ValueError(f"expected tensors on one device, got {found}")


def broadcast(what: str, **shapes: Sequence[int]) -> torch.Size:
    """The shape that all of `shapes` broadcast to."""
    dims = max(len(shape) for shape in shapes.values())
    result = [1] * dims
    for shape in shapes.values():
        for axis, size in enumerate(shape, dims - len(shape)):
            if result[axis] == 1:
                result[axis] = size
            elif size not in (1, result[axis]):
                found = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
                raise ValueError(f"{what} must broadcast together, got {found}")
    return torch.Size(result)


def positive(name: str, value: Any) -> float:
    if isinstance(value, Tensor) and value.numel() == 1 and not value.requires_grad:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a positive number, got {type(value).__name__}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}")
    return float(value)


def count(name: str, value: Any, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {type(value).__name__}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def sides(name: str, value: Any, lengths: Collection[int]) -> tuple[int, ...]:
    """A shape with one of these numbers of axes. A number stands for one axis."""
    given = tuple(value) if isinstance(value, tuple | list) else (value,)
    if len(given) not in lengths:
        raise ValueError(f"{name} must have {' or '.join(map(str, lengths))} sides, got {value}")
    return tuple(count(name, side) for side in given)


def choice(name: str, value: Any, options: Collection[str]) -> None:
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")


def finite(name: str, value: Tensor) -> None:
    # A sum is the quicker test, though it may overflow.
    if not (value.is_meta or math.isfinite(value.detach().sum().abs()) or value.isfinite().all()):
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")


def signs(y: Tensor, t: Tensor, *, boolean: bool = False) -> None:
    """Non-finite entries pass: they fail their own problem, not the batch."""
    if ((size := t.abs()) == 1).all():
        return
    wrong = t.isfinite() & (size != 1) & (size != 0)
    if wrong.any():
        raise ValueError(f"t must hold only the signs -1, 0 and 1, got {t[wrong][0].item():g}")
    if ((t == 0) & (y != 0) & y.isfinite()).any():
        if boolean:
            raise ValueError("t is boolean, but must hold the signs -1 and 1; pass 2 * t - 1")
        raise ValueError("t is 0 where y is not: w = 0 cannot give a non-zero product")
