"""Cholesky factors `H = R R^T`: what each offers, dense ones, and a factor with a dense border."""

from typing import Protocol

import torch
from torch import Tensor


class Factor(Protocol):
    """Of a batch of n matrices. `down` and `up` take right sides as columns, (n, size, k)."""

    failed: Tensor  # (n,): rounding left the matrix indefinite, and its solutions mean nothing

    def down(self, columns: Tensor) -> Tensor:
        """`R^-1 columns`, in an order and with a padding of the factor's own."""

    def up(self, columns: Tensor) -> Tensor:
        """`R^-T columns`, for a result of `down`."""

    def solve(self, rhs: Tensor) -> Tensor:
        """`H^-1 rhs`, for one right side each, (n, size)."""
        return self.up(self.down(rhs[..., None]))[..., 0]


class Structure(Protocol):
    """A way to factorise the matrices that share one sparse pattern."""

    floats: int  # about how many one problem's factor takes

    def factorise(self, values: Tensor) -> Factor:
        """`values` is (n, entries), in the pattern's order. Entries in one place add up."""


class Cholesky(Factor):
    """Of (..., size, size) matrices, whose lower triangles are read."""

    def __init__(self, matrices: Tensor) -> None:
        # On a CPU, clearing the unused half of an upper factor is several times quicker.
        upper, info = torch.linalg.cholesky_ex(matrices.mT, upper=True)
        self.lower, self.failed = upper.mT, info != 0

    def down(self, columns: Tensor) -> Tensor:
        # Unlike torch.cholesky_solve, this does not copy the factor.
        return torch.linalg.solve_triangular(self.lower, columns, upper=False)

    def up(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.lower.mT, columns, upper=True)


class Bordered(Factor):
    """A core with dense columns beside it: pixels and a field's atoms, or snapshots and gains.

    [core  F]   [R    0] [R^T  Y  ]        Y = R^-1 F
    [F^T   G] = [Y^T  S] [0    S^T]        S S^T = G - Y^T Y
    """

    def __init__(self, core: Factor, F: Tensor, G: Tensor, *, core_first: bool) -> None:
        self.core, self.sizes, self.order = core, F.shape[1:], 1 if core_first else -1
        self.Y = core.down(F)
        self.schur = Cholesky(G.baddbmm(self.Y.mT, self.Y, alpha=-1))
        self.failed = core.failed | self.schur.failed

    def down(self, columns: Tensor) -> Tensor:
        f, g = columns.split_with_sizes(self.sizes[:: self.order], 1)[:: self.order]
        u = self.core.down(f)
        return torch.cat([u, self.schur.down(g - (u.mT @ self.Y).mT)], 1)

    def up(self, columns: Tensor) -> Tensor:
        u, v = columns.split_with_sizes(self.Y.shape[1:], 1)
        v = self.schur.up(v)
        return torch.cat([self.core.up(u - (v.mT @ self.Y.mT).mT), v][:: self.order], 1)
