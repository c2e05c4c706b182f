"""What the engine asks of a problem. The oracles provide it; neither side imports the other."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from cvxpy_rls.active_system import NewtonSystem, Pattern
from cvxpy_rls.arrays import Array, Matrix, norm
from cvxpy_rls.conic_form import ConicForm, Dialect, Outline, Tangents

# A sum cancels to its rounding when it is below this share of its terms: some fifty units in the last place.
ROUNDING = 1e-14

# Above this share of its terms, a sum is surely not zero.
SURE = 10 * ROUNDING

# The terms of a sum that is computed out of sight, as on a cluster, count as this many times the sum.
UNSEEN_TERMS = 1e3

# Infeasibility is claimed only if the certificate excludes every point within this many times the point's distance.
EXCLUDED_RADIUS = 1e7


class Scales(NamedTuple):
    """Natural sizes, read off the data. They make every tuned constant independent of the user's units."""

    variables: Array  # (n,) a typical move of each variable
    slopes: Array  # (m + 1,) how much each function changes under such a move
    most_unit: float = 1.0  # a cap on `unit`
    gentlest: float = math.inf  # the least slope of a term of the objective that can fall without end

    @property
    def unit(self) -> float:
        """The size of an objective that is near zero: 1, or its slope if that is smaller."""
        return min(self.most_unit, float(self.slopes[0]))

    def after(self, earlier: "Scales", change: float) -> "Scales":
        """Far out, slopes can be huge though the objective hardly moves. Its unit grows only as it has changed."""
        return self._replace(most_unit=min(1.0, max(earlier.unit, abs(change) if math.isfinite(change) else 0.0)))


class Check(NamedTuple):
    """A point judged on the user's own, unsmoothed functions."""

    x: Array
    objective: float
    violation: float  # the largest of any constraint, relative to that constraint's size
    excess: float  # the largest in the user's units
    margin: float  # the largest relative value of any inequality that clipping does not settle; negative if all hold
    written: Array | None = None  # after presolve, a settled point has the variables of the model as it was written


def excluded_radius(value: float, gradient: Array, x: Array, scale: Array) -> float:
    """A feasible point brings a minorant of the constraints down to zero: how far off that is, in distances of x."""
    if not value > 0:
        return 0.0
    # Divided first: as the multipliers die out, the squares of their gradient underflow before their value does.
    fall = max(norm(x / scale), math.sqrt(len(x))) * norm(gradient * scale / value)
    return 1 / fall if fall else math.inf


def is_constant(gradient: Array, terms: Array, curved_terms: Array, x: Array, scale: Array) -> bool:
    """Whether a minorant of value 1 has no slope but what rounding leaves of each entry's terms.

    A curved term, such as a square's near its minimum, dies out with nothing to cancel it. It may stay if it is itself
    too small to matter within the excluded radius.
    """
    has_died_out = EXCLUDED_RADIUS * curved_terms * (np.abs(x) + scale) <= 1
    return bool(np.all(np.abs(gradient) <= ROUNDING * terms + 10 * curved_terms * has_died_out))


def gentlest(slopes: Array, whole: float) -> float:
    """The least of the terms' slopes. One that the whole objective's rounding would hide is rounding itself."""
    return float(slopes.min(where=slopes > 0.1 * ROUNDING * whole, initial=math.inf))


class Minorant(NamedTuple):
    """The Lagrangian at a point, with each atom replaced by the tangent that its smoothing gives."""

    value: float
    constraints: float  # the constraints' share of the value
    gradient: Array  # of that share
    priced_violation: float  # each violation times its multiplier: what the objective may have gained by them
    size: float = 0.0  # roughly, of the constraints' terms in the value before they cancel


class Duals(NamedTuple):
    """The multipliers of f_1 to f_m, and each node's gradient: for a constraint's node, that is its multipliers."""

    functions: Array
    gradients: dict[int, Array]


class Point(Protocol):
    @property
    def x(self) -> Array: ...

    @property
    def values(self) -> Array:
        """The smoothed f_0, which includes the penalties, then f_1 to f_m."""


# An oracle's own kind of point. The engine hands back only points that it was given.
P = TypeVar("P", bound=Point)


class Factor(NamedTuple):
    """The matrix R' diag(weights) R or, given a core, weights[0] R' core R. For a dense base, R may be None."""

    rows: Matrix
    weights: Array
    core: Matrix | None = None
    fixed: bool = False  # whether these very rows, in CSR form, and this core come back at every point


class Term(Protocol):
    """One node's share of the Lagrangian's Hessian, a sum of factors that is built only on request."""

    @property
    def shapes(self) -> list[tuple[int, float]]:
        """For each factor, its rows of nonzero weight and the nonzeros in a row."""

    @property
    def cost(self) -> float:
        """Of making the factors, where that is more than gathering their rows."""

    def factors(self, most_rows: int | None) -> tuple[list[Factor], bool]:
        """The factors, from a sample of about this many rows, and whether their sum is exact."""

    def diagonal(self) -> Array:
        """A cheap estimate of the sum's diagonal."""


class Surface(Protocol[P]):
    """Smooth minorants of f_0 to f_m, as a step of the level-set method sees them."""

    scales: Scales

    @property
    def work(self) -> float:
        """The cost of a pass, in the unit of `costs`."""

    @property
    def data_bytes(self) -> float: ...

    def jacobian(self, point: P) -> Array:
        """The gradients of the point's values, (m + 1, n)."""

    def ray(self, point: P, direction: Array) -> Callable[[float], tuple[P, Array]]:
        """From a step length to the point there and its values' slopes. Calling it costs no pass."""

    def curvature(self, point: P, weights: Array) -> tuple[Array, list[Term]]:
        """The Hessian of weights · values: a diagonal, and terms to add to it."""


