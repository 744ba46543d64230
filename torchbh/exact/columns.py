"""Working sets: the few columns of a dictionary that a problem is likely to use."""

import torch
from torch import Tensor

from torchbh.exact.problem import Point, Problem
from torchbh.operators import Operator, adjoint, apply


class Columns(Operator):
    """For each problem, the columns `index` (n, k) of the dense matrix A.

    Products go through the whole of A: one large product beats n small ones.
    """

    def __init__(self, A: Tensor, index: Tensor) -> None:
        super().__init__(A.shape[-2], index.shape[-1])
        self.A, self.index = A, index

    def forward(self, z: Tensor) -> Tensor:
        return apply(self.A, self.spread(z))

    def adjoint(self, u: Tensor) -> Tensor:
        return self.pick(adjoint(self.A, u))

    def pick(self, z: Tensor) -> Tensor:
        """The chosen entries of a full vector."""
        return z.gather(-1, self.index)

    def spread(self, z: Tensor) -> Tensor:
        """The full vector, with zeros elsewhere."""
        return z.new_zeros(len(z), self.A.shape[-1]).scatter_(-1, self.index, z)

    def select(self, rows: Tensor | slice) -> "Columns":
        return Columns(self.A[rows] if self.A.ndim == 3 else self.A, self.index[rows])

    def transposed(self, dtype: torch.dtype) -> Tensor:
        """A new (n, k, L) tensor that holds the columns as rows."""
        rows = self.A.mT.to(dtype).contiguous()
        index = self.index
        if rows.ndim == 3:
            index = index + rows.shape[1] * torch.arange(len(rows), device=index.device)[:, None]
        return rows.flatten(0, -2).index_select(0, index.flatten()).unflatten(0, index.shape)


def working_set(problem: Problem, point: Point, size: int) -> tuple[Columns, Columns]:
    """Up to `size` columns of B and of C: those in use, then those that the duals pull hardest.

    Only the l1 norm of a vector itself leaves columns out.
    """

    def choose(A: object, z: Tensor, pull: Tensor, sparse: bool) -> Columns:
        assert isinstance(A, Tensor)
        if not sparse or size >= z.shape[-1]:
            return Columns(A, torch.arange(z.shape[-1], device=z.device).expand_as(z))
        return Columns(A, (z.abs() + pull.abs()).topk(size, sorted=False).indices)

    pull_h, pull_m = problem.pulls(point.a, point.b)
    return (
        choose(problem.B, point.h, pull_h, problem.sparse_h),
        choose(problem.C, point.m, pull_m, problem.norm == "l1"),
    )
