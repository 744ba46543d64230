"""When work leaves a device for the host, and how it comes back."""

import dataclasses
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchbh.plumbing.devices import has_float64

# A launch costs the host about 8 microseconds whatever the card, and the tensor engine needs 6,000
# to 12,000 of them. One thread of the compiled engine does about this much `effort` in that time.
HOST_EFFORT = 1e9
Result = TypeVar("Result")


def effort(count: int, L: int, columns: int) -> int:
    """About the multiplications in one Newton step of a dense batch."""
    return count * L * columns * (columns + 100)


def is_better(device: torch.device, work: int) -> bool:
    """Whether the host would be done before a device's kernels are even queued."""
    return device.type != "cpu" and work <= HOST_EFFORT * torch.get_num_threads()


def is_needed(device: torch.device) -> bool:
    """MPS has no float64."""
    return not has_float64(device)


def fetched(value: Any) -> Any:
    """A tensor on the host, still joined to its gradient. Operators follow their input."""
    return value.cpu() if isinstance(value, Tensor) else value


def returned(result: Result, device: torch.device) -> Result:
    """A dataclass of tensors, or of tuples of them, on that device."""
    narrow = (
        {}
        if has_float64(device)
        else {torch.float64: torch.float32, torch.complex128: torch.complex64}
    )

    def moved(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(moved, value))
        return value.to(narrow.get(value.dtype, value.dtype)).to(device)

    held: Any = result
    return type(held)(**{v.name: moved(getattr(held, v.name)) for v in dataclasses.fields(held)})
