"""The linear solve of ADMM, `(ratio A^T A + Q^T Q) z = rhs`, factorised once for every ratio."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbh.operators import (
    CG_STEPS,
    Identity,
    Linear,
    adjoint,
    apply,
    as_matrix,
    conjugate_gradients,
)


class Factor(NamedTuple):
    """A basis in which both `A^T A` and `Q^T Q` are diagonal, and the two diagonals.

    For a wide A and Q = I the basis is orthonormal and spans only the rows of A.
    """

    basis: Tensor
    a: Tensor
    q: Tensor


class Block(NamedTuple):
    """An unknown z, the map A into the constraint, and the map Q into the objective.

    The three blocks are (h, B, P), (m, C, I) and (xi, I, I).
    """

    A: Linear
    Q: Linear
    factor: Factor | None = None

    def to(self, dtype: torch.dtype) -> "Block":
        """The block with its matrices in `dtype`. Operators follow their input anyway."""
        A, Q = (M.to(dtype) if isinstance(M, Tensor) else M for M in (self.A, self.Q))
        if self.factor is None:
            return Block(A, Q)
        return Block(A, Q, Factor(*(part.to(dtype) for part in self.factor)))

    def solve(self, rhs: Tensor, ratio: Tensor | float) -> Tensor:
        A, Q, factor = self
        if factor is not None:
            basis, a, q = factor
            coordinates, a = adjoint(basis, rhs), ratio * a
            if basis.shape[-1] < basis.shape[-2]:
                return rhs - apply(basis, coordinates * (a / (a + q)))
            return apply(basis, coordinates / (a + q))
        assert not isinstance(A, Tensor) and not isinstance(Q, Tensor)
        if isinstance(Q, Identity):
            return A.solve_shifted(rhs / ratio, 1 / ratio)
        if isinstance(A, Identity):
            return Q.solve_shifted(rhs, ratio)
        return conjugate_gradients(
            lambda z: ratio * A.adjoint(A(z)) + Q.adjoint(Q(z)), rhs, CG_STEPS
        )


def needs_grad(*maps: Linear) -> bool:
    """Whether autograd is following any of these dense matrices."""
    return torch.is_grad_enabled() and any(isinstance(M, Tensor) and M.requires_grad for M in maps)


@torch.no_grad()
def factorise(A: Linear, Q: Linear, dtype: torch.dtype = torch.float32) -> Factor | None:
    """Computed in float64, and kept in `dtype` or better. Matrix-free pairs have no factor."""
    dense = A if isinstance(A, Tensor) else Q
    if not isinstance(dense, Tensor):
        return None
    host = "cpu" if dense.is_mps else dense.device  # MPS has no float64
    like = torch.empty(0, dtype=torch.float64, device=host)
    A, a_scale = _unit(as_matrix(A, like))

    if isinstance(Q, Identity):
        wide = A.shape[-2] < A.shape[-1]
        a, basis = torch.linalg.eigh(A @ A.mT if wide else A.mT @ A)
        if wide:
            basis = A.mT @ basis * _inverse_root(a).unsqueeze(-2)
        q = torch.ones_like(a)
    else:
        Q, q_scale = _unit(as_matrix(Q, like))
        gram = A.mT @ A
        total, basis = torch.linalg.eigh(gram + Q.mT @ Q)
        basis = basis * _inverse_root(total).unsqueeze(-2)  # directions that neither sees drop out
        a, rotation = torch.linalg.eigh(basis.mT @ gram @ basis)
        basis, q = basis @ rotation, (1 - a).clamp(min=0) * q_scale**2

    dtype = torch.promote_types(dense.dtype, dtype)
    return Factor(*(v.to(dense.device, dtype) for v in (basis, a.clamp(min=0) * a_scale**2, q)))


def column_length(matrix: Tensor) -> Tensor:
    """The root mean square length of the columns, (..., 1); 1 for a matrix of zeros."""
    length = torch.linalg.matrix_norm(matrix).unsqueeze(-1) / matrix.shape[-1] ** 0.5
    return torch.where(length > 0, length, 1)


def _unit(matrix: Tensor) -> tuple[Tensor, Tensor]:
    matrix = matrix.nan_to_num(0, 0, 0)  # one bad problem must not fail the batched eigh
    scale = column_length(matrix)
    return matrix / scale.unsqueeze(-1), scale


def _inverse_root(eigenvalues: Tensor) -> Tensor:
    return torch.where(eigenvalues > 1e-14 * eigenvalues[..., -1:], eigenvalues.rsqrt(), 0)
