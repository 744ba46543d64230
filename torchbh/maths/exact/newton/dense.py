"""Dense matrices: Cholesky factors."""

import torch
from torch import Tensor


class Cholesky:
    """Of (n, size, size) matrices, whose lower triangles are read."""

    def __init__(self, matrices: Tensor) -> None:
        # On a CPU, clearing the unused half of an upper factor is several times quicker.
        upper, info = torch.linalg.cholesky_ex(matrices.mT, upper=True)
        self.lower, self.failed = upper.mT, info != 0

    def solve(self, rhs: Tensor) -> Tensor:
        # Unlike torch.cholesky_solve, this does not copy the factor.
        return self.up(self.down(rhs.mT.to(self.lower.dtype))).mT.to(rhs.dtype)

    def down(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.lower, columns, upper=False)

    def up(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.lower.mT, columns, upper=True)


class Dense:
    """For a pattern that is small, or whose factor fills in anyway."""

    def __init__(self, rows: Tensor, columns: Tensor, size: int) -> None:
        self.places, self.size, self.floats = rows * size + columns, size, 2 * size**2

    def factorise(self, values: Tensor) -> Cholesky:
        matrices = values.new_zeros(len(values), self.size**2).index_add_(1, self.places, values)
        return Cholesky(matrices.view(-1, self.size, self.size))
