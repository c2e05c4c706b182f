"""Sharpening a ray or a certificate, so that sums which nearly cancel do so to their rounding.

Iterates give such a vector to some eight digits, which cannot tell a true one from a near miss. Each entry v_i becomes
v_i (1 + c_i), for the least changes c that cancel the sums. Where the vector is true they are tiny, or -1 for an entry
that was noise. Where it is a near miss, they take all of it away.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from cvxpy_rls.arrays import Array

# Each try solves for the changes afresh, on what the last has left, with at most so many passes.
TRIES = 3
MOST_PASSES = 200

# An entry that is cut to less than this share of itself was noise.
NOISE = 1e-3


def cancelling_changes(
    forward: Callable[[Array], Array], adjoint: Callable[[Array], Array], sums: Array, count: int
) -> Array:
    """`forward` takes the `count` changes to those of the sums, each of which is in units of its own terms."""
    operator = LinearOperator((len(sums), count), forward, adjoint, dtype=float)
    return lsqr(operator, -sums, atol=1e-12, btol=1e-10, conlim=0, iter_lim=MOST_PASSES)[0]


def changed(values: Array, changes: Array) -> Array:
    """No entry changes its sign."""
    return np.where(1 + changes > NOISE, values + values * changes, 0.0)
