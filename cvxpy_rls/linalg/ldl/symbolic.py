"""Symbolic analysis: a fill-reducing order, its elimination tree, and the length of each column of the factor.

The order is approximate minimum degree (AMD), which comes as a postorder of nearly that tree. In a postorder,

    parent(j) = the first row i > j that has an entry in a column up to j.

Row i of the factor is the union of the tree's paths from that row's entries up to i. So put +1 on each entry, -1 on the
lowest common ancestor of each two successive ones, and -1 on the parent of i: the sum over the subtree of j is then the
length of column j. This is the count of Gilbert, Ng and Peyton (CSparse's `cs_counts`). Nothing here takes time or
memory in proportion to the factor. In an order that is no postorder the tree is still valid, and the counts are bounds.
"""

import math
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array
from cvxpy_rls.linalg.ldl.pattern import Triangle
from cvxpy_rls.runtime.waiting import checkpoint

# AMD puts an unknown last, unseen, if it has more neighbours than this many times the root of their number.
DENSE_DEGREE = 10.0

# Up to this many neighbours, the time that AMD takes was found to follow the entries alone.
HUB_DEGREE = 128


class EliminationTree(NamedTuple):
    """All but `order` number the unknowns as they are eliminated."""

    order: Array
    parents: Array  # a root's is the number of unknowns
    sizes: Array  # of the subtrees
    counts: Array  # the entries of the factor's columns, with the diagonal


def analyse(triangle: Triangle, order: Array) -> EliminationTree:
    checkpoint()
    lower = _permuted(triangle, order)
    parents = _parents(lower.indices[lower.indptr[:-1]])
    first = _first_descendants(parents)
    checkpoint()
    sizes = np.arange(len(order)) - first + 1
    return EliminationTree(order, parents, sizes, _column_counts(lower, parents, first))


def analysis_cost(triangle: Triangle) -> float:
    """AMD goes through a hub's neighbours each time that one of them is eliminated."""
    degrees = triangle.degrees()
    hubs = degrees[(degrees > HUB_DEGREE) & (degrees <= DENSE_DEGREE * math.sqrt(triangle.size))].astype(float)
    linear = costs.ANALYSIS_ENTRY * len(triangle.columns) + costs.ANALYSIS_UNKNOWN * triangle.size
    return linear + costs.ANALYSIS_PAIR * float(hubs @ hubs)


def minimum_degree_order(triangle: Triangle) -> Array:
    """The order in which QDLDL factors this pattern.

    QDLDL tells its order only once it has a factor. But it orders the pattern of A + A' and factors the upper triangle
    of A, so for a lower triangle the factor is only a diagonal.
    """
    return np.asarray(qdldl.Solver(triangle.ones().tocsc(), upper=True).factors()[2], dtype=np.intp)


def places_in(order: Array) -> Array:
    places = np.empty(len(order), dtype=np.int32)
    places[order] = np.arange(len(order))
    return places


def _permuted(triangle: Triangle, order: Array) -> sp.csr_array:
    """The lower triangle in the new order, with sorted rows."""
    earlier, later = triangle.renumbered(places_in(order))
    lower = sp.coo_array((np.ones(len(later), dtype=bool), (later, earlier)), shape=(triangle.size,) * 2)
    lower.has_canonical_format = True  # it has no duplicates, and the second conversion sorts in linear time
    return lower.tocsc().tocsr()


def _scales(lengths: Array) -> Array:
    """Two windows of length 2^scale cover a range of each length. An empty range has the scale -1."""
    return (np.frexp(lengths)[1] - 1).astype(np.int8)


def _parents(leftmost: Array) -> Array:
    """Row i is offered to the columns from its leftmost entry up to i, and each column takes the least offer."""
    size = len(leftmost)
    scales = _scales(np.arange(size) - leftmost)
    offers = np.full(size, size, dtype=np.int32)  # to the window that starts at each column
    for scale in range(scales.max(), -1, -1):
        width = 1 << scale
        offers[width:] = np.minimum(offers[width:], offers[:-width])
        rows = np.flatnonzero(scales == scale).astype(np.int32)
        np.minimum.at(offers, leftmost[rows], rows)
        np.minimum.at(offers, rows - width, rows)
    return offers.astype(np.intp)


def _first_descendants(parents: Array) -> Array:
    size = len(parents)
    first = np.arange(size + 1)
    np.minimum.at(first, parents, np.arange(size))
    return path_ends(first)[:size]


def path_ends(pointers: Array) -> Array:
    """Where each path ends, at a node that points to itself. Each round doubles the steps taken."""
    while not np.array_equal(further := pointers[pointers], pointers):
        pointers = further
    return pointers


def _common_ancestors(parents: Array, left: Array, right: Array) -> Array:
    """In a postorder, the lowest one is the greatest parent of the nodes from `left` to just before `right`."""
    scales = _scales(right - left)
    ancestors = np.empty(len(left), dtype=np.intp)
    greatest = parents.astype(np.int32)  # in the window that starts at each node
    for scale in range(scales.max(initial=-1) + 1):
        width = 1 << scale
        pairs = np.flatnonzero(scales == scale)
        ancestors[pairs] = np.maximum(greatest[left[pairs]], greatest[right[pairs] - width])
        greatest = np.maximum(greatest[:-width], greatest[width:])
    return ancestors


def _column_counts(lower: sp.csr_array, parents: Array, first: Array) -> Array:
    size = len(parents)
    entries = lower.indices
    row_starts = lower.indptr[:-1]
    # An entry that is an ancestor of the one before it adds nothing to its row's paths.
    starts_path = first[entries[1:]] > entries[:-1]
    starts_path[row_starts[1:] - 1] = False
    before = np.flatnonzero(starts_path)
    leaves = entries[before + 1]
    marks = np.bincount(np.append(entries[row_starts], leaves), minlength=size + 1)
    marks -= np.bincount(np.append(parents, _common_ancestors(parents, entries[before], leaves)), minlength=size + 1)
    sums = np.append(0, marks[:size].cumsum())
    return sums[1:] - sums[first]
