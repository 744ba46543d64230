"""What an operator is, and how a matrix or an operator is applied."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from torchbh.algebra.systems import conjugate_gradients
from torchbh.plumbing import checks, legacy
from torchbh.plumbing.devices import keeping_complex

CG_STEPS = 12


class Operator(nn.Module):
    """A linear map given by its action. Subclass it, and define `forward` and `adjoint`.

    Both take any leading batch shape, and follow their input's dtype and device. For complex
    values the adjoint conjugates.
    """

    def __init__(self, rows: int, columns: int) -> None:
        super().__init__()
        self.shape = (checks.count("rows", rows), checks.count("columns", columns))

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "forward" in vars(cls) and "as_sparse" not in vars(cls):  # another map than its parent
            cls.as_sparse = Operator.as_sparse  # type: ignore[method-assign]

    def forward(self, z: Tensor) -> Tensor:
        """`A z`: (..., columns) -> (..., rows)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward")

    def adjoint(self, u: Tensor) -> Tensor:
        """`A^H u`: (..., rows) -> (..., columns)."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint")

    def solve_shifted(self, rhs: Tensor, shift: Tensor | float) -> Tensor:
        """`(A^T A + shift I)^-1 rhs`. Override the conjugate gradients if a closed form exists."""
        return conjugate_gradients(lambda z: self.adjoint(self(z)) + shift * z, rhs, CG_STEPS)

    def as_sparse(self) -> Any:
        """The same map as a SciPy or torch sparse matrix, if it is one, and otherwise None.

        With it, `torchbh.solve` takes Newton steps at any size.
        """
        return None

    def extra_repr(self) -> str:
        return f"shape={self.shape}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(keeping_complex(fn), recurse)


class Identity(Operator):
    """The identity on vectors of `size` entries."""

    def __init__(self, size: int) -> None:
        super().__init__(size, size)

    def forward(self, z: Tensor) -> Tensor:
        return z

    def adjoint(self, u: Tensor) -> Tensor:
        return u

    def solve_shifted(self, rhs: Tensor, shift: Tensor | float) -> Tensor:
        return rhs / (1 + shift)

    def as_sparse(self) -> Tensor:
        index = torch.arange(self.shape[0], device="cpu")
        return coo(index, index, torch.ones_like(index), self.shape)


class SparseMatrix(Operator):
    """A matrix given by its entries. This is how a caller's sparse matrix is held."""

    rows: Tensor
    columns: Tensor
    values: Tensor

    def __init__(
        self, rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]
    ) -> None:
        super().__init__(*shape)
        self.register_buffer("rows", rows)
        self.register_buffer("columns", columns)
        self.register_buffer("values", values)

    def forward(self, z: Tensor) -> Tensor:
        return self._gather(z, self.values, self.columns, self.rows, self.shape[0])

    def adjoint(self, u: Tensor) -> Tensor:
        return self._gather(u, self.values.conj(), self.rows, self.columns, self.shape[1])

    def as_sparse(self) -> Tensor:
        return coo(self.rows, self.columns, self.values, self.shape)

    def _gather(
        self, z: Tensor, values: Tensor, source: Tensor, target: Tensor, size: int
    ) -> Tensor:
        z, shape = promoted(z, values), (*z.shape[:-1], len(source))
        terms = z.gather(-1, source.expand(shape)) * values.to(z.dtype)
        return z.new_zeros(*z.shape[:-1], size).scatter_add(-1, target.expand(shape), terms)


def coo(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    return torch.sparse_coo_tensor(
        torch.stack([rows, columns]), values, shape, device=rows.device, check_invariants=False
    )


Linear = Tensor | Operator


def is_identity(A: object) -> bool:
    """A subclass of `Identity` may be any map."""
    return type(A) is Identity


def promoted(z: Tensor, A: Linear) -> Tensor:
    """z, made complex if the matrix A is."""
    complex_matrix = isinstance(A, Tensor) and A.is_complex()
    return z.to(torch.promote_types(z.dtype, torch.complex64)) if complex_matrix else z


def apply(A: Linear, z: Tensor) -> Tensor:
    """`A z` for an operator, a shared matrix, or one matrix for each problem."""
    return _times(z, A.mT) if isinstance(A, Tensor) else A(z)


def adjoint(A: Linear, u: Tensor) -> Tensor:
    """`A^H u`, likewise."""
    return _times(u, A.conj()) if isinstance(A, Tensor) else A.adjoint(u)


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    if matrix.ndim == 2:
        return rows @ matrix
    if matrix.shape[:-2] == rows.shape[:-1]:
        return (rows.unsqueeze(-2) @ matrix).squeeze(-2)
    return torch.einsum("...i,...ij->...j", rows, matrix)  # which copies no matrix to broadcast it


def as_matrix(A: Linear, like: Tensor) -> Tensor:
    """A as a dense matrix with the dtype and device of `like`."""
    if isinstance(A, Tensor):
        return A.to(like)
    return A(torch.eye(A.shape[1], dtype=like.dtype, device=like.device)).T


if not TYPE_CHECKING:
    __getattr__ = legacy.old_names(__name__)
