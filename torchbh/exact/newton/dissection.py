"""Plan the factorisation of a sparse pattern by nested dissection. This runs once, on the host.

The unknowns are ordered so that a small separator cuts the graph in two, then each half, and so
on. A *front* eliminates one separator, or one small leaf: its *pivots*. That couples the later
unknowns around it, its *boundary*, and the parent's front takes those couplings over. Fronts of
one height in the tree do not touch, so those of like size are padded into one batch.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from torchbh.exact.newton.ordering import LEAF, Indices, dissection_order

BATCH_FLOATS = 20_000  # of padding, that cost as much as one more batch


class Tree(NamedTuple):
    """An entry for each front, children first. Its rows are its pivots, then its boundary."""

    parent: Indices
    offset: Indices  # its first place
    side: Indices  # its rows, with padding
    depth: Indices  # its pivots, with padding
    first: Indices  # the slot of its first pivot; the others follow
    width: Indices  # its boundary, which is `start : start + width` of the next two
    start: Indices
    slots: Indices
    rows: Indices  # in the parent's front


class Plan(NamedTuple):
    """Unknowns have *slots* in a padded vector, and entries have *places* among the fronts."""

    tree: Tree
    batches: list[Indices]  # fronts of one shape, which lie one after another
    slots: Indices  # of the unknowns
    places: Indices  # of the pattern's entries; those above the diagonal get the spare last one
    padding: Indices  # the places on the diagonal that stand for no unknown
    slot_count: int
    place_count: int


def plan(rows: Indices, columns: Indices, size: int, *, batched: bool) -> Plan:
    """For the symmetric pattern with these entries, which may repeat.

    Unless `batched`, a front is padded only as far as the compiled Cholesky factor needs, and only
    its pivots' columns have places.
    """
    rank = dissection_order(rows, columns, size)
    rows, columns = rank[rows], rank[columns]
    lower = scipy.sparse.coo_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    lower = scipy.sparse.tril(lower.tocsr(), -1, "coo")
    front, parent, height = _fronts(lower)
    owner, node = _boundaries(lower, front, parent, height)
    pivots, widths = np.bincount(front), np.bincount(owner, minlength=len(parent))

    depth, around, batches = -(-pivots // 4) * 4, widths + widths % 2, []
    for level in range(height.max() + 1 if batched else 0):
        for batch in _alike(np.flatnonzero(height == level), pivots, widths):
            depth[batch], around[batch] = pivots[batch].max(), widths[batch].max()
            batches.append(batch)
    order, side = np.concatenate(batches) if batched else np.arange(len(parent)), depth + around
    stride = side if batched else depth
    first, offset = np.empty((2, len(parent)), np.int64)
    first[order], offset[order] = (v[order].cumsum() - v[order] for v in (depth, side * stride))
    slot_count, place_count = int(depth.sum()), int((side * stride).sum())

    position, keys, starts = np.empty(size, np.int64), owner * size + node, widths.cumsum() - widths
    position[np.argsort(front, kind="stable")] = _runs(pivots)
    slots = first[front] + position

    def row_in(fronts: Indices, nodes: Indices) -> Indices:
        beyond = depth[fronts] + keys.searchsorted(fronts * size + nodes) - starts[fronts]
        return np.where(front[nodes] == fronts, position[nodes], beyond)

    boundaries = widths, starts, slots[node], row_in(parent[owner], node)
    tree = Tree(parent, offset, side, depth, first, *boundaries)
    below, places = np.flatnonzero(rows >= columns), np.full(len(rows), place_count)
    home = front[columns[below]]
    row = offset[home] + row_in(home, rows[below]) * stride[home]
    places[below] = row + position[columns[below]]
    short = np.repeat(np.arange(len(parent)), depth - pivots)
    padding = offset[short] + (pivots[short] + _runs(depth - pivots)) * (stride[short] + 1)
    return Plan(tree, batches, slots[rank], places, padding, slot_count, place_count + 1)


def _runs(lengths: Indices) -> Indices:
    """0, 1, ... up to each length in turn."""
    return np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)


def _fronts(lower: scipy.sparse.coo_array) -> tuple[Indices, Indices, Indices]:
    """Each unknown's front, and each front's parent and height. A root is its own parent.

    In the elimination tree, small subtrees become leaves, and unbranched chains separators.
    """
    above, count = _elimination_tree(lower)
    is_branch = (count > LEAF) & (above != np.arange(len(above)))
    branches = np.bincount(above[is_branch], minlength=len(above))
    joins = (count[above] <= LEAF) | ((count > LEAF) & (branches[above] == 1))
    top = np.where(joins, above, np.arange(len(above)))
    while (top != top[top]).any():
        top = top[top]
    tops, front = np.unique(top, return_inverse=True)
    parent, height = front[above[tops]], [0] * len(tops)
    for child, one in enumerate(parent.tolist()):
        height[one] = max(height[one], height[child] + (one != child))
    return front, parent, np.array(height)


def _elimination_tree(lower: scipy.sparse.coo_array) -> tuple[Indices, Indices]:
    """Each unknown's parent, and the size of its subtree.

    Parts merge as the unknowns are added in order, so only a spanning tree's edges matter.
    """
    size = lower.shape[0]
    coords = tuple(v.astype(np.int32) for v in lower.coords)  # as older SciPy needs
    by_later = scipy.sparse.csr_array((lower.row + 1.0, coords), lower.shape)
    tree = minimum_spanning_tree(by_later).tocoo()
    early, late = np.minimum(*tree.coords), np.maximum(*tree.coords)
    above, ancestor, count, order = list(range(size)), list(range(size)), [1] * size, late.argsort()
    for i, j in zip(early[order].tolist(), late[order].tolist(), strict=True):
        while ancestor[i] != i:
            ancestor[i], i = j, ancestor[i]
        above[i] = ancestor[i] = j
        count[j] += count[i]
    return np.array(above), np.array(count)


def _boundaries(
    lower: scipy.sparse.coo_array, front: Indices, parent: Indices, height: Indices
) -> tuple[Indices, Indices]:
    """Sorted pairs of a front and an unknown: its pivots' later neighbours, and its children's."""
    size, found = len(front), []
    owner, node = front[lower.col], lower.row.astype(np.int64)
    for level in range(height.max() + 1):
        now = height[owner] == level
        found.append(np.unique((owner * size + node)[now & (front[node] != owner)]))
        owner = np.concatenate([owner[~now], parent[found[-1] // size]])
        node = np.concatenate([node[~now], found[-1] % size])
    return np.divmod(np.sort(np.concatenate(found)), size)


def _alike(fronts: Indices, pivots: Indices, widths: Indices) -> Iterator[Indices]:
    """Split in two, again and again, while that saves enough padding."""

    def floats(order: Indices) -> Indices:
        """Of each leading part."""
        s, b = np.maximum.accumulate(pivots[order]), np.maximum.accumulate(widths[order])
        return np.arange(1, len(order) + 1) * (s + b) ** 2

    least, parts = floats(fronts)[-1] - BATCH_FLOATS, None
    for key in (pivots, widths) if len(fronts) > 1 and least > 0 else ():
        order = fronts[key[fronts].argsort()]
        split = floats(order)[:-1] + floats(order[::-1])[-2::-1]
        if split.min() < least:
            least, parts = split.min(), np.split(order, [split.argmin() + 1])
    if parts is None:
        yield fronts
    for part in parts or ():
        yield from _alike(part, pivots, widths)
