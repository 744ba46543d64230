"""What differs between devices."""

import contextlib
import functools
import itertools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from torchbh.plumbing import memory
from torchbh.plumbing.errors import describe

HOST_CHUNK = 2**29  # bytes
LITTLE = 2**24  # bytes, for which asking the system takes longer than the work
Method = TypeVar("Method", bound=Callable[..., Any])


def named_device(name: str) -> torch.device:
    """The named device, once it is known to work. Under torchrun, "cuda" is the rank's own GPU."""
    try:
        if name == "cuda" and torch.cuda.device_count():
            name = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % torch.cuda.device_count()}"
        torch.zeros(1, device=name).cpu()
    except (AssertionError, ImportError, RuntimeError) as error:
        raise ValueError(f"--device {name} is not available: {describe(error)[:120]}") from error
    return torch.device(name)


def has_float64(device: torch.device) -> bool:
    """MPS has not."""
    if torch.compiler.is_compiling():  # where a tensor that cannot be made ends the trace
        return device.type != "mps"
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (RuntimeError, TypeError):
        return False
    return True


def double(dtype: torch.dtype) -> torch.dtype:
    """float64, or complex128."""
    return torch.promote_types(dtype, torch.float64)


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """As `dtype.to_real()`, which Dynamo cannot trace."""
    return {torch.complex64: torch.float32, torch.complex128: torch.float64}.get(dtype, dtype)


def free_memory(device: torch.device) -> int:
    """In bytes. Any device but CUDA is taken to share the host's."""
    if device.type == "cuda":  # what torch has cached is ours to use
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return memory.available()


def chunk_bytes(device: torch.device) -> int:
    """For the problems that are worked on together. A GPU wants as many as it can hold, since
    each launch costs the same. A CPU gains nothing once its caches are full."""
    share = free_memory(device) // 2
    return min(share, HOST_CHUNK) if device.type == "cpu" else share


def require_memory(needed: int, device: torch.device, who: str, remedy: str) -> None:
    """Refuse before anything is allocated."""
    if needed > LITTLE and needed > (free := free_memory(device)):
        raise ValueError(
            f"{who} needs about {needed / 1e9:.3g} GB of memory, and {free / 1e9:.3g} GB are "
            f"free; {remedy}"
        )


def no_autocast(like: Tensor) -> contextlib.AbstractContextManager[object]:
    """ADMM needs at least float32, whatever the caller has asked of autocast."""
    if like.device.type not in ("cpu", "cuda", "mps", "xpu"):
        return contextlib.nullcontext()
    return torch.autocast(like.device.type, enabled=False)


def keeping_complex(fn: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """For a module's `_apply`, where `.to(torch.float64)` would drop an imaginary part."""

    def convert(value: Tensor) -> Tensor:
        if not value.is_complex():
            return fn(value)
        like = fn(value.real.new_empty(0))
        if value.is_meta and not like.is_meta:
            return fn(value)
        return value.to(like.device, torch.promote_types(like.dtype, torch.complex64))

    return convert


def device_of(module: nn.Module) -> torch.device:
    return next(itertools.chain(module.parameters(), module.buffers())).device


def real_device(device: torch.device) -> torch.device:
    """Where values go that no `state_dict` will bring later: the meta device would lose them."""
    return torch.device("cpu") if device.type == "meta" else device


def keep_buffer(module: nn.Module, name: str, value: Tensor | None) -> None:
    """Set a derived buffer, at its old address if it fits there, as a CUDA graph needs."""
    old = getattr(module, name, None)
    if old is None or value is None or _layout(old) != _layout(value) or old.is_meta:
        module.register_buffer(name, value, persistent=False)
    elif not torch.equal(old, value):  # a needless write would spoil a pending backward pass
        old.copy_(value)


def _layout(value: Tensor) -> tuple[object, ...]:
    return value.shape, value.dtype, value.device, value.is_inference()


def like_forward(method: Method) -> Method:
    """FSDP2 gathers a module's parameters only for the methods that it is told of."""

    @functools.wraps(method)
    def call(self: nn.Module, *arguments: Any, **options: Any) -> Any:
        if hasattr(self, "unshard") and method.__name__ not in vars(self):
            from torch.distributed.fsdp import register_fsdp_forward_method

            register_fsdp_forward_method(self, method.__name__)
            if method.__name__ in vars(self):
                return getattr(self, method.__name__)(*arguments, **options)
        return method(self, *arguments, **options)

    return cast("Method", call)
