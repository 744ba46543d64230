"""Many snapshots under one gain, with one copy of each dictionary."""

from typing import Any

import torch
from torch import Tensor

from torchbh.algebra.systems import solve_definite
from torchbh.algebra.vectors import times
from torchbh.operators.base import (
    Linear,
    Operator,
    adjoint,
    apply,
    column_energy,
    coo,
    following,
    has_orthonormal_rows,
    holds_complex,
)
from torchbh.operators.matrices import Matrix, linear, sparse
from torchbh.plumbing import checks


class _Copies(Operator):
    """`count` copies of A, one below another."""

    A: Linear

    def __init__(self, A: Matrix, count: int, *, side_by_side: bool) -> None:
        held, count = linear("A", A, None), checks.count("count", count)
        if len(held.shape) != 2:
            raise ValueError(f"A must be one matrix, got shape {tuple(held.shape)}")
        super().__init__(count * held.shape[0], (count if side_by_side else 1) * held.shape[1])
        self.count = count
        self._hold("A", held)

    def _gives_complex(self) -> bool:
        return holds_complex(self.A)

    def _solve_shifted(self, rows: Tensor, shift: Tensor | float) -> Tensor:
        """`(A^T A + shift I)^-1` on each row of (..., k, columns). The shift is one or (..., 1)."""
        shift = shift[..., None] if isinstance(shift, Tensor) else shift
        A, rows = following(self.A, rows)
        if isinstance(A, Operator):
            return A.solve_shifted(rows, shift)
        identity = torch.eye(A.shape[1], dtype=A.dtype, device=A.device)
        return times(rows, solve_definite(A.mH @ A + shift * identity, identity))

    def _entries(self) -> Any:
        given = self.A.detach().to_sparse() if isinstance(self.A, Tensor) else self.A.as_sparse()
        if given is None or (A := sparse("A", given, None)) is None:
            return None
        copy = torch.arange(self.count, device=A.rows.device)[:, None]
        rows, columns = A.rows + copy * A.shape[0], (A.columns + copy * A.shape[1]) % self.shape[1]
        return coo(rows.flatten(), columns.flatten(), A.values.repeat(self.count), self.shape)


class Repeated(_Copies):
    """`A z`, repeated `count` times: one gain for each sensor, in every snapshot.

    Args:
        A: A matrix, dense or sparse, or an operator. An `nn.Parameter` trains.
        count: The number of snapshots.

    Example:
        >>> Repeated(torch.eye(2), 3)(torch.tensor([1.0, 2.0]))
        tensor([1., 2., 1., 2., 1., 2.])
    """

    def __init__(self, A: Matrix, count: int) -> None:
        super().__init__(A, count, side_by_side=False)

    def forward(self, z: Tensor) -> Tensor:
        return apply(*following(self.A, z)).tile(self.count)

    def adjoint(self, u: Tensor) -> Tensor:
        return adjoint(*following(self.A, u.unflatten(-1, (self.count, -1)).sum(-2)))

    def solve_shifted(self, rhs: Tensor, shift: Tensor | float) -> Tensor:
        return self._solve_shifted(rhs[..., None, :] / self.count, shift / self.count)[..., 0, :]

    def as_sparse(self) -> Any:
        return self._entries()

    def _column_energy(self) -> float | None:
        energy = column_energy(self.A)
        return None if energy is None else energy * self.count


class BlockDiagonal(_Copies):
    """A on each of `count` vectors that lie end to end: a signal of its own in each snapshot.

    The arguments are those of `Repeated`.

    Example:
        >>> BlockDiagonal(torch.ones(1, 2), 2)(torch.tensor([1.0, 2.0, 3.0, 4.0]))
        tensor([3., 7.])
    """

    def __init__(self, A: Matrix, count: int) -> None:
        super().__init__(A, count, side_by_side=True)

    def forward(self, z: Tensor) -> Tensor:
        return apply(*following(self.A, z.unflatten(-1, (self.count, -1)))).flatten(-2)

    def adjoint(self, u: Tensor) -> Tensor:
        return adjoint(*following(self.A, u.unflatten(-1, (self.count, -1)))).flatten(-2)

    def solve_shifted(self, rhs: Tensor, shift: Tensor | float) -> Tensor:
        return self._solve_shifted(rhs.unflatten(-1, (self.count, -1)), shift).flatten(-2)

    def as_sparse(self) -> Any:
        return self._entries()

    def _column_energy(self) -> float | None:
        return column_energy(self.A)

    def _orthonormal_rows(self) -> bool:
        return has_orthonormal_rows(self.A)
