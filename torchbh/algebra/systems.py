"""Positive definite systems, solved with no wait for the device."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbh.algebra.vectors import inner, needs_real_parts


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, with no wait for the device. Where there is none it is NaN throughout."""
    lower, info = torch.linalg.cholesky_ex(matrix)
    return torch.where(info[..., None, None] == 0, lower, torch.nan)


def solve_definite(matrix: Tensor, rows: Tensor) -> Tensor:
    """`matrix^-1` on each of the rows, (..., k, n)."""
    if needs_real_parts(matrix):
        real, imag = matrix.real, matrix.imag
        doubled = torch.cat([torch.cat([real, -imag], -1), torch.cat([imag, real], -1)], -2)
        parts = solve_definite(doubled, torch.cat([rows.real, rows.imag], -1))
        return torch.complex(*parts.chunk(2, -1))
    lower = cholesky(matrix)
    half = torch.linalg.solve_triangular(lower.mT, rows, upper=True, left=False)
    return torch.linalg.solve_triangular(lower.conj(), half, upper=False, left=False)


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
