"""Batched Cholesky factors of matrices that may be singular to rounding."""

import torch
from torch import Tensor


def cholesky(matrix: Tensor) -> Tensor:
    """The factor of a semidefinite batch, whose diagonal is raised in place until it has one."""
    eps, diagonal = torch.finfo(matrix.dtype).eps, matrix.diagonal(dim1=-2, dim2=-1)
    diagonal.mul_(1 + 4 * eps).add_(1e-30)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    for damping in (1e2, 1e4, 1e7):
        rows = failed.nonzero()[:, 0]
        if len(rows) == 0:
            break
        diagonal[rows] = diagonal[rows] * (1 + damping * eps) + eps * diagonal[rows].amin(-1, True)
        factor[rows], failed[rows] = torch.linalg.cholesky_ex(matrix[rows])
    return factor


def cholesky_solve(factor: Tensor, rhs: Tensor) -> Tensor:
    """Unlike `torch.cholesky_solve`, this does not copy the factor."""
    half = torch.linalg.solve_triangular(factor, rhs.to(factor.dtype).unsqueeze(-1), upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True).squeeze(-1).to(rhs.dtype)
