"""What every structure offers."""

from typing import Protocol

from torch import Tensor


class Factor(Protocol):
    """A factorised batch of n matrices."""

    failed: Tensor  # (n,): rounding left the matrix indefinite, and its solutions mean nothing

    def solve(self, rhs: Tensor) -> Tensor:
        """Each row of (n, k, size) is a right side."""


class Structure(Protocol):
    """A way to factorise the matrices that share one sparse pattern."""

    floats: int  # about how many one problem's factor takes

    def factorise(self, values: Tensor) -> Factor:
        """`values` is (n, entries), in the pattern's order. Entries in one place add up."""
