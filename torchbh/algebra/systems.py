"""Positive definite systems, solved with no wait for the device."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbh.algebra.vectors import inner


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, with no wait for the device. Where there is none it is NaN throughout."""
    lower, info = torch.linalg.cholesky_ex(matrix)
    return torch.where(info[..., None, None] == 0, lower, torch.nan)


def conjugate_gradients(matrix: Callable[[Tensor], Tensor], rhs: Tensor, steps: int) -> Tensor:
    """A fixed number of steps, so that nothing waits on a value."""
    floor = torch.finfo(rhs.dtype).eps ** 2
    scale = rhs.detach().abs().amax(-1, keepdim=True).clamp(min=torch.finfo(rhs.dtype).tiny ** 0.5)
    z, residual = torch.zeros_like(rhs), rhs / scale
    direction, energy = residual, inner(residual, residual)
    for _ in range(steps):
        image = matrix(direction)
        curvature = inner(direction, image)
        unsolved = (energy > floor) & (curvature > 0)
        length = unsolved * energy / torch.where(unsolved, curvature, 1)
        z, residual = z + length * direction, residual - length * image
        previous, energy = energy, inner(residual, residual)
        direction = residual + energy / previous.clamp(min=floor) * direction
    return z * scale
