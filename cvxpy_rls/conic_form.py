"""The problem with its rows written out, as the interior-point method and ADMM see it. The oracles provide it.

    minimise    z'Pz / 2 + q·z + Σ over the blocks of h(u),    where u = A z + b.

For a block whose multipliers lie in a set Y, h(u) is the largest y·u - softness |y|² / 2 over Y. With a cone for Y that
is the constraint that -u lies in the dual cone, with a bounded set a kinked atom, and with softness a sum of squares.
A block may instead hold its cone's barrier, or a smooth function of each row.

z is x, and then a variable for each atom that lies under another. Variables, rows and costs are of about unit size.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import scipy.sparse as sp

from cvxpy_rls.arrays import Array
from cvxpy_rls.cones.cone import BarrierCone
from cvxpy_rls.cones.free import Free
from cvxpy_rls.cones.semidefinite import Semidefinite
from cvxpy_rls.sets.base import ConvexSet
from cvxpy_rls.sets.epigraph import Tangent

# By node of the tape. A constraint's slope is its multipliers. A node that has none takes its tangent at the point.
Tangents: TypeAlias = dict[int, Tangent]


class SmoothTerm(NamedTuple):
    """A smooth convex function of each row of a block. The row's multiplier is its slope."""

    derivatives: Callable[[Array], tuple[Array, Array, Array]]  # the values, slopes and curvatures
    is_singular: bool  # whether the argument must stay positive
    stride: Array | float  # how far one step may move it


class Block(NamedTuple):
    """Rows whose multipliers, (width, groups), lie in `weights` times one set."""

    dual_set: ConvexSet | BarrierCone
    rows: slice
    width: int
    weights: Array | float = 1.0
    logs: Array | None = None  # for each matrix, the weight of its barrier, in place of the constraint
    smooth: SmoothTerm | None = None  # likewise, for rows with free multipliers

    @property
    def cone(self) -> BarrierCone | None:
        return self.dual_set if isinstance(self.dual_set, BarrierCone) else None

    @property
    def log_cone(self) -> Semidefinite:
        """For a block with `logs`."""
        assert isinstance(self.dual_set, Semidefinite)
        return self.dual_set

    @property
    def is_free(self) -> bool:
        return isinstance(self.dual_set, Free)

    def of(self, values: Array) -> Array:
        """A view of its share of a vector of all the rows."""
        return values[self.rows].reshape(self.width, -1)


class Iterate(NamedTuple):
    z: Array
    s: Array  # the rows' slacks: -u, at a solution
    y: Array


class Recovered(NamedTuple):
    """An iterate's multipliers, in the terms of the problem that was written out."""

    duals: Array  # of f_1 to f_m
    tangents: Tangents


class ConicForm(NamedTuple):
    quadratic: sp.csr_array  # P
    costs: Array  # q
    matrix: sp.csr_array  # A
    transposed: sp.csc_array  # A', which shares its entries
    offsets: Array  # b
    softness: Array  # positive on the rows of squares, whose multipliers are free, and otherwise zero
    blocks: list[Block]
    constant: float  # of the objective
    unit: float  # `Scales.unit`, in this objective's units
    scale: Array  # x is this times the first entries of z
    count_pass: Callable[[], None]  # for each product with A and its transpose
    recover: Callable[[Iterate, float], Recovered]  # given the objective's weight: 1, or next to 0 in a certificate

    def x(self, z: Array) -> Array:
        return z[: len(self.scale)] * self.scale


class Dialect(NamedTuple):
    """What an algorithm takes in a conic form, beside cones and squares."""

    has_kinks: bool  # a kinked atom that only the objective reads, by its projection
    has_smooth_terms: bool


class Outline(NamedTuple):
    """What can be told of the conic form without writing it out. Costs are in the unit of `costs`."""

    rows: int
    kinks: int  # the rows of constraints and of kinked atoms
    has_two_forms: bool  # whether the dialects write some atom differently
    entries: float
    quadratic_entries: float  # of those, the ones of quadratic forms
    pairs: float  # of entries in one row
    decompositions: float  # what the matrices' spectra cost in a pass
    setup: float  # what summing tall squares costs, once
