"""One map after another."""

from typing import Any

from torch import Tensor

from torchbh.operators.base import (
    Linear,
    Operator,
    adjoint,
    apply,
    column_energy,
    following,
    has_orthonormal_rows,
    holds_complex,
)
from torchbh.operators.matrices import linear


class Chain(Operator):
    """`first @ second`, which applies `second` and then `first`, as matrices do."""

    first: Linear
    second: Linear

    def __init__(self, first: Any, second: Any) -> None:
        for A in (first, second):
            if getattr(A, "ndim", 2) != 2:
                raise ValueError(
                    f"@ chains operators and matrices, got shape {tuple(A.shape)}; to apply an "
                    "operator A to vectors z, call A(z)"
                )
        first, second = (linear("each side of @", A, None) for A in (first, second))
        if first.shape[1] != second.shape[0]:
            raise ValueError(
                f"the shapes {tuple(first.shape)} and {tuple(second.shape)} do not chain: the "
                "first needs a column for each row of the second"
            )
        super().__init__(first.shape[0], second.shape[1])
        self._hold("first", first)
        self._hold("second", second)

    def forward(self, z: Tensor) -> Tensor:
        return apply(*following(self.first, apply(*following(self.second, z))))

    def adjoint(self, u: Tensor) -> Tensor:
        return adjoint(*following(self.second, adjoint(*following(self.first, u))))

    def solve_shifted(self, rhs: Tensor, shift: Tensor | float) -> Tensor:
        first, second = self.first, self.second
        if isinstance(first, Tensor) or isinstance(second, Tensor):
            return super().solve_shifted(rhs, shift)
        if (energy := column_energy(first)) is not None:
            return second.solve_shifted(rhs / energy, shift / energy)
        if column_energy(second) == 1 and has_orthonormal_rows(second):
            return second.adjoint(first.solve_shifted(second(rhs), shift))
        return super().solve_shifted(rhs, shift)

    def _column_energy(self) -> float | None:
        first, second = column_energy(self.first), column_energy(self.second)
        return None if first is None or second is None else first * second

    def _orthonormal_rows(self) -> bool:
        return has_orthonormal_rows(self.first) and has_orthonormal_rows(self.second)

    def _gives_complex(self) -> bool:
        return holds_complex(self.first) or holds_complex(self.second)
