"""Any sparse pattern: SuperLU, on the host, one problem at a time."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import splu
from torch import Tensor


class General:
    def __init__(self, rows: Tensor, columns: Tensor, size: int) -> None:
        self.coordinates, self.size = (rows.cpu().numpy(), columns.cpu().numpy()), size
        # How far the factor fills in depends on the pattern alone, so any definite matrix tells.
        dominant = np.where(np.equal(*self.coordinates), float(len(rows)), -1.0)
        self.floats = 2 * self._superlu(dominant).nnz

    def factorise(self, values: Tensor) -> "SuperLU":
        return SuperLU([self._superlu(one) for one in values.cpu().numpy()], values.device)

    def _superlu(self, values: np.ndarray) -> Any:
        matrix = scipy.sparse.csc_array((values, self.coordinates), (self.size, self.size))
        try:  # pivots on the diagonal, in minimum-degree order: Cholesky in all but storage
            return splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        except RuntimeError:
            return None


class SuperLU:
    def __init__(self, factors: list[Any], device: torch.device) -> None:
        self.factors = factors
        self.failed = torch.tensor([factor is None for factor in factors], device=device)

    def solve(self, rhs: Tensor) -> Tensor:
        solved = [
            one if factor is None else factor.solve(one.T).T
            for factor, one in zip(self.factors, rhs.cpu().numpy(), strict=True)
        ]
        return torch.from_numpy(np.stack(solved)).to(rhs.device)
