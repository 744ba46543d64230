"""Some of the problems of a batch."""

from typing import Any, TypeVar

from torch import Tensor

Rows = TypeVar("Rows", bound=tuple[Any, ...])


def take(batch: Rows, rows: Tensor | slice) -> Rows:
    """The given problems of a named tuple of tensors, or of such tuples."""
    return type(batch)(*(v[rows] if isinstance(v, Tensor) else take(v, rows) for v in batch))


def put(batch: Rows, rows: Tensor, values: Rows) -> None:
    """The reverse of `take`, in place."""
    for part, value in zip(batch, values, strict=True):
        if isinstance(part, Tensor):
            part[rows] = value
        else:
            put(part, rows, value)
