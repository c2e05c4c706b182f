"""The problem with its rows written out, as barrier steps and splitting steps see it. The oracles provide it.

Minimise z'Pz / 2 + q·z plus, for each group of rows u = A z + b, the largest y·u - softness |y|² / 2 over a set.
z is x and then a variable for each atom that lies under another. Variables, rows and costs are all of about unit size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import scipy.sparse as sp

from cvxpy_rls.arrays import Array
from cvxpy_rls.cones.scaling import Curve
from cvxpy_rls.sets.base import ConvexSet


class Span(NamedTuple):
    """Rows whose multipliers, (width, groups), lie in `weights` times one set."""

    dual_set: ConvexSet
    rows: slice
    width: int
    weights: Array | float = 1.0
    logs: Array | None = None  # for each group of a cone, a weight on -log det(-u), in place of the constraint
    curve: Curve | None = None  # likewise, for rows with free multipliers

    def of(self, values: Array) -> Array:
        return values[self.rows].reshape(self.width, -1)


class Unfolded(NamedTuple):
    quadratic: sp.csr_array  # P
    costs: Array  # q
    matrix: sp.csr_array  # A
    offsets: Array  # b
    softness: Array  # positive on the rows of squares, whose multipliers are free, and otherwise zero
    spans: list[Span]
    constant: float  # of the objective
    floor: float  # `Scales.unit`, in this objective's units
    count_pass: Callable[[], None]  # for each product with A and its transpose
    fold: Callable[[Array, Array, Array], tuple[Array, Array, Any]]  # from z, -u and y to x, P's duals and the tangents


class Outline(NamedTuple):
    """What can be told of the unfolded problem without writing it out."""

    rows: int
    kinks: int  # the rows of constraints and of kinked atoms
    has_kinked_atoms: bool
    entries: float
    pairs: float  # of entries in one row
    decompositions: float  # what the matrices' spectra cost in a pass, in dense entries read
    setup: float  # likewise, what summing tall squares costs, once
