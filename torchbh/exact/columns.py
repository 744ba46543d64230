"""A map, or for each problem the few columns of it that are likely to be used."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.operators import Linear, adjoint, apply


class Columns(NamedTuple):
    """The `chosen` columns (n, k) of the dense matrix A; without a choice, the whole of any map.

    Products go through the whole of A: one large product beats n small ones.
    """

    A: Linear
    chosen: Tensor | None = None

    @property
    def width(self) -> int:
        return (self.A if self.chosen is None else self.chosen).shape[-1]

    @property
    def dense(self) -> bool:
        return isinstance(self.A, Tensor)

    def __call__(self, z: Tensor) -> Tensor:
        return apply(self.A, self.spread(z))

    def adjoint(self, u: Tensor) -> Tensor:
        return self.pick(adjoint(self.A, u))

    def pick(self, z: Tensor) -> Tensor:
        """The chosen entries of a full vector."""
        return z if self.chosen is None else z.expand(len(self.chosen), -1).gather(-1, self.chosen)

    def spread(self, z: Tensor) -> Tensor:
        """The full vector, with zeros elsewhere."""
        if self.chosen is None:
            return z
        return z.new_zeros(len(z), self.A.shape[-1]).scatter_(-1, self.chosen, z)

    def select(self, rows: Tensor | slice) -> "Columns":
        """For the problems with these indices."""
        A = self.A[rows] if isinstance(self.A, Tensor) and self.A.ndim == 3 else self.A
        return Columns(A, None if self.chosen is None else self.chosen[rows])

    def transposed(self, dtype: torch.dtype) -> Tensor:
        """The dense columns as rows: (n, k, L), or (k, L) if all problems share them."""
        assert isinstance(self.A, Tensor)
        rows, index = self.A.mT.to(dtype), self.chosen
        if index is None:
            return rows
        if rows.ndim == 3:
            index = index + rows.shape[1] * torch.arange(len(rows), device=index.device)[:, None]
        rows = rows.contiguous().flatten(0, -2)
        return rows.index_select(0, index.flatten()).unflatten(0, index.shape)
