"""Along the last axis, real or complex."""

import operator
from collections.abc import Callable

import torch
from torch import Tensor


def squares(values: Tensor) -> Tensor:
    """`|values|^2`"""
    return values.real.square() + values.imag.square() if values.is_complex() else values.square()


def inner(u: Tensor, v: Tensor) -> Tensor:
    """The real inner product along the last axis, (..., 1)."""
    return (u.conj() * v).real.sum(-1, keepdim=True)


def needs_real_parts(values: Tensor) -> bool:
    """MPS solves no complex triangle, and in torch 2.9 its batched products ignore a `conj`."""
    return values.is_complex() and values.device.type not in ("cpu", "cuda")


def times(a: Tensor, b: Tensor, multiply: Callable[..., Tensor] = operator.matmul) -> Tensor:
    """`a @ b`, or another such product, on any device."""
    if not needs_real_parts(b):
        return multiply(a, b)
    real = multiply(a.real, b.real) - multiply(a.imag, b.imag)
    return torch.complex(real, multiply(a.real, b.imag) + multiply(a.imag, b.real))


def probe(size: int, count: int, like: Tensor) -> Tensor:
    """(count, size) values as good as noise, which leave the random generator alone."""
    index = torch.arange(1, count * size + 1, device=like.device)
    for _ in range(2):
        index = (index * index + 12345 * index) % 1_000_003
    return (index.to(like.dtype) / 500_000 - 1.0000013).view(count, size)


def product_error(h: Tensor, m: Tensor, true_h: Tensor, true_m: Tensor) -> Tensor:
    """The relative Frobenius error of `h m^T`."""
    # Splitting h along and across the true h avoids both the outer product and cancellation.
    norm = torch.linalg.vector_norm
    along = (h * true_h.conj()).sum(-1, keepdim=True) / true_h.abs().square().sum(-1, keepdim=True)
    across = norm(h - along * true_h, dim=-1) * norm(m, dim=-1) / norm(true_h, dim=-1)
    parts = torch.stack([norm(along * m - true_m, dim=-1), across], -1)
    return norm(parts, dim=-1) / norm(true_m, dim=-1)


def ranks(values: Tensor) -> Tensor:
    """0 for the largest."""
    order = values.argsort(-1, descending=True)
    places = torch.arange(values.shape[-1], device=values.device).expand_as(order)
    return torch.empty_like(order).scatter_(-1, order, places)
