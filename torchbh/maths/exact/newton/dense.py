"""Dense matrices: Cholesky factors."""

import torch
from torch import Tensor

from torchbh.maths.exact.newton.factor import Factor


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


class TwoBlocks:
    """The Cholesky factor of `[[A, F^T], [F, G]]`, which is never put together."""

    def __init__(self, A: Tensor, F: Tensor, G: Tensor) -> None:
        self.first = Cholesky(A)
        self.link = self.first.down(F.mT)
        self.second = Cholesky(G.baddbmm_(self.link.mT, self.link, alpha=-1))
        self.failed = self.first.failed | self.second.failed

    def solve(self, rhs: Tensor) -> Tensor:
        f, g = rhs.split_with_sizes(self.link.shape[1:], -1)
        half = self.first.down(f.mT).mT
        v = self.second.solve(g.baddbmm(half, self.link, alpha=-1))
        u = self.first.up(half.baddbmm(v, self.link.mT, alpha=-1).mT).mT
        return torch.cat([u, v], -1)


class Concatenated:
    """A batch that was factorised a few matrices at a time."""

    def __init__(self, parts: list[Factor]) -> None:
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
