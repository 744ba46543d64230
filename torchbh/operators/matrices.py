"""Turn a caller's array or sparse matrix into a tensor or an operator."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from torchbh.operators.base import Linear, Operator, SparseMatrix
from torchbh.plumbing import checks
from torchbh.plumbing.devices import has_float64

Array = Tensor | np.ndarray
Matrix = Array | Operator | scipy.sparse.sparray | scipy.sparse.spmatrix

FULL = 0.25  # with this share of entries, a sparse matrix is no smaller than a dense one


def tensor(name: str, value: Any, device: torch.device | None) -> Any:
    """A NumPy array as a tensor of its own. Anything else is returned as it is."""
    if isinstance(value, Tensor) or not isinstance(value, np.ndarray):
        return value
    if np.ma.is_masked(value):
        raise TypeError(f"{name} is a masked array; pass {name}.data, and mask=~{name}.mask")
    if value.dtype.kind not in "buifc":
        raise TypeError(f"{name} must hold numbers, got {value.dtype}")
    widest: np.dtype = np.dtype(np.complex128 if value.dtype.kind == "c" else np.float64)
    if device is not None and not has_float64(device):
        widest = np.dtype(np.complex64 if value.dtype.kind == "c" else np.float32)
    dtype = (
        widest
        if value.dtype.kind in "fc" and value.itemsize > widest.itemsize
        else value.dtype.newbyteorder("=")
    )
    return torch.as_tensor(np.array(value, dtype, order="C"), device=device)


def sparse(name: str, matrix: Any, device: torch.device | None) -> SparseMatrix | None:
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
        rows, columns, values = (v.clone() for v in (*coo.indices(), coo.values()))
    else:
        coo = scipy.sparse.coo_array(matrix, copy=True)
        coo.sum_duplicates()
        rows, columns = (tensor(name, index, device).long() for index in coo.coords)
        values = tensor(name, coo.data, device)
    values = floating(checks.dense_tensor(name, values))
    checks.finite(name, values)
    return SparseMatrix(rows, columns, values, matrix.shape)


def linear(name: str, value: Any, device: torch.device | None) -> Linear:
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
    matrix = checks.dense_tensor(name, tensor(name, value, device), min_dims=2)
    if 0 in matrix.shape[-2:]:
        raise ValueError(f"{name} must have rows and columns, got shape {tuple(matrix.shape)}")
    if matrix.ndim == 2:  # a matrix that belongs to one problem fails only that problem
        checks.finite(name, matrix)
    return floating(matrix)


def floating(matrix: Tensor) -> Tensor:
    """Integers in the default dtype, unless that would round them."""
    if matrix.is_floating_point() or matrix.is_complex():
        return matrix
    cast = matrix.to(torch.get_default_dtype())
    exact = matrix.is_meta or matrix.itemsize < 4 or bool((cast.to(matrix) == matrix).all())
    return cast if exact else matrix.double()
