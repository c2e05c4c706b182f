"""A quick sign that a graph is like a random one. Ordering a large one takes seconds, only to find its factor dense.

Part the unknowns that a breadth-first search finds first from the largest connected piece of the others. In a random
graph many edges with no end in common cross that cut. In a grid few do, in a tree the pieces are small, and where all
paths go through some hubs, each edge has one for an end. Unlike the symbolic analysis this is a guess, so it suits only
a caller that can do without the factor.
"""

import math

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.linalg.ldl.pattern import Triangle

# An unknown with more neighbours than this many times the root of their number would hide the graph's shape.
HUB = 5.0

# The share of the search that is inside the cut. With half, the rest of a thin random graph falls apart.
INSIDE = 1 / 3


def has_wide_cut(triangle: Triangle, width: float) -> bool:
    """Whether more edges than this, with no end in common, cross the cut."""
    if INSIDE * triangle.size <= width:
        return False
    degrees = triangle.degrees()
    is_plain = degrees <= HUB * math.sqrt(triangle.size)
    if INSIDE * np.count_nonzero(is_plain) <= width:
        return False
    lower = triangle.ones() if is_plain.all() else triangle.ones()[is_plain][:, is_plain]
    found = sp.csgraph.breadth_first_order(lower, degrees[is_plain].argmax(), directed=False)[0]
    is_inside = np.zeros(lower.shape[0], dtype=bool)
    is_inside[found[: int(INSIDE * len(found))]] = True
    meets_inside = (lower @ is_inside + is_inside @ lower > 0) & ~is_inside
    if np.count_nonzero(meets_inside) <= width:
        return False
    pieces = np.full(len(is_inside), -1)
    pieces[~is_inside] = sp.csgraph.connected_components(lower[~is_inside][:, ~is_inside], directed=False)[1]
    is_outside = pieces == np.bincount(pieces[meets_inside]).argmax()
    return _matched(lower[is_inside][:, is_outside] + lower[is_outside][:, is_inside].T) > width


def _matched(edges: sp.csr_matrix) -> int:
    """The size of a matching: each row picks one of its columns, and each column that is picked keeps one row."""
    lengths = np.diff(edges.indptr)
    rows = np.flatnonzero(lengths)
    return int(np.count_nonzero(np.bincount(edges.indices[edges.indptr[rows] + rows % lengths[rows]])))
