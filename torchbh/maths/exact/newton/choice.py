"""The one place that chooses a structure.

Sides whose maps are all sparse form the core of H, and a dense side borders it. The core is banded
if some simple order makes it so, dense if its factor would fill in anyway, and otherwise general.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbh.maths.exact import maps
from torchbh.maths.exact.constants import LEAST_DAMPING
from torchbh.maths.exact.newton.banded import Banded
from torchbh.maths.exact.newton.bordered import Bordered
from torchbh.maths.exact.newton.dense import Cholesky, Dense
from torchbh.maths.exact.newton.factor import Factor, Structure
from torchbh.maths.exact.newton.gram import Gram
from torchbh.maths.exact.newton.matrix import Matrix, Side, pattern
from torchbh.maths.exact.newton.sparse import General
from torchbh.operators import Linear

SMALL = 160  # unknowns, below which nothing beats a dense factor
BANDED_FLOATS = 2**30  # a wider band is left to the general factorisation, which is smaller
CHUNK_FLOATS = 2**26  # for the factors of the problems that are worked on together


class Algebra:
    """Factorises the matrices of one batch, and remembers what it found out about their pattern."""

    def __init__(self, like: Tensor) -> None:
        self._like = like.new_empty(0)
        self._grams: dict[tuple[Linear, Linear], Gram] = {}
        self._cores: dict[tuple[object, ...], tuple[Structure, Tensor]] = {}

    def factorise(
        self,
        sides: Sequence[Side],
        W: Sequence[Sequence[Tensor]],
        d: Sequence[Tensor],
        damping: Tensor | None = None,
    ) -> Factor:
        """The factor of H with its diagonal multiplied by `1 + damping`, (n, 1).

        Without `damping`, it is raised until each matrix has a factor, which waits for the device.
        """
        if damping is not None:
            return self._factorise(Matrix(sides, W, d, damping, self._gram))
        damping = torch.full_like(d[0][:, :1], 10 * LEAST_DAMPING)
        for _ in range(4):
            factor = self.factorise(sides, W, d, damping)
            if not factor.failed.any():
                break
            damping = torch.where(factor.failed[:, None], 100 * damping, damping)
        return factor

    def solve(self, side: Side, weight: Tensor, d: Tensor, rhs: Tensor) -> Tensor:
        """`H^-1 rhs` for one side and one right side, a few problems at a time."""
        factors = (
            (self.factorise([side.select(rows)], [[weight[rows]]], [d[rows]]), rhs[rows, None])
            for rows in self.chunks([side], len(rhs))
        )
        return torch.cat([factor.solve(part)[:, 0] for factor, part in factors])

    def chunks(self, sides: Sequence[Side], count: int) -> list[slice]:
        """Groups of problems whose factors fit in memory together."""
        L, size = sides[0].A.A.shape[-2], sum(side.A.width for side in sides)
        floats = 4 * sum(side.A.width for side in sides if not side.sparse) * (size + L) // 3
        if core := [i for i, side in enumerate(sides) if side.sparse]:
            structure, on_diagonal = self._core(sides, core)
            floats = 3 * floats + structure.floats + 4 * len(on_diagonal)
        return _slices(count, max(1, CHUNK_FLOATS // floats))

    def _factorise(self, matrix: Matrix) -> Factor:
        sides = matrix.sides
        core = [i for i, side in enumerate(sides) if side.sparse]
        if not core:
            return _dense(matrix)

        structure, on_diagonal = self._core(sides, core)
        factor = structure.factorise(matrix.values(core, on_diagonal))
        if len(core) == len(sides):
            return factor
        inner, outer = core[0], 1 - core[0]
        F, G = matrix.block(outer, inner), matrix.block(outer, outer)
        return Bordered(factor, F, G, core_first=inner == 0)

    def _gram(self, left: Linear, right: Linear) -> Gram:
        if (left, right) not in self._grams:
            self._grams[left, right] = Gram(*(maps.entries(A, self._like) for A in (left, right)))
        return self._grams[left, right]

    def _core(self, sides: Sequence[Side], core: Sequence[int]) -> tuple[Structure, Tensor]:
        key = tuple(sides[i] for i in core)
        if key not in self._cores:
            rows, columns, size = pattern(sides, core, self._gram, self._like.device)
            self._cores[key] = _structure(rows, columns, size), rows == columns
        return self._cores[key]


def _dense(matrix: Matrix) -> Factor:
    if len(matrix.sides) == 1:
        return Cholesky(matrix.block(0, 0))
    A, F, G = matrix.block(0, 0), matrix.block(1, 0), matrix.block(1, 1)
    return Cholesky(torch.cat([torch.cat([A, F.mT], -1), torch.cat([F, G], -1)], -2))


def _structure(rows: Tensor, columns: Tensor, size: int) -> Structure:
    place, width = _narrowest_order(rows, columns, size)
    if size <= SMALL and width > 0:
        return Dense(rows, columns, size)
    # A square picture has the widest band that is worth it, unless the band is nearly full.
    if width**2 <= 4 * size or (16 * width <= size and 2 * len(rows) >= size * width):
        banded = Banded(rows, columns, place, max(1, width))
        if banded.floats <= BANDED_FLOATS:
            return banded
    if 20 * len(rows) < size**2:
        general = General(rows, columns, size)
        if 6 * general.floats < size**2:
            return general
    return Dense(rows, columns, size)


def _narrowest_order(rows: Tensor, columns: Tensor, size: int) -> tuple[Tensor, int]:
    """As given, or transposed: the order of a picture wider than high, or of h and m in turn."""

    def band(place: Tensor) -> tuple[Tensor, int]:
        return place, int((place[rows] - place[columns]).abs().max())

    given = torch.arange(size, device=rows.device)
    orders = [band(given)]
    for run in {orders[0][1], size // 2}:
        if run > 1 and size % run == 0:
            orders.append(band(given.view(run, -1).T.flatten()))
    return min(orders, key=lambda order: order[1])


def _slices(count: int, width: int) -> list[slice]:
    return [slice(first, first + width) for first in range(0, count, width)]
