"""The one place that chooses how H is factorised.

Sides whose maps are all sparse form the core of H, and a dense side borders it. A core of
independent dense blocks is one batch of dense factors. Any other goes by nested dissection,
in compiled code on a CPU and in batches elsewhere.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbh.exact import compiled
from torchbh.exact.constants import FEWER, LEAST_DAMPING, TINY
from torchbh.exact.newton import fronts
from torchbh.exact.newton.factor import Bordered, Cholesky, Factor, Structure
from torchbh.exact.newton.gram import Gram
from torchbh.exact.newton.matrix import Matrix, Side, pattern
from torchbh.operators import Linear
from torchbh.plumbing import devices
from torchbh.problem import maps
from torchbh.problem.blocks import Blocks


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
        """`H^-1 rhs` for one side, a few problems at a time."""
        parts = (
            self.factorise([side.select(rows)], [[weight[rows]]], [d[rows]]).solve(rhs[rows])
            for rows in self.chunks([side], len(rhs))
        )
        return torch.cat(list(parts))

    def chunks(self, sides: Sequence[Side], count: int) -> list[slice]:
        """Groups of problems whose factors fit in memory together."""
        L, size = sides[0].A.A.shape[-2], sum(side.A.width for side in sides)
        floats = 4 * sum(side.A.width for side in sides if not side.sparse) * (size + L) // 3
        core = [i for i, side in enumerate(sides) if side.sparse]
        if (blocks := _blocks(sides, core)) is not None:
            height, width = blocks.matrices.shape[-2:]
            floats = 3 * floats + blocks.count * width * (height + 2 * width)
        elif core:
            structure, on_diagonal = self._core(sides, core)
            floats = 3 * floats + structure.floats + 4 * len(on_diagonal)
        device, together = self._like.device, max(1, count)
        if 8 * floats * count > devices.LITTLE:
            devices.require_memory(8 * floats, device, f"solve, on {size:,} columns,", FEWER)
            together = max(1, devices.chunk_bytes(device) // (8 * floats))
        return [slice(first, first + together) for first in range(0, count, together)]

    def _factorise(self, matrix: Matrix) -> Factor:
        sides = matrix.sides
        factor: Factor
        core = [i for i, side in enumerate(sides) if side.sparse]
        if not core:
            core, factor = [0], Cholesky(matrix.block(0, 0))
        elif (blocks := _blocks(sides, core)) is not None:
            (i,) = core
            factor = _BlockFactor(blocks, matrix.W[i][i], matrix.d[i], matrix.damping)
        else:
            structure, on_diagonal = self._core(sides, core)
            factor = structure.factorise(matrix.values(core, on_diagonal))
        if len(core) == len(sides):
            return factor
        inner, outer = core[0], 1 - core[0]
        F, G = matrix.block(outer, inner).mT, matrix.block(outer, outer)
        return Bordered(factor, F, G, core_first=inner == 0)

    def _gram(self, left: Linear, right: Linear) -> Gram:
        if (left, right) not in self._grams:
            self._grams[left, right] = Gram(*(maps.entries(A, self._like) for A in (left, right)))
        return self._grams[left, right]

    def _core(self, sides: Sequence[Side], core: Sequence[int]) -> tuple[Structure, Tensor]:
        key = tuple(sides[i] for i in core)
        if key not in self._cores:
            rows, columns, size = pattern(sides, core, self._gram, self._like.device)
            module = (rows.is_cpu and compiled.load("fronts")) or fronts
            self._cores[key] = module.Fronts(rows, columns, size), rows == columns
        return self._cores[key]


def _blocks(sides: Sequence[Side], core: Sequence[int]) -> Blocks | None:
    """The core's map, if nothing joins its blocks."""
    if len(core) != 1 or sides[core[0]].Q is not None:
        return None
    return A if isinstance(A := sides[core[0]].A.A, Blocks) else None


class _BlockFactor(Factor):
    """Of `A^T diag(weight) A + diag(d)`: a dense factor for each block."""

    def __init__(self, A: Blocks, weight: Tensor, d: Tensor, damping: Tensor) -> None:
        H = A.matrices.mT @ (A.split(weight, 0)[..., None] * A.matrices)
        diagonal = H.diagonal(dim1=-2, dim2=-1)
        diagonal.add_(A.split(d, 1)).mul_(1 + damping[..., None]).add_(TINY)
        self.A, self.blocks = A, Cholesky(H)
        self.failed = self.blocks.failed.any(-1)

    def down(self, columns: Tensor) -> Tensor:
        return self.blocks.down(self.A.split(columns.mT, 1).movedim(1, -1)).flatten(1, 2)

    def up(self, columns: Tensor) -> Tensor:
        solved = self.blocks.up(columns.unflatten(1, (self.A.count, -1)))
        return self.A.joined(solved.movedim(-1, 1), 1).mT
