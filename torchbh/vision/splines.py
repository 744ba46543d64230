"""Smooth functions of two or three coordinates, as sums of products of cubic B-splines."""

import functools
import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchbh.algebra.systems import cholesky
from torchbh.plumbing.devices import has_float64


def fitting_dtype(device: torch.device) -> torch.dtype:
    """For normal equations, which TF32's rounding of float32 products would leave indefinite."""
    return torch.float64 if has_float64(device) else torch.float32


def fitted(matrix: Tensor, target: Tensor) -> Tensor:
    """The solution of normal equations, for each column of `target`; NaN if they have none."""
    lower = cholesky(matrix)  # and no `cholesky_solve`, which MPS lacks in torch 2.9
    halfway = torch.linalg.solve_triangular(lower, target, upper=False)
    return torch.linalg.solve_triangular(lower.mT, halfway, upper=True)


def basis(size: int, count: int, like: Tensor) -> Tensor:
    """(size, count): `count` splines that add up to 1, at the centres of `size` pixels."""
    pixel, knot = (torch.arange(n, dtype=like.dtype, device=like.device) for n in (size, count))
    apart = ((pixel[:, None] + 0.5) * ((count - 3) / size) - (knot - 1)).abs()
    return ((2 - apart).clamp(min=0) ** 3 - 4 * (1 - apart).clamp(min=0) ** 3) / 6


def along_axes(values: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiply each of the last axes by its own matrix."""
    for matrix in matrices:
        values = values.movedim(-len(matrices), -1) @ matrix.T
    return values


def gram(weights: Tensor, bases: Sequence[Tensor]) -> Tensor:
    """`A.T @ diag(weights) @ A`, where A is the Kronecker product of the bases."""
    counts, dims = [v.shape[1] for v in bases], len(bases)
    pairs = along_axes(weights, [(v[:, :, None] * v[:, None]).flatten(1).T for v in bases])
    pairs = pairs.reshape(-1, *(n for n in counts for _ in range(2)))
    rows = pairs.permute(0, *range(1, 2 * dims, 2), *range(2, 2 * dims + 1, 2))
    return rows.reshape(*weights.shape[:-dims], math.prod(counts), math.prod(counts))


def roughness(count: int, dims: int, order: int, like: Tensor) -> Tensor:
    """The quadratic form that sums the squares of all the coefficients' differences of an order."""
    eye = torch.eye(count, dtype=like.dtype, device=like.device)
    squares = [(step := eye.diff(n=n, dim=0)).T @ step for n in range(order + 1)]
    terms = (
        functools.reduce(torch.kron, [squares[axes.count(axis)] for axis in range(dims)])
        for axes in itertools.product(range(dims), repeat=order)
    )
    return functools.reduce(torch.add, terms)
