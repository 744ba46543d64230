"""Order a graph's nodes by nested dissection, with George's separators of breadth-first levels.

From a node at one end of a connected part, the nodes at one distance cut the part in two. The
narrowest such level near the middle goes last, and each side is cut again. All parts of one depth
are cut together, by SciPy's graph routines.
"""

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import breadth_first_order, connected_components

Indices = NDArray[np.int64]
Edges = tuple[NDArray[np.int32], NDArray[np.int32]]
LEAF = 16  # nodes, below which a part is not cut again
HUB = 10  # times the mean degree, or the root of the size: such nodes would spoil every level


def dissection_order(rows: Indices, columns: Indices, size: int) -> Indices:
    """Each node's rank, for the symmetric pattern with these entries."""
    off = rows != columns
    graph = _graph((rows[off].astype(np.int32), columns[off].astype(np.int32)), size)
    graph = (graph + graph.T).tocoo()
    edges: Edges = graph.row.astype(np.int32), graph.col.astype(np.int32)
    degree = np.bincount(edges[0], minlength=size)
    hubs = degree > min(HUB * max(degree.mean(), LEAF / 2), HUB * size**0.5)

    # A part owns a run of ranks from `first`. A node that leaves keeps the key that sorts it.
    first, inside = np.where(hubs, size, 0), ~hubs
    while inside.any():
        kept = inside[edges[0]] & inside[edges[1]]
        edges = edges[0][kept], edges[1][kept]
        graph = _graph(edges, size)
        part = connected_components(graph, connection="strong")[1]
        sizes = np.bincount(part, inside).astype(np.int64)
        first = np.where(inside, _runs(part, sizes, first)[part], first)
        inside &= sizes[part] > LEAF
        if not inside.any():
            break
        level = _levels(graph, _ends(part, inside, np.zeros(size, np.int64)))
        level = _levels(graph, _ends(part, inside, level))
        cut = inside & (level == _narrowest(part, inside, level, sizes)[part])
        ahead = np.bincount(edges[0][level[edges[1]] > level[edges[0]]], minlength=size) > 0
        shallow = np.bincount(part, inside & (level > 1)) == 0  # nearly dense: not worth a cut
        leaving = (cut & ahead) | (inside & shallow[part])
        first = np.where(cut & ahead, first + sizes[part] - 1, first)
        inside &= ~leaving
    rank = np.empty(size, np.int64)
    rank[np.argsort(first, kind="stable")] = np.arange(size)
    return rank


def _graph(edges: Edges, size: int) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(len(edges[0])), edges), (size, size))


def _runs(part: Indices, sizes: Indices, first: Indices) -> Indices:
    """Where each part's ranks begin: those cut from one part share out its run."""
    owner = np.empty(len(sizes), np.int64)
    owner[part] = first
    order = np.argsort(owner, kind="stable")
    before = sizes[order].cumsum() - sizes[order]
    begins = np.empty_like(owner)
    begins[order] = owner[order] + before - before[owner[order].searchsorted(owner[order])]
    return begins


def _ends(part: Indices, inside: NDArray[np.bool_], level: Indices) -> Indices:
    """A node at the highest level of each part."""
    nodes, size = np.flatnonzero(inside), len(part)
    best = np.full(part.max() + 1, -1)
    np.maximum.at(best, part[nodes], level[nodes] * size + nodes)
    return best[best >= 0] % size


def _levels(graph: scipy.sparse.csr_array, sources: Indices) -> Indices:
    """Each node's distance from its part's source. One more node, joined to all, starts them."""
    size = graph.shape[0]
    indices = np.append(graph.indices, sources).astype(np.int32)
    starts = np.append(graph.indptr, len(indices)).astype(np.int32)
    joined = scipy.sparse.csr_array((np.ones(len(indices)), indices, starts), (size + 1,) * 2)
    above = breadth_first_order(joined, size)[1]
    level, above = (above >= 0).astype(np.int64), np.where(above >= 0, above, size)
    while (above != size).any():  # doubling the stride each time
        level, above = level + level[above], above[above]
    return level[:size] - 1


def _narrowest(part: Indices, inside: NDArray[np.bool_], level: Indices, sizes: Indices) -> Indices:
    """For each part, the level with the fewest nodes for the pairs that it parts."""
    depth = level.max() + 1
    keys, counts = np.unique((part.astype(np.int64) * depth + level)[inside], return_counts=True)
    owner, before = keys // depth, counts.cumsum() - counts
    before = before - before[owner.searchsorted(owner)]
    pairs = before * (sizes[owner] - before - counts)
    order = np.lexsort((pairs / counts, owner))
    chosen = np.zeros(len(sizes), np.int64)
    chosen[owner[order]] = (keys % depth)[order]  # the last write, of the best, stands
    return chosen
