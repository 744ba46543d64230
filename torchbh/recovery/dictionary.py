"""B or C as `recover` holds it: dense, and cut into snapshots."""

import functools

import torch
from torch import Tensor

from torchbh.algebra.vectors import squares
from torchbh.operators import Operator, adjoint, apply
from torchbh.problem.factors import IDENTITY, Eigenbasis, factorise


class Dictionary:
    """`matrices` is (n, S, l, width), where the first two sizes are 1 if they are shared.

    Its coefficients are (n, S, width), or (n, 1, width) if all snapshots have them `in_common`.
    """

    def __init__(self, matrices: Tensor, snapshots: int, *, in_common: bool) -> None:
        self.matrices, self.snapshots, self.in_common = matrices, snapshots, in_common
        self.width = matrices.shape[-1]
        self.size = self.width * (1 if in_common else snapshots)

    def holding(self, matrices: Tensor) -> "Dictionary":
        return Dictionary(matrices, self.snapshots, in_common=self.in_common)

    def select(self, rows: Tensor) -> "Dictionary":
        if len(self.matrices) == 1:
            return self
        chosen = self.holding(self.matrices[rows])
        if "factor" in vars(self):
            vars(chosen)["factor"] = Eigenbasis(*(v[rows] for v in self.factor))
        return chosen

    def times(self, z: Tensor) -> Tensor:
        """(n, ..., S or 1, width) -> (n, ..., S, l)"""
        image = apply(_beside(self.matrices, z), z)
        return image.expand(*image.shape[:-2], self.snapshots, -1)

    def adjoint(self, u: Tensor) -> Tensor:
        """The reverse."""
        if self.in_common and self.matrices.shape[1] == 1:
            u = u.sum(-2, keepdim=True)
        found = adjoint(_beside(self.matrices, u), u)
        return found.sum(-2, keepdim=True) if self.in_common else found

    def energies(self, weights: Tensor) -> Tensor:
        """Each column's squared length, with these weights (n, S, l) on its rows."""
        return self._squares.adjoint(weights)

    def columns(self, index: Tensor) -> Tensor:
        """(n, S or 1, k) -> (n, S or 1, k, l)"""
        if self.matrices.shape[:2] == (1, 1):
            return self._transposed[index]
        return self.matrices.mT.take_along_dim(index[..., None], -2)

    def products(self, rows: Tensor) -> Tensor:
        """`rows @ A` in each snapshot: (n, S, k, l) -> (n, S, k, width)"""
        return rows @ (self.matrices[0, 0] if self.matrices.shape[:2] == (1, 1) else self.matrices)

    @functools.cached_property
    def factor(self) -> Eigenbasis:
        """Of its Gram matrix, made once for all the starts."""
        A = self.matrices.detach()
        if self.in_common:
            A = A.flatten(1, 2)[:, None] * (self.snapshots / A.shape[1]) ** 0.5
        found = factorise(A, IDENTITY)
        assert found is not None
        return found

    @functools.cached_property
    def is_diagonal(self) -> bool:
        """As for one gain in each sensor."""
        A = self.matrices.detach()
        diagonal = A.diagonal(dim1=-2, dim2=-1)
        return A.shape[-2] == self.width and bool(A.count_nonzero() == diagonal.count_nonzero())

    @functools.cached_property
    def _squares(self) -> "Dictionary":
        return self.holding(squares(self.matrices))

    @functools.cached_property
    def _transposed(self) -> Tensor:
        return self.matrices[0, 0].T.contiguous()


class ForLayers(Operator):
    """A dictionary in single precision, on flat vectors (n, attempts, size)."""

    def __init__(self, A: Dictionary) -> None:
        super().__init__(A.snapshots * A.matrices.shape[-2], A.size)
        dtype = torch.complex64 if A.matrices.is_complex() else torch.float32
        self.A, self.factor = A.holding(A.matrices.detach().to(dtype)), A.factor.to(dtype)

    def forward(self, z: Tensor) -> Tensor:
        return self.A.times(z.unflatten(-1, (-1, self.A.width))).flatten(-2)

    def adjoint(self, u: Tensor) -> Tensor:
        return self.A.adjoint(u.unflatten(-1, (self.A.snapshots, -1))).flatten(-2)

    def solve_shifted(self, rhs: Tensor, shift: Tensor | float) -> Tensor:
        (basis, a, q), rows = self.factor, rhs.unflatten(-1, (-1, self.A.width)) / shift
        factor = Eigenbasis(_beside(basis, rows), a[:, None], q[:, None])
        return factor.solve(rows, 1 / shift).flatten(-2)


def _beside(matrices: Tensor, vectors: Tensor) -> Tensor:
    """In the shape that broadcasts with these vectors."""
    if matrices.shape[:2] == (1, 1):
        return matrices[0, 0]
    return matrices if vectors.ndim == 3 else matrices[:, None]
