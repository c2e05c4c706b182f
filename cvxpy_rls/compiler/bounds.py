"""The bounds that rows with a single variable put on it."""

from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.compiler.affine import Affine


class Side(NamedTuple):
    """The lower bounds, or the upper ones."""

    limits: Array  # the tightest on each variable
    terms: Affine  # the triplets that give them


def find_bounds(terms: Affine, size: int, is_equality: Array | None = None) -> tuple[Side, Side]:
    """The lower and the upper side, from triplets that are each alone in their row.

    Their columns number the variables. A row is at most zero, or where `is_equality` says so, equal to zero.
    """
    is_fixed = False if is_equality is None else is_equality[terms.rows]
    below = terms.only((terms.values < 0) | is_fixed)
    above = terms.only((terms.values > 0) | is_fixed)
    return _tightest(below, np.maximum, np.full(size, -np.inf)), _tightest(above, np.minimum, np.full(size, np.inf))


def _tightest(terms: Affine, tighter: np.ufunc, limits: Array) -> Side:
    offered = -terms.offset[terms.rows] / terms.values + 0.0  # the sum turns -0.0 into 0.0
    tighter.at(limits, terms.columns, offered)
    return Side(limits, terms.only(offered == limits[terms.columns]))
