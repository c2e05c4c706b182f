"""How far a sparse matrix fills in when it is factored. QDLDL tells only afterwards, and cannot be interrupted."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array
from cvxpy_rls.runtime.waiting import checkpoint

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


def estimate_fill(rows: Array, columns: Array, size: int) -> Fill:
    """From the places of one triangle, in the better of two simple orders. QDLDL's own order is seldom worse."""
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
