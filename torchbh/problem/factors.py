"""The linear solve of ADMM: `(ratio A^H A + Q^H Q) z = rhs`.

Fixed matrices get an `Eigenbasis`, made once for every ratio. Matrices that change get `Grams`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.algebra.systems import conjugate_gradients, solve_definite
from torchbh.algebra.vectors import probe, squares, times
from torchbh.kernels import Run, reference
from torchbh.operators import (
    CG_STEPS,
    Identity,
    Linear,
    Operator,
    SparseMatrix,
    adjoint,
    apply,
    column_energy,
    is_identity,
)
from torchbh.plumbing.devices import double, has_float64, real_dtype

SPARSE_FACTOR_LIMIT = 2500  # columns of a sparse matrix; a wider one gets conjugate gradients
IDENTITY = Identity(1)  # serves vectors of any length, where nothing asks for its shape


class Eigenbasis(NamedTuple):
    """A basis in which both `A^H A` and `Q^H Q` are diagonal, and the two diagonals.

    For a wide A and Q = I the basis is orthonormal and spans only the rows of A.
    """

    basis: Tensor
    a: Tensor
    q: Tensor

    def to(self, dtype: torch.dtype) -> "Eigenbasis":
        real = real_dtype(dtype)
        return Eigenbasis(self.basis.to(dtype), self.a.to(real), self.q.to(real))

    def solve(
        self, rhs: Tensor, ratio: Tensor | float, plus: Tensor | None = None, run: Run = reference
    ) -> Tensor:
        """`plus` is added to the result."""
        wide = self.basis.shape[-1] < self.basis.shape[-2]
        (coordinates,) = run(_scaled, adjoint(self.basis, rhs), ratio, self.a, self.q, wide)
        if wide:
            plus = rhs if plus is None else rhs + plus
        return _plus(plus, self.basis, coordinates)


def _scaled(coordinates: Tensor, ratio: Tensor, a: Tensor, q: Tensor, wide: bool) -> tuple[Tensor]:
    """The inverse, in its eigenbasis; for a wide A, less the identity."""
    return (coordinates * ((-ratio * a if wide else 1) / (ratio * a + q)),)


def _plus(addend: Tensor | None, A: Linear, z: Tensor, *, transposed: bool = False) -> Tensor:
    """`addend + A z`, or with `A^H`, in one launch where that can be."""
    if addend is not None and isinstance(A, Tensor) and A.ndim == z.ndim == addend.ndim == 2:
        return torch.addmm(addend, z, A.conj() if transposed else A.mT)
    image = adjoint(A, z) if transposed else apply(A, z)
    return image if addend is None else image + addend


class Grams(NamedTuple):
    """`A^H A` and `Q^H Q`. Each solve factorises their sum: unlike `factorise`, that never waits
    for the device, and autograd can follow it."""

    a: Tensor
    q: Tensor

    def to(self, dtype: torch.dtype) -> "Grams":
        return Grams(self.a.to(dtype), self.q.to(dtype))

    def solve(self, rhs: Tensor, ratio: Tensor | float) -> Tensor:
        """The ratio is one for the whole batch, or (..., 1) with one for each matrix."""
        ratio = ratio[..., None] if isinstance(ratio, Tensor) else ratio
        matrix, limits = ratio * self.a + self.q, torch.finfo(rhs.dtype)
        # Directions that neither map sees would leave no factor.
        damping = 8 * limits.eps * matrix.diagonal(dim1=-2, dim2=-1) + limits.tiny**0.5
        rows = rhs.reshape(-1, rhs.shape[-1]) if matrix.ndim == 2 else rhs.unsqueeze(-2)
        return solve_definite(matrix + damping.diag_embed(), rows).reshape(rhs.shape)


class Shifted(NamedTuple):
    """Where `A^H A = energy I`, the operator Q has the whole solve."""

    Q: Operator
    energy: float

    def to(self, dtype: torch.dtype) -> "Shifted":
        return self

    def solve(self, rhs: Tensor, ratio: Tensor | float) -> Tensor:
        return self.Q.solve_shifted(rhs, ratio * self.energy)


Factor = Eigenbasis | Grams | Shifted | None


class Block(NamedTuple):
    """An unknown z, the map A into the constraint, and the map Q into the objective.

    The blocks are (h, B, P), (m, C, I), (xi, I, I) and (q, I, I).
    """

    A: Linear
    Q: Linear
    factor: Factor = None

    def to(self, dtype: torch.dtype) -> "Block":
        """The block with its matrices in `dtype`. Operators follow their input anyway."""
        A, Q = (M.to(dtype) if isinstance(M, Tensor) else M for M in (self.A, self.Q))
        if self.factor is None:
            return Block(A, Q)
        return Block(A, Q, self.factor.to(dtype))

    def is_dense(self) -> bool:
        """Whether it takes nothing but products with matrices that the batch shares."""
        plain = all(M.ndim == 2 if isinstance(M, Tensor) else is_identity(M) for M in self[:2])
        return plain and isinstance(self.factor, Eigenbasis)

    def moved(self, z: Tensor, on_A: Tensor, on_Q: Tensor, ratio: Tensor, run: Run) -> Tensor:
        """`z + (ratio A^H A + Q^H Q)^-1 (A^H on_A + Q^H on_Q)`"""
        rhs = _plus(adjoint(self.Q, on_Q), self.A, on_A, transposed=True)
        if isinstance(self.factor, Eigenbasis):
            return self.factor.solve(rhs, ratio, z, run)
        return z + self.solve(rhs, ratio)

    def solve(self, rhs: Tensor, ratio: Tensor | float) -> Tensor:
        A, Q, factor = self
        if factor is not None:
            return factor.solve(rhs, ratio)
        assert not isinstance(A, Tensor) and not isinstance(Q, Tensor)
        if is_identity(Q):
            return A.solve_shifted(rhs / ratio, 1 / ratio)
        if is_identity(A):
            return Q.solve_shifted(rhs, ratio)
        return conjugate_gradients(
            lambda z: ratio * A.adjoint(A(z)) + Q.adjoint(Q(z)), rhs, CG_STEPS
        )


def held_tensors(*values: object) -> Iterator[Tensor]:
    """Those among `values`, and those that the operators among them hold."""
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, Operator):
            yield from (*value.parameters(), *value.buffers())


def matrices(A: Linear, Q: Linear) -> list[Tensor]:
    """The stored entries that make a pair worth a factor. Matrix-free pairs have none."""
    dense = [M for M in (A, Q) if isinstance(M, Tensor)]
    narrow = A.shape[-1] <= SPARSE_FACTOR_LIMIT
    return dense + [M.values for M in (A, Q) if isinstance(M, SparseMatrix) and narrow]


def column_length(A: Linear, like: Tensor) -> Tensor | float:
    """The root mean square over A's columns, (..., 1); estimated for an operator. Never zero."""
    if is_identity(A):
        return 1.0
    if (energy := column_energy(A)) is not None:
        return like.real.new_full((1,), energy**0.5)
    if isinstance(A, Operator) and not isinstance(A, SparseMatrix):
        signs = probe(A.shape[1], 16, like.real).sign().to(like.dtype)
        square = squares(A(signs)).sum(-1).mean(0, keepdim=True)
    else:
        entries = A.values if isinstance(A, SparseMatrix) else A.flatten(-2)
        square = squares(entries.to(like.dtype)).sum(-1, keepdim=True)
    return torch.where(square > 0, square / A.shape[-1], 1).sqrt()


