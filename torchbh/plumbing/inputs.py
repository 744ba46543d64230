"""Turn what a caller passes for B, C, P, y, t and the mask into what the iteration expects."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from torchbh.operators import Identity, Linear, Operator, Sparse
from torchbh.plumbing import checks

Array = Tensor | np.ndarray
Matrix = Array | Operator | scipy.sparse.sparray | scipy.sparse.spmatrix

FULL = 0.25  # with this share of entries, a sparse matrix is no smaller than a dense one


def dictionaries(B: Any, C: Any, P: Any, *beside: Any) -> tuple[Linear, Linear, Linear]:
    """Check that B, C and P fit together. P = None becomes the identity.

    NumPy and SciPy matrices go to the device of the tensors among these and `beside`.
    """
    device = next((v.device for v in (*beside, B, C, P) if isinstance(v, Tensor)), None)
    B, C = _linear("B", B, device), _linear("C", C, device)
    P = Identity(B.shape[-1]) if P is None else _linear("P", P, device)
    if B.shape[-2] != C.shape[-2]:
        raise ValueError(
            f"B and C must have one row for each measurement, but B has {B.shape[-2]} rows "
            f"and C has {C.shape[-2]}"
        )
    if P.shape[-1] != B.shape[-1]:
        raise ValueError(f"P must have as many columns as B, {B.shape[-1]}, got {P.shape[-1]}")
    checks.same_device(**stored(B, C, P))
    checks.broadcast("batch shapes", B=B.shape[:-2], C=C.shape[:-2], P=P.shape[:-2])
    return B, C, P


def measurements(
    y: Any, t: Any, mask: Any, maps: tuple[Linear, Linear, Linear], integers_as: torch.dtype
) -> tuple[Tensor, Tensor]:
    """y and t at the shape of the whole batch, in float32 or better. Reads no values.

    A measurement that is masked out becomes y = t = 0, which constrains nothing.
    """
    matrices = stored(*maps)
    device = next((v.device for v in (y, *matrices.values()) if isinstance(v, Tensor)), None)
    given = {
        name: checks.real_tensor(name, tensor(name, value, device), min_dims=1)
        for name, value in (("y", y), ("t", t), ("mask", mask))
        if value is not None or name == "y"
    }
    checks.same_device(**given, **matrices)
    L = maps[0].shape[-2]
    for name, value in given.items():
        if value.shape[-1] != L:
            raise ValueError(
                f"{name} must have shape (..., {L}), one entry for each row of B and C, "
                f"got {tuple(value.shape)}"
            )
    shapes = {name: value.shape[:-1] for name, value in given.items()}
    shapes |= {name: A.shape[:-2] for name, A in matrices.items()}
    batch = checks.broadcast("batch shapes", **shapes)

    y = given["y"]
    y = y.to(torch.promote_types(y.dtype if y.is_floating_point() else integers_as, torch.float32))
    t = given["t"].to(y.dtype) if "t" in given else torch.ones_like(y)
    if "mask" in given:
        if given["mask"].dtype != torch.bool:
            raise TypeError(f"mask must be boolean, True where y counts, got {given['mask'].dtype}")
        y, t = (torch.where(given["mask"], v, 0) for v in (y, t))
    return y.expand(*batch, L), t.expand(*batch, L)


def magnitude(y: Tensor, mask: Array | None = None) -> Tensor:
    """The mean of |y|, (..., 1), or 1 if it is zero. y -> c y scales the l1 solution by c^0.5."""
    mean = y.abs().mean(-1, keepdim=True)
    if mask is not None:
        counted = tensor("mask", mask, y.device).to(y.dtype).mean(-1, keepdim=True)
        mean = mean / counted.clamp(min=1e-30)
    return torch.where(mean == 0, 1, mean)


def stored(B: Linear, C: Linear, P: Linear) -> dict[str, Tensor]:
    """The entries of those that are matrices, dense or sparse."""
    held = {"B": B, "C": C, "P": P}
    entries = {name: A.values if isinstance(A, Sparse) else A for name, A in held.items()}
    return {name: A for name, A in entries.items() if isinstance(A, Tensor)}


def tensor(name: str, value: Any, device: torch.device | None) -> Any:
    """A NumPy array as a tensor of its own. Anything else is returned as it is."""
    if isinstance(value, Tensor) or not isinstance(value, np.ndarray):
        return value
    if np.ma.is_masked(value):
        raise TypeError(f"{name} is a masked array; pass {name}.data, and mask=~{name}.mask")
    if value.dtype.kind not in "buif":
        raise TypeError(f"{name} must hold real numbers, got {value.dtype}")
    dtype = np.dtype(np.float64) if value.itemsize > 8 else value.dtype.newbyteorder("=")
    return torch.as_tensor(np.array(value, dtype, order="C"), device=device)


def sparse(name: str, matrix: Any, device: torch.device | None) -> Sparse | None:
    """A SciPy or torch sparse matrix by its entries, in order of rows. None for anything else."""
    if not (
        scipy.sparse.issparse(matrix) or getattr(matrix, "layout", torch.strided) != torch.strided
    ):
        return None
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(
            f"a sparse {name} must be one matrix with rows and columns, which the whole batch "
            f"shares, got shape {tuple(matrix.shape)}"
        )
    if isinstance(matrix, Tensor):
        coo = matrix.to_sparse_coo()
        coo = (coo.to_dense().to_sparse() if coo.dense_dim() else coo).coalesce()
        (rows, columns), values = coo.indices().clone(), coo.values().clone()
    else:
        coo = scipy.sparse.coo_array(matrix, copy=True)
        coo.sum_duplicates()
        rows, columns = (tensor(name, index, device).long() for index in coo.coords)
        values = tensor(name, coo.data, device)
    values = _floating(checks.real_tensor(name, values))
    checks.finite(name, values)
    return Sparse(rows, columns, values, matrix.shape)


def _linear(name: str, value: Any, device: torch.device | None) -> Linear:
    if isinstance(value, Operator):
        return value
    if (held := sparse(name, value, device)) is not None:
        if isinstance(value, nn.Parameter) or len(held.values) < FULL * np.prod(held.shape):
            return held
        return held.values.new_zeros(held.shape).index_put((held.rows, held.columns), held.values)
    if not isinstance(value, Tensor | np.ndarray):
        raise TypeError(
            f"{name} must be a torch.Tensor, a NumPy array, a sparse matrix or an Operator, "
            f"got {type(value).__name__}"
        )
    matrix = checks.real_tensor(name, tensor(name, value, device), min_dims=2)
    if 0 in matrix.shape[-2:]:
        raise ValueError(f"{name} must have rows and columns, got shape {tuple(matrix.shape)}")
    if matrix.ndim == 2:  # a matrix that belongs to one problem fails only that problem
        checks.finite(name, matrix)
    return _floating(matrix)


def _floating(matrix: Tensor) -> Tensor:
    """Integers in the default dtype, unless that would round them."""
    if matrix.is_floating_point():
        return matrix
    floating = matrix.to(torch.get_default_dtype())
    exact = matrix.is_meta or matrix.itemsize < 4 or bool((floating.to(matrix) == matrix).all())
    return floating if exact else matrix.double()
