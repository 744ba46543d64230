"""Any sparse pattern: the multifrontal Cholesky factor, in the batches that `dissection` plans.

    [A  F^T]        R = chol(A)        the parent's front gains  G - U U^T
    [F  G  ]        U = F R^-T

On a picture the work grows as the cube of the side, and each batch is a few tensor operations.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbh.exact.newton import dissection
from torchbh.exact.newton.factor import Cholesky, Factor

_NEGLIGIBLE = 1e-100  # couplings die away exponentially, and denormal numbers are slow


class Bundle(NamedTuple):
    """Fronts of one shape. Their padding holds zeros, so it may be added anywhere."""

    fronts: int
    side: int
    pivots: int
    offset: int
    first: int
    boundary: Tensor  # the slot of each row of G
    targets: Tensor  # the place that each entry of G is added to


class Fronts:
    """The plan for one pattern, on its device."""

    def __init__(self, rows: Tensor, columns: Tensor, size: int) -> None:
        plan = dissection.plan(rows.cpu().numpy(), columns.cpu().numpy(), size, batched=True)
        self.slots, self.places, self.padding = (
            torch.from_numpy(v).to(rows.device) for v in (plan.slots, plan.places, plan.padding)
        )
        self.batches = [_batch(plan.tree, fronts, rows.device) for fronts in plan.batches]
        self.slot_count, self.place_count = plan.slot_count, plan.place_count
        self.floats = 2 * plan.place_count

    def factorise(self, values: Tensor) -> "Multifrontal":
        n, parts, failures = len(values), [], []
        flat = values.new_zeros(n, self.place_count).index_fill_(1, self.padding, 1)
        flat.scatter_add_(1, self.places.expand(n, -1), values)
        for fronts, side, s, offset, _, _, targets in self.batches:
            front = flat.narrow(1, offset, fronts * side**2).reshape(-1, side, side)
            inverse, failed = _inverse_cholesky(front[:, :s, :s])
            U = _flushed(front[:, s:, :s] @ inverse.mT)
            update = front[:, s:, s:].baddbmm(U, U.mT, alpha=-1)
            flat.scatter_add_(1, targets.expand(n, -1), update.view(n, -1))
            parts.append((inverse, U))
            failures.append(failed.view(n, -1))
        return Multifrontal(self, parts, torch.cat(failures, 1).any(1))


class Multifrontal(Factor):
    def __init__(self, fronts: Fronts, parts: list[tuple[Tensor, Tensor]], failed: Tensor) -> None:
        self.slots, self.slot_count, self.failed = fronts.slots, fronts.slot_count, failed
        self.steps = list(zip(fronts.batches, parts, strict=True))

    def down(self, columns: Tensor) -> Tensor:
        n, _, k = columns.shape
        x = columns.new_zeros(n, self.slot_count, k)
        x.scatter_(1, self.slots[:, None].expand(n, -1, k), columns)
        for batch, (inverse, U) in self.steps:
            own = x.narrow(1, batch.first, batch.fronts * batch.pivots)
            half = torch.bmm(inverse, own.reshape(-1, batch.pivots, k))
            own.copy_(half.view(n, -1, k))
            passed = torch.bmm(U, half.neg_()).view(n, -1, k)
            x.scatter_add_(1, batch.boundary[:, None].expand(n, -1, k), passed)
        return x

    def up(self, columns: Tensor) -> Tensor:
        (n, _, k), x = columns.shape, columns.clone(memory_format=torch.contiguous_format)
        for batch, (inverse, U) in self.steps[::-1]:
            own = x.narrow(1, batch.first, batch.fronts * batch.pivots)
            around = x.gather(1, batch.boundary[:, None].expand(n, -1, k)).view(*U.shape[:2], k)
            half = own.reshape(-1, batch.pivots, k).baddbmm(U.mT, around, alpha=-1)
            own.copy_(torch.bmm(inverse.mT, half).view(n, -1, k))
        return x.gather(1, self.slots[:, None].expand(n, -1, k))


def _batch(tree: dissection.Tree, fronts: dissection.Indices, device: torch.device) -> Bundle:
    side, s = int(tree.side[fronts[0]]), int(tree.depth[fronts[0]])
    offset, first = int(tree.offset[fronts[0]]), int(tree.first[fronts[0]])
    index, above = np.arange(side - s), tree.parent[fronts, None]
    real = index < tree.width[fronts, None]
    index = (tree.start[fronts, None] + index) * real
    local = tree.rows[index] * real
    boundary, rows, columns = (
        torch.from_numpy(v).to(device)
        for v in (tree.slots[index] * real, tree.offset[above] + local * tree.side[above], local)
    )
    targets = rows[:, :, None] + columns[:, None]
    return Bundle(len(fronts), side, s, offset, first, boundary.flatten(), targets.flatten())


def _inverse_cholesky(A: Tensor) -> tuple[Tensor, Tensor]:
    """Products with the inverse are far quicker than many small triangular solves."""
    if A.shape[-1] == 1:
        return A.rsqrt(), ~(A > 0)
    factor = Cholesky(A)
    identity = torch.eye(A.shape[-1], dtype=A.dtype, device=A.device)
    return _flushed(factor.down(identity)), factor.failed


def _flushed(values: Tensor) -> Tensor:
    return torch.hardshrink(values, _NEGLIGIBLE, out=values)
