"""Sampling."""

import torch
from torch import Tensor

from torchbh.operators.base import Operator, coo
from torchbh.operators.matrices import Array, tensor
from torchbh.plumbing import checks


class Selection(Operator):
    """The entries where `keep` is True. For another choice in each problem, use `mask`.

    Args:
        keep: A boolean vector, or a picture of them, which is flattened row by row.

    Example:
        >>> Selection(torch.tensor([True, False, True]))(torch.tensor([1.0, 2.0, 3.0]))
        tensor([1., 3.])
    """

    index: Tensor

    def __init__(self, keep: Array) -> None:
        keep = checks.dense_tensor("keep", tensor("keep", keep, None), min_dims=1)
        if keep.dtype != torch.bool:
            raise TypeError(f"keep must be boolean, True for each entry to keep, got {keep.dtype}")
        if not len(index := keep.flatten().nonzero()[:, 0]):
            raise ValueError("keep must be True somewhere")
        super().__init__(len(index), keep.numel())
        self._hold("index", index)

    def forward(self, z: Tensor) -> Tensor:
        return self._operand(z, 1).index_select(-1, self.index.to(z.device))

    def adjoint(self, u: Tensor) -> Tensor:
        return u.new_zeros(*u.shape[:-1], self.shape[1]).index_add(-1, self.index.to(u.device), u)

    def as_sparse(self) -> Tensor:
        rows = torch.arange(self.shape[0], device=self.index.device)
        return coo(rows, self.index, torch.ones_like(rows), self.shape)

    def _orthonormal_rows(self) -> bool:
        return True
