"""Along the last axis, real or complex."""

import torch
from torch import Tensor


def squares(values: Tensor) -> Tensor:
    """`|values|^2`"""
    return values.real.square() + values.imag.square() if values.is_complex() else values.square()


def inner(u: Tensor, v: Tensor) -> Tensor:
    """The real inner product along the last axis, (..., 1)."""
    return (u.conj() * v).real.sum(-1, keepdim=True)


def probe(size: int, count: int, like: Tensor) -> Tensor:
    """(count, size) values as good as noise, which leave the random generator alone."""
    index = torch.arange(1, count * size + 1, device=like.device)
    for _ in range(2):
        index = (index * index + 12345 * index) % 1_000_003
    return (index.to(like.dtype) / 500_000 - 1.0000013).view(count, size)
