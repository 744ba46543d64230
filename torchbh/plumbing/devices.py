"""What differs between devices."""

import contextlib

import psutil
import torch
from torch import Tensor


def has_float64(device: torch.device) -> bool:
    """MPS has not."""
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (RuntimeError, TypeError):
        return False
    return True


def free_memory(device: torch.device) -> int:
    """In bytes. Any device but CUDA is taken to share the host's."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    return psutil.virtual_memory().available


def no_autocast(like: Tensor) -> contextlib.AbstractContextManager[object]:
    """ADMM needs at least float32, whatever the caller has asked of autocast."""
    if like.device.type not in ("cpu", "cuda", "mps", "xpu"):
        return contextlib.nullcontext()
    return torch.autocast(like.device.type, enabled=False)
