"""What an operator is, and how a matrix or an operator is applied."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from torchbh.algebra.systems import conjugate_gradients
from torchbh.algebra.vectors import times
from torchbh.plumbing import checks, legacy
from torchbh.plumbing.devices import keeping_complex

CG_STEPS = 12


class Operator(nn.Module):
    """A linear map given by its action. Subclass it, and define `forward` and `adjoint`.

    Both take any leading batch shape, and follow their input's dtype and device. For complex
    values the adjoint conjugates. `first @ second` chains operators and matrices.
    """

    __array_ufunc__ = None  # so that NumPy leaves `array @ operator` to us

    def __init__(self, rows: int, columns: int) -> None:
        super().__init__()
        self.shape = (checks.count("rows", rows), checks.count("columns", columns))

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in {"as_sparse", "_column_energy", "_orthonormal_rows"} - set(vars(cls)):
            if "forward" in vars(cls):  # another map than its parent
                setattr(cls, name, vars(Operator)[name])

    def forward(self, z: Tensor) -> Tensor:
        """`A z`: (..., columns) -> (..., rows)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward")

    def adjoint(self, u: Tensor) -> Tensor:
        """`A^H u`: (..., rows) -> (..., columns)."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint")

    def solve_shifted(self, rhs: Tensor, shift: Tensor | float) -> Tensor:
        """`(A^T A + shift I)^-1 rhs`. Override the conjugate gradients if a closed form exists."""
        if (energy := self._column_energy()) is not None:
            return rhs / (energy + shift)
        if self._orthonormal_rows():  # A^H A projects
            seen = self.adjoint(self(rhs))
            return seen / (1 + shift) + (rhs - seen) / shift
        return conjugate_gradients(lambda z: self.adjoint(self(z)) + shift * z, rhs, CG_STEPS)

    def as_sparse(self) -> Any:
        """The same map as a SciPy or torch sparse matrix, if it is one, and otherwise None.

        With it, `torchbh.solve` takes Newton steps at any size.
        """
        return None

    def __matmul__(self, second: Any) -> "Operator":
        from torchbh.operators.chain import Chain  # which is an Operator itself

        return Chain(self, second)

    def __rmatmul__(self, first: Any) -> "Operator":
        return Operator.__matmul__(first, self)

    def extra_repr(self) -> str:
        return f"shape={self.shape}"

    def _column_energy(self) -> float | None:
        """c, if `A^H A = c I` is known."""
        return None

    def _orthonormal_rows(self) -> bool:
        """Whether `A A^H = I` is known."""
        return False

    def _gives_complex(self) -> bool:
        """Whether it is known to be complex. A caller's own operator is complex only if y is."""
        return False

    def _operand(self, z: Tensor, side: int) -> Tensor:
        """z, which must be as long as that side of the shape: slices would let a longer pass."""
        if z.shape[-1] != (length := self.shape[side]):
            name = type(self).__name__
            raise ValueError(f"this {name} takes (..., {length}), got {tuple(z.shape)}")
        return fractional(z)

    def _hold(self, name: str, value: "Linear") -> None:
        if isinstance(value, Operator | nn.Parameter):
            setattr(self, name, value)
        else:  # a copy, or load_state_dict would write into the caller's tensor
            self.register_buffer(name, value.clone(memory_format=torch.contiguous_format))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(keeping_complex(fn), recurse)


class Unitary(Operator):
    """A square map whose adjoint is its inverse."""

    def __init_subclass__(cls, **options: Any) -> None:
        if Unitary not in cls.__bases__:  # its own children are what it speaks of
            super().__init_subclass__(**options)

    def _column_energy(self) -> float:
        return 1.0

    def _orthonormal_rows(self) -> bool:
        return True


class Identity(Unitary):
    """The identity on vectors of `size` entries."""

    def __init__(self, size: int) -> None:
        super().__init__(size, size)

    def forward(self, z: Tensor) -> Tensor:
        return z

    def adjoint(self, u: Tensor) -> Tensor:
        return u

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
        for name, value in (("rows", rows), ("columns", columns), ("values", values)):
            self._hold(name, value)

    def forward(self, z: Tensor) -> Tensor:
        return self._gather(z, self.values, self.columns, self.rows, self.shape[0])

    def adjoint(self, u: Tensor) -> Tensor:
        return self._gather(u, self.values.conj(), self.rows, self.columns, self.shape[1])

    def as_sparse(self) -> Tensor:
        return coo(self.rows, self.columns, self.values, self.shape)

    def _gives_complex(self) -> bool:
        return self.values.is_complex()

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


def holds_complex(A: Linear) -> bool:
    return A.is_complex() if isinstance(A, Tensor) else A._gives_complex()


def column_energy(A: Linear) -> float | None:
    """c, if `A^H A = c I` is known."""
    return None if isinstance(A, Tensor) else A._column_energy()


def has_orthonormal_rows(A: Linear) -> bool:
    return not isinstance(A, Tensor) and A._orthonormal_rows()


def following(A: Linear, z: Tensor) -> tuple[Linear, Tensor]:
    """A matrix in the precision of z, and both complex if one is. Operators follow z anyway."""
    z = promoted(z, A)
    return A.to(z) if isinstance(A, Tensor) else A, z


def promoted(z: Tensor, A: Linear) -> Tensor:
    """z, made complex if the matrix A is."""
    z = fractional(z)
    complex_matrix = isinstance(A, Tensor) and A.is_complex()
    return z.to(torch.promote_types(z.dtype, torch.complex64)) if complex_matrix else z


def fractional(z: Tensor) -> Tensor:
    """Integers, such as a picture's, as floats: in their dtype a map would be rounded."""
    return z if z.is_floating_point() or z.is_complex() else z.to(torch.get_default_dtype())


def apply(A: Linear, z: Tensor) -> Tensor:
    """`A z` for an operator, a shared matrix, or one matrix for each problem."""
    return times(z, A.mT, _rows_times) if isinstance(A, Tensor) else A(z)


def adjoint(A: Linear, u: Tensor) -> Tensor:
    """`A^H u`, likewise."""
    return times(u, A.conj(), _rows_times) if isinstance(A, Tensor) else A.adjoint(u)


def _rows_times(rows: Tensor, matrix: Tensor) -> Tensor:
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
