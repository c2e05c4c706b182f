"""How far a sparse matrix fills in when it is factored. QDLDL tells only afterwards, and cannot be interrupted.

A good order eliminates a cut of the graph last, as one dense block. Chains, grids and random graphs all cost about the
cube of their widest cut, beside a little for each unknown, and a breadth-first search finds those cuts quickly. Trees
have wide cuts and no fill, so where the cuts are wide the elimination itself is followed, in two simple orders.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array
from cvxpy_rls.runtime.waiting import checkpoint

# A factor with no longer columns is cheap whatever its estimate: on such patterns QDLDL's order is far the better.
FREE_FRONT = 500

# A graph with wide cuts and more entries than this for each unknown does fill in, and a closer look takes seconds.
TREE_LIKE = 6

# An unknown with more neighbours than this many times the root of their number would hide the graph's shape.
HUB = 5.0

# Away from the last cuts, a good order keeps the columns of a factor about this short.
USUAL_COLUMN = 12

# The factor is measured each time the variables that are left have shrunk to this share.
CUT_SHARE = 0.7

# The rest counts as dense once it is this short, or once a column reaches this share of it.
DENSE_TAIL = 50
DENSE_SHARE = 0.9


class TooMuchFill(Exception):
    """A factor would take more time than was allowed, or, at an infinite cost, more memory."""

    def __init__(self, cost: float) -> None:
        self.cost = cost


class Fill(NamedTuple):
    multiplications: float
    entries: float
    front: int  # the longest column


def estimate_fill(starts: Array, columns: Array, is_row: Array | None = None) -> Fill:
    """From the lower triangle in CSR form, diagonal included. Unknowns that are rows are never neighbours."""
    size = len(starts) - 1
    lower = sp.csr_array((np.ones(len(columns)), columns, starts), shape=(size, size))
    fill = _by_cuts(lower, np.zeros(size, dtype=bool) if is_row is None else is_row)
    if fill.front > 2 * FREE_FRONT and lower.nnz <= TREE_LIKE * size:
        return min(fill, _by_elimination(np.repeat(np.arange(size), np.diff(starts)), columns, size))
    return fill


def _by_cuts(lower: sp.csr_array, is_row: Array) -> Fill:
    size = lower.shape[0]
    graph = sp.csr_array(lower + lower.T)
    is_hub = np.diff(graph.indptr) > HUB * math.sqrt(size)
    if hubs := int(is_hub.sum()):
        if hubs == size:
            return Fill(size**3 / 3, size**2 / 2, size)
        graph, is_row = graph[~is_hub][:, ~is_hub], is_row[~is_hub]
    places, starts = _places(graph), graph.indptr[:-1]
    first, last = (extreme.reduceat(places[graph.indices], starts) for extreme in (np.minimum, np.maximum))
    is_coupled = ~is_row & (np.add.reduceat(~is_row[graph.indices], starts, dtype=np.intp) > 1)

    def cuts(side: Array) -> Array:
        """At each place, how many of these unknowns have neighbours both before and after it."""
        return np.cumsum(np.bincount(first[side], minlength=size) - np.bincount(last[side], minlength=size))

    widths = min(cuts(~is_row), cuts(is_row | is_coupled), key=np.max)
    columns, front = np.minimum(widths, USUAL_COLUMN) + hubs + 1.0, float(widths.max() + hubs)
    return Fill(columns @ columns + front**3 / 3, columns.sum() + front**2 / 2, int(widths.max()))


def _places(graph: sp.csr_array) -> Array:
    """Each unknown's place in a search of the graph's parts, one after another."""
    size, (_, parts) = graph.shape[0], sp.csgraph.connected_components(graph, connection="strong")
    roots = np.zeros(parts.max() + 1, dtype=graph.indices.dtype)
    roots[parts[::-1]] = np.arange(size)[::-1]
    columns, starts = np.append(graph.indices, roots), np.append(graph.indptr, graph.nnz + len(roots))
    rooted = sp.csr_array((np.ones(len(columns)), columns, starts.astype(columns.dtype)), shape=(size + 1, size + 1))
    order = sp.csgraph.breadth_first_order(rooted, size, return_predecessors=False)[1:]
    places = np.empty(size, dtype=np.intp)
    places[order[np.argsort(parts[order], kind="stable")]] = np.arange(size)
    return places


def _by_elimination(rows: Array, columns: Array, size: int) -> Fill:
    """In the better of two simple orders. QDLDL's own order is seldom worse."""
    degrees = np.bincount(rows, minlength=size) + np.bincount(columns, minlength=size)
    graph = _graph(np.append(rows, columns), np.append(columns, rows), size)
    parts = sp.csgraph.connected_components(graph, directed=False)[1]
    orders = sp.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True), np.argsort(degrees, kind="stable")
    return min(_in_order(place[rows], place[columns], size) for place in (_abreast(order, parts) for order in orders))


def _abreast(order: Array, parts: Array) -> Array:
    """Each variable's place, with the graph's separate parts interleaved so that every cut goes through all of them."""
    order, sizes = order[np.argsort(parts[order], kind="stable")], np.bincount(parts)
    progress = (np.arange(len(order)) - (sizes.cumsum() - sizes)[parts[order]]) / sizes[parts[order]]
    return np.argsort(order[np.argsort(progress, kind="stable")])


def _graph(rows: Array, columns: Array, size: int) -> sp.csr_array:
    return sp.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=(size, size))


def _in_order(rows: Array, columns: Array, size: int) -> Fill:
    """Eliminating a connected set of variables joins all its neighbours that are left, and they fill its columns."""
    earlier, later = np.minimum(rows, columns), np.maximum(rows, columns)
    lengths, done = size - np.arange(size, dtype=float), 0
    while size - done > DENSE_TAIL:
        checkpoint()
        cut = size - int(CUT_SHARE * (size - done))
        inside = later < cut
        parts = sp.csgraph.connected_components(_graph(earlier[inside], later[inside], cut), directed=False)[1]
        across = (earlier < cut) & ~inside
        neighbours = np.diff(_graph(parts[earlier[across]], later[across], size).indptr)
        lengths[done:cut], done = neighbours[parts[done:]] + 1, cut
        if neighbours.max() >= DENSE_SHARE * (size - cut):
            break
    return Fill(float(lengths @ lengths), float(lengths.sum()), int(lengths.max()))