def grams(A: Linear, Q: Linear, like: Tensor) -> Grams | None:
    """In the dtype of `like`."""
    if not matrices(A, Q):
        return None
    a = _gram(A, like)
    identity = torch.eye(a.shape[-1], dtype=like.dtype, device=like.device)
    return Grams(a, identity if is_identity(Q) else _gram(Q, like))


@torch.no_grad()
def factorise(A: Linear, Q: Linear) -> Eigenbasis | None:
    """Computed in float64, and kept in the matrices' dtype, or in float32 if that is better."""
    if not (stored := matrices(A, Q)):
        return None
    device, dtype = stored[0].device, torch.promote_types(stored[0].dtype, torch.float32)
    like = stored[0].new_empty(0, dtype=double(dtype) if has_float64(device) else dtype)

    def unit_gram(M: Linear) -> tuple[Tensor, Tensor]:
        gram = _gram(M, like) if isinstance(M, Operator) else _gram(M := _precise(M), M)
        return _unit(_precise(gram), A.shape[-1])

    if is_identity(Q) and isinstance(A, Tensor) and A.shape[-2] < A.shape[-1]:
        A = _precise(A)
        gram, a_scale = _unit(A @ A.mH, A.shape[-1])
        a, basis = torch.linalg.eigh(gram)
        basis = A.mH @ basis * (_inverse_root(a) / a_scale.sqrt()).unsqueeze(-2)
        q = torch.ones_like(a)
    elif is_identity(Q):
        gram, a_scale = unit_gram(A)
        a, basis = torch.linalg.eigh(gram)
        q = torch.ones_like(a)
    else:
        (gram, a_scale), (other, q_scale) = unit_gram(A), unit_gram(Q)
        gram = gram.to(torch.result_type(gram, other))
        total, basis = torch.linalg.eigh(gram + other)
        basis = basis * _inverse_root(total).unsqueeze(-2)  # directions that neither sees drop out
        a, rotation = torch.linalg.eigh(basis.mH @ gram @ basis)
        basis, q = basis @ rotation, (1 - a).clamp(min=0) * q_scale
    dtype = torch.promote_types(dtype, torch.complex64) if basis.is_complex() else dtype
    found = Eigenbasis(basis, a.clamp(min=0) * a_scale, q).to(dtype)
    return Eigenbasis(*(v.resolve_conj().to(device) for v in found))


def _precise(matrix: Tensor) -> Tensor:
    """In float64, on the host if need be. On MPS, one call that moves and casts gives zeros."""
    matrix = matrix if has_float64(matrix.device) else matrix.cpu()
    # One bad problem must not fail the batched eigh, nor must what `to_empty` leaves in memory.
    if matrix.is_complex():
        return torch.complex(_precise(matrix.real), _precise(matrix.imag))
    return matrix.double().nan_to_num(0, 0, 0).clamp(-1e140, 1e140)


def _gram(A: Linear, like: Tensor) -> Tensor:
    """`A^H A`. An operator is applied to a few columns at a time, and never written out."""
    if isinstance(A, Tensor):
        A = A.to(like.dtype)
        return times(A.mH, A)
    units = torch.eye(A.shape[1], dtype=like.dtype, device=like.device)
    return units if is_identity(A) else torch.cat([A.adjoint(A(v)) for v in units.split(64)]).conj()


def _unit(gram: Tensor, columns: int) -> tuple[Tensor, Tensor]:
    """The Gram matrix for columns with a mean square length of 1, and their own, (..., 1)."""
    scale = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True) / columns
    scale = torch.where(scale > 0, scale, 1)
    return gram / scale.unsqueeze(-1), scale


def _inverse_root(eigenvalues: Tensor) -> Tensor:
    return torch.where(eigenvalues > 1e-14 * eigenvalues[..., -1:], eigenvalues.rsqrt(), 0)
