"""B, C and P as the exact solver holds them: in float64, on y's device, and checked.

Each is a dense matrix, the identity, `Blocks`, `Structured`, or known by its action alone.
"""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchbh.algebra.vectors import probe
from torchbh.operators import (
    DCT2,
    BlockDiagonal,
    Linear,
    Operator,
    Repeated,
    SparseMatrix,
    apply,
    as_matrix,
    is_identity,
    matrices,
)
from torchbh.problem.blocks import Blocks
from torchbh.problem.factors import column_length

# Operators that offer no sparse matrix are written out, up to this many columns and entries.
DENSE_COLUMNS = 2500
DENSE_ENTRIES = 50_000_000


class Structured(Operator):
    """`gain` times an operator whose entries are known.

    Products go through the operator, which may be quicker and carries the gradients. The
    entries serve to build Newton matrices.
    """

    def __init__(
        self, operator: Operator, entries: SparseMatrix, gain: Tensor | float = 1.0
    ) -> None:
        super().__init__(*operator.shape)
        self.operator, self.gain = operator, gain
        values = entries.values.detach().double() * gain
        self.entries = SparseMatrix(entries.rows, entries.columns, values, entries.shape)

    def forward(self, z: Tensor) -> Tensor:
        return self.operator(z * self.gain)

    def adjoint(self, u: Tensor) -> Tensor:
        return self.operator.adjoint(u) * self.gain

    def solve_shifted(self, rhs: Tensor, shift: Tensor | float) -> Tensor:
        return self.operator.solve_shifted(rhs / self.gain**2, shift / self.gain**2)


def working_copies(maps: tuple[Linear, Linear, Linear], like: Tensor) -> list[Linear]:
    """The maps in the dtype and on the device of `like`, still joined to their gradients."""
    copies = [_working_copy(name, A, like) for name, A in zip("BCP", maps, strict=True)]
    for one, other in ((1, 0), (0, 1)):  # beside blocks, a narrow map is a dense border
        A, blocks = copies[other], copies[one]
        if not (
            isinstance(blocks, Blocks) and isinstance(A, Structured | Blocks) and _is_narrow(A)
        ):
            continue
        # Repeated gains fall into blocks too, one for each sensor, which run across the snapshots.
        if isinstance(A, Structured) or A.matrices.shape[-1] < blocks.matrices.shape[-1]:
            copies[other] = as_matrix(A, like).contiguous()
    opaque = [A for A in copies if is_opaque(A)]
    small = sum(A.shape[1] for A in opaque) <= DENSE_COLUMNS
    small &= sum(A.shape[0] * A.shape[1] for A in opaque) <= DENSE_ENTRIES
    for index, (name, A) in enumerate(zip("BCP", copies, strict=True)):
        if isinstance(A, Operator) and is_opaque(A):
            copies[index] = (
                _written_out(name, A, like) if small else _with_its_adjoint(name, A, like)
            )
    return copies


def is_opaque(A: Linear) -> bool:
    """Whether nothing is known of A but its action."""
    return not (isinstance(A, Tensor | Structured | Blocks) or is_identity(A))


def entries(A: Linear, like: Tensor) -> SparseMatrix:
    """Those of a map that is neither dense nor opaque."""
    if isinstance(A, Structured | Blocks):
        return A.entries
    index = torch.arange(A.shape[-1], device=like.device)
    return SparseMatrix(index, index, like.new_ones(len(index)), (len(index), len(index)))


def normalised(A: Linear, like: Tensor) -> tuple[Linear, Tensor, Tensor]:
    """A with columns of mean square length 1, what it was divided by, and their new lengths.

    An opaque operator stays as it is, and each length is an estimate of their root mean square.
    """
    if is_identity(A):
        return A, like.new_ones(1), like.new_ones(A.shape[-1])
    if isinstance(A, Tensor):
        lengths = torch.linalg.vector_norm(A.detach(), dim=-2)
    elif isinstance(A, Blocks):
        lengths = A.holding(A.matrices.detach().square()).adjoint(like.new_ones(A.shape[0])).sqrt()
    elif isinstance(A, Structured):
        squares = like.new_zeros(A.shape[1])
        lengths = squares.index_add_(0, A.entries.columns, A.entries.values.square()).sqrt()
    else:
        return A, like.new_ones(1), (like.new_ones(A.shape[1]) * column_length(A, like)).detach()
    scale = lengths.square().mean(-1, keepdim=True).sqrt()
    scale = torch.where(scale > 0, scale, 1)
    if isinstance(A, Tensor):
        return A / scale.unsqueeze(-1), scale, lengths / scale
    if isinstance(A, Blocks):
        return A.holding(A.matrices / scale), scale, lengths / scale
    return Structured(A.operator, A.entries, 1 / scale), scale, lengths / scale


