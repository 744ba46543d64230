"""A flat batch with columns of unit length, so that nothing depends on how they were scaled."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torchbh.exact import maps
from torchbh.exact.blocks import Blocks
from torchbh.operators import Linear, SparseMatrix, adjoint, apply


class Dictionary(NamedTuple):
    A: Linear  # shared, or dense and (n, L, columns)
    squares: Linear  # of its entries

    def select(self, rows: Tensor) -> "Dictionary":
        return Dictionary(*(A[rows] for A in self)) if self.A.shape[:-2] else self  # type: ignore[index]

    def columns(self, index: Tensor) -> Tensor:
        """(n, k) -> (n, k, L)"""
        if not isinstance(self.A, Tensor):
            return self.A(F.one_hot(index, self.A.shape[1]).double())
        if self.A.ndim == 2:
            return self.A.T[index]
        return self.A.mT.take_along_dim(index[..., None], -2)

    def products(self, rows: Tensor) -> Tensor:
        """Of (n, k, L) with every column."""
        return rows @ self.A if isinstance(self.A, Tensor) else self.A.adjoint(rows)


class Problems(NamedTuple):
    """The unknowns are `z = (h, m)`."""

    B: Dictionary
    C: Dictionary
    y: Tensor  # with a mean magnitude of about 1
    t: Tensor
    counted: Tensor
    lengths: Tensor  # what the columns were divided by: z over these is in the caller's proportions
    eps: float  # the precision of the caller's data

    @property
    def K(self) -> int:
        return self.B.A.shape[-1]

    @property
    def informative(self) -> Tensor:
        """Where y is not zero. Zeros are fitted by many a wrong pair, so they prove little."""
        return self.y.abs() > 100 * self.eps * self.y.abs().mean(-1, keepdim=True)

    def select(self, rows: Tensor) -> "Problems":
        y, t, counted, lengths = (v[rows] for v in (self.y, self.t, self.counted, self.lengths))
        return Problems(self.B.select(rows), self.C.select(rows), y, t, counted, lengths, self.eps)

    def split(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return z[:, : self.K], z[:, self.K :]

    def signals(self, z: Tensor) -> tuple[Tensor, Tensor]:
        h, m = self.split(z)
        return apply(self.B.A, h), apply(self.C.A, m)

    def energies(self, on_B: Tensor, on_C: Tensor) -> Tensor:
        """Each column's squared length, with these weights on its rows."""
        return torch.cat([adjoint(self.B.squares, on_B), adjoint(self.C.squares, on_C)], -1)


def with_unit_columns(name: str, A: Linear, lengths: Tensor) -> tuple[Dictionary, Tensor]:
    """And what they were divided by."""
    if maps.is_opaque(A):
        raise ValueError(
            f"recover needs the entries of {name}, which is too large to write out; "
            "give it as_sparse(), or use solve"
        )
    lengths = torch.where(lengths > 0, lengths, 1)
    return divided(A, lengths), lengths


def divided(A: Linear, lengths: Tensor) -> Dictionary:
    if isinstance(A, Tensor):
        A = A / lengths.unsqueeze(-2)
        return Dictionary(A, A * A)
    if isinstance(A, Blocks):
        blocks = A.matrices / A.split(lengths, 1).clamp(min=1e-300).unsqueeze(-2)
        return Dictionary(A.holding(blocks), A.holding(blocks * blocks))
    held = maps.entries(A, lengths)
    values = held.values / lengths[held.columns]
    return Dictionary(
        *(SparseMatrix(held.rows, held.columns, v, held.shape) for v in (values, values**2))
    )
