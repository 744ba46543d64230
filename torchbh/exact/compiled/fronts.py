"""The multifrontal factor of `newton/fronts.py` for a CPU: front by front, with little padding."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbh.exact.compiled.jit import Array, inlined, jit, summing
from torchbh.exact.compiled.linalg import cholesky, tile
from torchbh.exact.compiled.loading import kernel
from torchbh.exact.newton import dissection
from torchbh.exact.newton.dissection import Tree
from torchbh.exact.newton.factor import Factor

FACTORISE, DOWN, UP = range(3)


def build() -> None:
    """Compile the kernel, or load it."""
    one = torch.zeros(1, dtype=torch.long, device="cpu")
    Fronts(one, one, 1).factorise(torch.ones(1, 1, dtype=torch.float64, device="cpu"))


class Fronts:
    def __init__(self, rows: Tensor, columns: Tensor, size: int) -> None:
        self.plan = dissection.plan(rows.numpy(), columns.numpy(), size, batched=False)
        self.floats = self.plan.place_count

    def factorise(self, values: Tensor) -> "Multifrontal":
        return Multifrontal(self.plan, values)


class Multifrontal(Factor):
    def __init__(self, plan: dissection.Plan, values: Tensor) -> None:
        self.slots, self.slot_count = torch.from_numpy(plan.slots), plan.slot_count
        flat = torch.from_numpy(np.zeros((len(values), plan.place_count)))  # in huge pages
        flat.index_fill_(1, torch.from_numpy(plan.padding), 1)
        flat.scatter_add_(1, torch.from_numpy(plan.places).expand(len(values), -1), values)
        self.failed = torch.zeros(len(values), dtype=torch.bool, device=values.device)
        factors = Factors(plan.tree, flat.numpy(), self.failed.numpy())
        nothing = np.empty((0, 0, 0))
        self.run = functools.partial(kernel(work, factors, FACTORISE, nothing), factors)
        self.run(FACTORISE, nothing)

    def down(self, columns: Tensor) -> Tensor:
        n, _, k = columns.shape
        x = columns.new_zeros(n, self.slot_count, k)
        x.numpy()[:, self.slots.numpy()] = columns.numpy(force=True)
        self.run(DOWN, x.numpy())
        return x

    def up(self, columns: Tensor) -> Tensor:
        x = columns.clone(memory_format=torch.contiguous_format)
        self.run(UP, x.numpy())
        return x.gather(1, self.slots[:, None].expand(len(x), -1, x.shape[-1]))


class Factors(NamedTuple):
    tree: Tree
    flat: Array  # (n, places)
    failed: Array


def work(factors: Factors, task: int, x: Array) -> None:
    """One entry for all three tasks, so that there is one thing to compile. x is (n, slots, k)."""
    tree, flat, count = factors.tree, factors.flat, len(factors.tree.parent)
    for problem in range(len(flat)):
        if task == FACTORISE:
            factors.failed[problem] = not _factorise(tree, flat[problem])
            continue
        for step in range(count):
            f = step if task == DOWN else count - 1 - step
            panel = _panel(tree, flat[problem], f)
            boundary = tree.slots[tree.start[f] : tree.start[f] + tree.width[f]]
            if task == DOWN:
                _down(panel, x[problem], tree.first[f], boundary)
            else:
                _up(panel, x[problem], tree.first[f], boundary)


@jit
def _panel(tree: Tree, flat: Array, f: int) -> Array:
    """The pivots' columns of a front: A above F, and later R above U."""
    side, s = tree.side[f], tree.depth[f]
    return flat[tree.offset[f] : tree.offset[f] + side * s].reshape(side, s)


@jit
def _factorise(tree: Tree, flat: Array) -> bool:
    """G exists only from a front's first child to the front itself, so the cache can hold it."""
    nothing = np.empty((0, 0))
    blocks = [nothing] * len(tree.parent)
    for f in range(len(blocks)):
        panel, above = _panel(tree, flat, f), tree.parent[f]
        if not cholesky(panel, tree.depth[f]):
            return False
        for one in (f, above):
            if len(blocks[one]) == 0:
                blocks[one] = np.zeros((tree.width[one], tree.width[one]))
        rows = tree.rows[tree.start[f] : tree.start[f] + tree.width[f]]
        _pass_on(panel, blocks[f], _panel(tree, flat, above), blocks[above], rows)
        blocks[f] = nothing
    return True


@summing
def _pass_on(panel: Array, G: Array, their_panel: Array, their_G: Array, rows: Array) -> None:
    """The parent's `front[rows, rows] += G - U U^T`, in the lower triangle."""
    s, theirs = panel.shape[1], their_panel.shape[1]
    for i in range(0, len(rows), 4):
        for j in range(0, min(i + 4, len(rows)), 2):
            products = tile(panel, s + i, panel, s + j, s)
            for across in range(2):
                for down in range(4):
                    if j + across <= i + down < len(rows):
                        row, column = rows[i + down], rows[j + across]
                        value = G[i + down, j + across] - products[across][down]
                        if column < theirs:
                            their_panel[row, column] += value
                        else:
                            their_G[row - theirs, column - theirs] += value


@summing
def _down(panel: Array, x: Array, first: int, boundary: Array) -> None:
    """`x[pivots] = R^-1 x[pivots]`, and then `x[boundary] -= U x[pivots]`."""
    s, k = panel.shape[1], x.shape[1]
    own, total = x[first : first + s], np.empty(k)
    for i in range(s + len(boundary)):
        slot, known = first + i if i < s else boundary[i - s], min(i, s)
        scale = panel[i, i] if i < s else 1.0
        if k == 1:
            x[slot, 0] = (x[slot, 0] - _dot(panel, i, own, known)) * scale
            continue
        for c in range(k):
            total[c] = x[slot, c]
        for j in range(0, known - 3, 4):
            u0, u1, u2, u3 = panel[i, j], panel[i, j + 1], panel[i, j + 2], panel[i, j + 3]
            for c in range(k):
                total[c] -= (
                    u0 * own[j, c] + u1 * own[j + 1, c] + u2 * own[j + 2, c] + u3 * own[j + 3, c]
                )
        for j in range(known - known % 4, known):
            for c in range(k):
                total[c] -= panel[i, j] * own[j, c]
        for c in range(k):
            x[slot, c] = total[c] * scale


@inlined
def _dot(panel: Array, i: int, own: Array, known: int) -> float:
    total = 0.0
    for j in range(known):
        total += panel[i, j] * own[j, 0]
    return total


@summing
def _up(panel: Array, x: Array, first: int, boundary: Array) -> None:
    """`x[pivots] = R^-T (x[pivots] - U^T x[boundary])`"""
    s = panel.shape[1]
    own = np.empty(s)
    for c in range(x.shape[1]):
        for j in range(s):
            own[j] = x[first + j, c]
        for i in range(s + len(boundary) - 1, -1, -1):
            value = own[i] * panel[i, i] if i < s else x[boundary[i - s], c]
            if i < s:
                x[first + i, c] = value
            for j in range(min(i, s)):
                own[j] -= panel[i, j] * value
