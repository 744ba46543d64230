"""Dense matrices: Cholesky factors."""

import torch
from torch import Tensor


class Cholesky:
    """Of (n, size, size) matrices, whose lower triangles are read."""

    def __init__(self, matrices: Tensor) -> None:
        self.lower, info = torch.linalg.cholesky_ex(matrices)
        self.failed = info != 0

    def solve(self, rhs: Tensor) -> Tensor:
        # Unlike torch.cholesky_solve, this does not copy the factor.
        half = torch.linalg.solve_triangular(self.lower, rhs.mT.to(self.lower.dtype), upper=False)
        return torch.linalg.solve_triangular(self.lower.mT, half, upper=True).mT.to(rhs.dtype)


class Concatenated:
    """A batch that was factorised a few matrices at a time."""

    def __init__(self, parts: list[Cholesky]) -> None:
        self.parts, self.failed = parts, torch.cat([part.failed for part in parts])

    def solve(self, rhs: Tensor) -> Tensor:
        pieces = rhs.split([len(part.failed) for part in self.parts])
        return torch.cat([part.solve(v) for part, v in zip(self.parts, pieces, strict=True)])


class Dense:
    """For a pattern that is small, or whose factor fills in anyway."""

    def __init__(self, rows: Tensor, columns: Tensor, size: int) -> None:
        self.places, self.size, self.floats = rows * size + columns, size, 2 * size**2

    def factorise(self, values: Tensor) -> Cholesky:
        matrices = values.new_zeros(len(values), self.size**2).index_add_(1, self.places, values)
        return Cholesky(matrices.view(-1, self.size, self.size))