class Audit(Protocol[P]):
    """The user's own, unsmoothed functions, as the judge sees them."""

    def at(self, x: Array) -> P: ...

    def check(self, point: P) -> Check:
        """The point as it is, at the cost of no pass."""

    def settle(self, x: Array) -> Check:
        """The point moved into its bounds and the atoms' domains, and evaluated afresh."""

    def recedes(self, x: Array, direction: Array) -> bool:
        """Whether the objective falls without end along the direction while no constraint gets worse."""

    def certificate(self, point: P, duals: Array) -> Duals | None:
        """Multipliers near these that prove the constraints infeasible, as they were written."""

    def terms(self, point: P, duals: Array) -> Array:
        """The size of the terms that make up each entry of the Lagrangian's gradient. It costs a pass."""

    def multipliers(self, point: P, duals: Array) -> Duals:
        """What the compiler needs to give every constraint its dual value."""

    def written_residual(self, check: Check, multipliers: Duals) -> float:
        """After presolve, the scaled norm of the Lagrangian's gradient on the model as written; otherwise 0."""


class Pinned(NamedTuple, Generic[P]):
    """A point at which some variables lie on kinks of their own, whose slopes balance the others as far as they can."""

    point: P
    is_held: Array
    residual: Array  # what is left of the Lagrangian's gradient
    part: Callable[[Array], tuple[Surface[P], P]]  # from a mask to the functions of those variables alone


class Pins(Protocol[P]):
    """The kinks that can hold single variables still, for a working set of variables."""

    def pinned(self, point: P, weights: Array, residual: Array, may_move: bool) -> Pinned[P]:
        """Given the gradient of weights · values. With `may_move`, variables that are near their kinks are put there.

        It moves those kinks' centres.
        """


class Thinned(NamedTuple, Generic[P]):
    """A problem on some of the rows of a tall one, in the same variables and scales."""

    problem: "Smoothed[P]"
    widened: Callable[[P], tuple["Smoothed[P]", P]]  # its point on all the rows, with their smoothing; half a pass
    # The next one, near such a point whose Jacobian is known, given whether a solution is very close to that point.
    following: Callable[["Smoothed[P]", P, bool], "Thinned[P] | None"]


class Estimate(Protocol):
    """A point and multipliers, evaluated."""

    @property
    def duals(self) -> Array:
        """Of f_1 to f_m."""

    @property
    def error(self) -> float:
        """The most by which any of the conditions fails, in its own unit. Infinite outside an atom's domain."""


class Conditions(Protocol):
    """The conditions of optimality, as active-set steps see them. It is handed back only its own estimates."""

    @property
    def pattern(self) -> Pattern: ...

    def first(self, x: Array, multipliers: Duals | None) -> Estimate: ...

    def system(self, estimate: Any) -> NewtonSystem:
        """It raises `LinAlgError` where some atom's curvature does not fit the pattern."""

    def after(self, estimate: Any, z: Array, y: Array, length: float) -> Estimate:
        """This share of the way along a solution of the estimate's system."""


class ConicSource(Protocol[P]):
    """The problem with its rows written out, as the interior-point method, ADMM and active-set steps see it."""

    @property
    def outline(self) -> Outline: ...

    def obstacle(self, dialect: Dialect) -> str | None:
        """What keeps it from being written in this dialect, in the user's words."""

    def form(self, dialect: Dialect) -> ConicForm:
        """For a dialect that meets no obstacle."""

    def thin_form(self, dialect: Dialect, points: Sequence[P]) -> ConicForm | None:
        """With only the rows that matter near these points. None if that leaves many."""

    @property
    def is_curved(self) -> bool:
        """Whether active-set steps are likely to converge from afar."""

    def conditions(self, earlier: Any) -> Conditions:
        """Earlier ones of the same layout lend their pattern. It raises `LinAlgError` if the problem has none."""

    def tangent_point(self, estimate: Any) -> tuple["Smoothed[P]", P]:
        """As `touching`, for an estimate of its `conditions`."""

    def touching(self, x: Array, tangents: Tangents) -> tuple["Smoothed[P]", P]:
        """The problem with its smoothing centred on a conic form's tangents, and their point at x."""


class Smoothed(Surface[P], Audit[P], Protocol[P]):
    """The whole problem: min f_0 subject to f_i <= 0, with smooth minorants of all of them."""

    constant_objective: bool

    @property
    def passes(self) -> int: ...

    @property
    def pins(self) -> Pins[P] | None:
        """None if no variable has a kink of its own."""

    @property
    def conic(self) -> ConicSource[P] | None:
        """None if the functions are known only by calling them."""

    def sample(self) -> Thinned[P] | None:
        """None unless a few of its rows can stand for most of the data."""

    def clip(self, x: Array) -> Array:
        """The point moved into its bounds, at the cost of no pass."""

    def minorant(self, point: P, duals: Array) -> Minorant: ...

    def recentre(self, point: P, duals: Array, eps: float, allowance: float) -> P:
        """End a round: move the smoothing's centres, and sharpen it where it is too slow to reach the tolerances.

        `eps` is the relative tolerance of the constraints, and `allowance` the absolute one of the objective.
        """

    def rescaled(self, x: Array, scale: Array | None) -> "Smoothed[P]":
        """The same problem with its smoothing begun afresh, and with the size of x as the unit of length.

        Given the variables' scales, it takes those, and measures the slopes at x itself.
        """

    def feasibility(self, margin: float) -> "Smoothed[P]":
        """The problem with no objective, and its inequalities tightened by this share of their natural size."""


# The engine's view, which is the same for every kind of point.
Problem: TypeAlias = Smoothed[Point]
