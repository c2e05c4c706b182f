"""One-way dissection of an order whose tree is a long path, as that of a chain under some dense columns is.

Minimum degree takes a chain from its ends, so each supernode waits for the last and none share a batch. Cut the order
into equal pieces, and put last every unknown that has a neighbour in an earlier piece. What is left of the pieces is
then independent, at the price of a dense block for those separators.
"""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.linalg.ldl.pattern import Triangle
from cvxpy_rls.linalg.ldl.symbolic import EliminationTree, path_ends, places_in

# The pieces are as short as they can be, from this length up, with at most so many separators: a millisecond's work.
SHORTEST_PIECE = 32
MOST_SEPARATORS = 400

# Fewer pieces save too few calls.
FEWEST_PIECES = 8


def dissected_order(triangle: Triangle, tree: EliminationTree) -> Array | None:
    """None if the separators would be too many."""
    order = _along_paths(tree)
    earlier, later = triangle.renumbered(places_in(order))
    places = np.arange(triangle.size, dtype=earlier.dtype)
    leftmost = places.copy()
    np.minimum.at(leftmost, later, earlier)
    length = SHORTEST_PIECE
    while FEWEST_PIECES * length <= triangle.size:
        is_separator = leftmost // length < places // length
        if np.count_nonzero(is_separator) <= MOST_SEPARATORS:
            return np.append(order[~is_separator], order[is_separator])
        length *= 2
    return None


def _along_paths(tree: EliminationTree) -> Array:
    """An order with the same fill, in which each small subtree comes just before the node that it hangs from."""
    size = len(tree.order)
    is_small = (tree.sizes < SHORTEST_PIECE) & (tree.parents < size)
    anchors = path_ends(np.where(is_small, tree.parents, np.arange(size)))
    return tree.order[np.argsort(anchors, kind="stable")]