def magnitudes(A: Linear, z: Tensor) -> Tensor:
    """`|A| |z|`: the size of the terms that `A z` sums, which its rounding error scales with."""
    if isinstance(A, Tensor):
        return apply(A.abs(), z.abs())
    if isinstance(A, Blocks):
        return A.holding(A.matrices.abs())(z.abs())
    if isinstance(A, Structured):
        held = A.entries
        return SparseMatrix(held.rows, held.columns, held.values.abs(), held.shape)(z.abs())
    return z.abs() if is_identity(A) else A(z).abs().amax(-1, keepdim=True)


def written_out(name: str, A: Operator, like: Tensor) -> Tensor:
    """Any operator as a dense matrix like `like`, real or complex, and joined to its gradients."""
    if isinstance(A, SparseMatrix):
        rows, columns, values = (v.to(like.device) for v in (A.rows, A.columns, A.values))
        return like.new_zeros(A.shape).index_put((rows, columns), values.to(like.dtype), True)
    return _written_out(name, _in_float64(A, like.device), like)


def _working_copy(name: str, A: Linear, like: Tensor) -> Linear:
    if isinstance(A, Tensor):
        return A.to(like)
    if is_identity(A):
        return A
    A = _in_float64(A, like.device)
    if type(A) is BlockDiagonal and (one := _dense_copy(name, A.A, like)) is not None:
        return Blocks(one, A.count)
    if type(A) is Repeated and (one := _dense_copy(name, A.A, like)) is not None:
        return one.repeat(A.count, 1)
    if isinstance(A, SparseMatrix):
        return Blocks.found_in(A) or Structured(A, A)
    if (matrix := A.as_sparse()) is None:
        return A
    held = matrices.sparse(f"{name}.as_sparse()", matrix, like.device)
    if held is None or held.shape != A.shape:
        raise ValueError(f"{name}.as_sparse() must return a sparse matrix of shape {A.shape}")
    structured = Structured(_with_its_adjoint(name, A, like), held.to(like.device))
    z = probe(A.shape[1], 2, like)
    if _differ(A(z), structured.entries(z), 1e-6):
        raise ValueError(f"{name}.as_sparse() is not the map that {name}.forward applies")
    return structured


def _dense_copy(name: str, A: Linear, like: Tensor) -> Tensor | None:
    """One snapshot's map as a matrix, unless it is sparse or too large."""
    if isinstance(A, Tensor):
        return A.to(like)
    return _written_out(name, A, like) if A.as_sparse() is None and _is_narrow(A) else None


def _is_narrow(A: Operator) -> bool:
    return A.shape[1] <= DENSE_COLUMNS and A.shape[0] * A.shape[1] <= DENSE_ENTRIES


def _in_float64(A: Operator, device: torch.device) -> Operator:
    """A copy whose tensors are cast, not copied, so that gradients reach the caller's own."""

    def cast(value: Tensor) -> Tensor:
        value = value.to(device)
        exact = not (value.is_floating_point() or value.is_complex())
        return value if exact else value.to(torch.promote_types(value.dtype, torch.float64))

    held = [v for module in A.modules() for v in _tensors_in(vars(module))]
    twin = copy.deepcopy(A, {id(value): cast(value) for value in held})
    for module in twin.modules():
        if isinstance(module, DCT2):
            module.to(device, torch.float64)  # tabulates afresh what float32 had rounded
    return twin


def _tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, dict | list | tuple):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _tensors_in(part)


def _written_out(name: str, A: Operator, like: Tensor) -> Tensor:
    z = probe(A.shape[1], 2, like.real).to(like.dtype)
    image, matrix = _checked(name, A(z), A.shape[0], like), as_matrix(A, like).to(like)
    if _differ(image, z @ matrix.T, 1e-4):
        raise ValueError(f"{name}.forward must be linear, and act on the last axis alone")
    return matrix


def _with_its_adjoint(name: str, A: Operator, like: Tensor) -> Operator:
    """The certificate rests on `u . A z = z . A^T u`."""
    z, u = probe(A.shape[1], 2, like), probe(A.shape[0], 2, like)
    Az = _checked(name, A(z), A.shape[0], like)
    u = u + Az * (u.norm() / Az.norm().clamp(min=1e-300))  # so that the product is not small
    if _differ(u @ Az.T.to(u), _checked(name, A.adjoint(u), A.shape[1], like).to(z) @ z.T, 1e-6):
        raise ValueError(f"{name}.forward must be linear, and {name}.adjoint its transpose")
    return A


def _checked(name: str, image: Tensor, size: int, like: Tensor) -> Tensor:
    if image.is_complex() and not like.is_complex():
        raise TypeError(
            f"{name} must give real values, got {image.dtype}; return their .real, or use recover"
        )
    if image.shape != (2, size):
        raise ValueError(f"{name} must give shape {(2, size)} here, got {tuple(image.shape)}")
    if not image.isfinite().all():
        raise ValueError(f"{name} must be finite, but gives NaN or infinity")
    return image


def _differ(one: Tensor, other: Tensor, tolerance: float) -> bool:
    return bool((one - other).norm() > tolerance * (one.norm() + other.norm()))
