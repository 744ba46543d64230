"""A map that falls into independent dense blocks, as one dictionary for each snapshot does."""

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchbh.operators import Operator, SparseMatrix

SMALLEST = 64  # entries in a block. Smaller blocks are a sparse matrix like any other.
FILLED = 0.1  # the least share of entries in the blocks, once all are padded to one shape

Slots = tuple[Tensor | None, Tensor | None]


class Blocks(Operator):
    """`matrices` is (count, rows, columns), or one matrix that every block has.

    `slots` gives each row's and each column's place in the padded blocks, laid end to end. None
    means that they lie so already.
    """

    def __init__(self, matrices: Tensor, count: int, slots: Slots = (None, None)) -> None:
        whole = (count * size for size in matrices.shape[-2:])
        super().__init__(*(n if v is None else len(v) for n, v in zip(whole, slots, strict=True)))
        self.matrices, self.count, self.slots = matrices, count, slots

    @classmethod
    def found_in(cls, A: SparseMatrix) -> "Blocks | None":
        """Whatever the order of A's rows and columns. Gradients reach A's values."""
        (L, N), rows, columns = A.shape, A.rows.cpu().numpy(), A.columns.cpu().numpy()
        if len(rows) < 2 * min(L, N):
            return None
        graph = scipy.sparse.coo_array(
            (np.ones(len(rows), bool), (rows, L + columns)), (L + N,) * 2
        )
        label = connected_components(graph, directed=False)[1]
        # A row or a column with no entries may lie in any block, so they are dealt out.
        used = np.bincount(label)[label] > 1
        blocks, label[used] = np.unique(label[used], return_inverse=True)
        label[~used] = np.arange((~used).sum()) % len(blocks)
        height, width = (int(np.bincount(part).max()) for part in (label[:L], label[L:]))
        floats = len(blocks) * height * width
        if len(blocks) < 2 or height * width < SMALLEST or len(rows) < FILLED * floats:
            return None
        down, across = (
            torch.from_numpy(_slots(*pair)).to(A.rows.device)
            for pair in ((label[:L], height), (label[L:], width))
        )
        places = down[A.rows] * width + across[A.columns] % width
        slots = (
            _unless_in_order(down, len(blocks) * height),
            _unless_in_order(across, len(blocks) * width),
        )
        matrices = A.values.new_zeros(floats).index_add(0, places, A.values)
        return cls(matrices.view(-1, height, width), len(blocks), slots)

    def holding(self, matrices: Tensor) -> "Blocks":
        """The same arrangement of other values."""
        return Blocks(matrices, self.count, self.slots)

    def forward(self, z: Tensor) -> Tensor:
        return self.joined(_times(self.split(z, 1), self.matrices.to(z.dtype).mT), 0)

    def adjoint(self, u: Tensor) -> Tensor:
        return self.joined(_times(self.split(u, 0), self.matrices.to(u.dtype)), 1)

    def split(self, v: Tensor, axis: int) -> Tensor:
        """(..., rows or columns) -> (..., count, those of a block), padded with zeros."""
        size, slots = self.count * self.matrices.shape[axis - 2], self.slots[axis]
        if slots is not None:
            v = v.new_zeros(*v.shape[:-1], size).scatter(-1, slots.expand(v.shape), v)
        return v.unflatten(-1, (self.count, -1))

    def joined(self, v: Tensor, axis: int) -> Tensor:
        """The reverse of `split`."""
        v, slots = v.flatten(-2), self.slots[axis]
        return v if slots is None else v.gather(-1, slots.expand(*v.shape[:-1], -1))

    @property
    def entries(self) -> SparseMatrix:
        values = self.matrices.detach().expand(self.count, -1, -1)
        rows, columns = (
            self.split(torch.arange(size, device=values.device), axis)
            for axis, size in enumerate(self.shape)
        )
        block, down, across = values.nonzero().unbind(-1)
        rows, order = rows[block, down].sort(stable=True)
        return SparseMatrix(
            rows, columns[block, across][order], values[block, down, across][order], self.shape
        )


def _slots(label: np.ndarray, size: int) -> np.ndarray:
    order, slots = np.argsort(label, kind="stable"), np.empty(len(label), np.int64)
    ordered = label[order].astype(np.int64)
    slots[order] = ordered * size + np.arange(len(label)) - ordered.searchsorted(ordered)
    return slots


def _unless_in_order(slots: Tensor, size: int) -> Tensor | None:
    return None if len(slots) == size and (slots.diff() == 1).all() else slots


def _times(rows: Tensor, matrices: Tensor) -> Tensor:
    """(..., count, a) by (count, a, b), with one product for each block however long the batch."""
    if matrices.ndim == 2:
        return rows @ matrices
    product = rows.reshape(-1, *rows.shape[-2:]).transpose(0, 1) @ matrices
    return product.transpose(0, 1).reshape(*rows.shape[:-1], matrices.shape[-1])
