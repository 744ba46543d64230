"""The entries of `left^T diag(weight) right`, for two sparse matrices and many weights."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchbh.operators import SparseMatrix

MAX_PAIRS = 4_000_000


class Gram:
    """Each pair of entries that share a row of `left` and `right` adds to one entry of the product.

    A table of those pairs makes the product one gather and one scatter. Long rows have too many
    pairs for a table, and SciPy multiplies them on the host.
    """

    def __init__(self, left: SparseMatrix, right: SparseMatrix) -> None:
        self.shape = left.shape[1], right.shape[1]
        in_row = torch.bincount(right.rows, minlength=right.shape[0])
        partners = in_row[left.rows]
        self.pairs = int(partners.sum())
        if self.pairs > max(MAX_PAIRS, 4 * len(partners)):
            self.on_host = _on_host(left), _on_host(right)
            pattern = (self.on_host[0] != 0).T @ (self.on_host[1] != 0)
            self.places = np.sort(self._places(pattern.tocoo()))
            places, self.pairs = torch.from_numpy(self.places).to(left.rows.device), 0
        else:
            first = torch.repeat_interleave(partners, output_size=self.pairs)
            # The partners of an entry are a run of those of `right`, which are in order of rows.
            ends = in_row.cumsum(0)[left.rows] - partners.cumsum(0)
            second = ends[first] + torch.arange(self.pairs, device=first.device)
            places = left.columns[first] * self.shape[1] + right.columns[second]
            places, slots = places.unique(return_inverse=True)
            products = left.values[first] * right.values[second]
            shape = max(1, len(places)), left.shape[0]
            self.table = SparseMatrix(slots, left.rows[first], products, shape)
        self.rows, self.columns = places // self.shape[1], places % self.shape[1]

    def values(self, weight: Tensor) -> Tensor:
        """(n, rows of `left`) -> (n, entries)"""
        if not hasattr(self, "on_host"):
            return self.table(weight)[:, : len(self.rows)]
        (left, right), values = self.on_host, np.zeros((len(weight), len(self.rows)))
        for one, scales in zip(values, weight.cpu().numpy(), strict=True):
            product = (left.T @ (scipy.sparse.diags_array(scales) @ right)).tocoo()
            one[self.places.searchsorted(self._places(product))] = product.data
        return torch.from_numpy(values).to(weight.device)

    def dense(self, weight: Tensor) -> Tensor:
        matrix = weight.new_zeros(len(weight), *self.shape)
        matrix[:, self.rows, self.columns] = self.values(weight)
        return matrix

    def _places(self, product: scipy.sparse.coo_array) -> np.ndarray:
        return product.row.astype(np.int64) * self.shape[1] + product.col


def _on_host(A: SparseMatrix) -> scipy.sparse.csr_array:
    rows, columns, values = (part.cpu().numpy() for part in (A.rows, A.columns, A.values))
    return scipy.sparse.csr_array((values, (rows, columns)), A.shape)
