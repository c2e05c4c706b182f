"""A quick guess at a sparse factor's fill, from the cuts that a breadth-first search makes through its graph.

A good order eliminates a cut last, as one dense block. Chains, grids and random graphs all cost about the cube of their
widest cut, beside a little for each unknown. Trees have wide cuts and no fill, so a wide cut is only an upper bound.
"""

import math

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array
from cvxpy_rls.linalg.fill import Fill

# An unknown with more neighbours than this many times the root of their number would hide the graph's shape.
HUB = 5.0

# Away from the last cuts, a good order keeps the columns of a factor about this short.
USUAL_COLUMN = 12


def guess_fill(lower: sp.csr_array, is_row: Array) -> Fill:
    """From the pattern of one triangle, diagonal included. Two unknowns that are rows are never neighbours."""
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
