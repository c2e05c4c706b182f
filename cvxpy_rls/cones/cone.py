"""What a cone provides. Arrays are (width, groups).

A constraint on u says that y·u <= 0 for every multiplier y in a cone, so that the slack s = -u lies in the dual cone.
An interior-point method keeps both strictly inside, and steers them to the central path, on which s = -μ ∇F(y) for the
multipliers' barrier F. Linearised in a scaling W, that condition is

    ds + W dy = correction - s,    where W y = s.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.sets.base import ConvexSet
from cvxpy_rls.sets.function import Function


class Scaling(ABC):
    """One cone's block W of the Newton system, at one pair of s and y. W is the sum of the parts that it gives."""

    diagonal: Array | float = 0.0

    @property
    def low_rank(self) -> tuple[Array, ...]:
        """Vectors v, one for each of `BarrierCone.low_rank_signs`, whose part is sign · v v' in each group."""
        return ()

    @property
    def root(self) -> Array:
        """For a cone that `is_small`: an R, (width, columns, groups), whose part is R R' in each group."""
        raise NotImplementedError

    def times(self, dy: Array) -> Array:
        """W dy."""
        return self.diagonal * dy

    @abstractmethod
    def correction(self, target: Array | float, ds: Array, dy: Array) -> Array:
        """For each group's target μ, with Mehrotra's second-order term from the predictor's steps ds and dy."""

    def recentring(self, target: float, ds: Array, dy: Array) -> Array:
        """Gondzio's correction, against the products that these whole steps would leave far from the target."""
        return np.zeros(ds.shape)

    @abstractmethod
    def longest_steps(self, ds: Array, dy: Array) -> tuple[float, float]:
        """The step lengths at which s and y leave their cones. Beyond `FULL_STEP` they need not be exact."""


# A step of this length is a full one, even after it has been shortened to stay off the boundary.
FULL_STEP = 1.25


def reciprocal(rate: float) -> float:
    """The step length at which a distance of 1 is used up, at this rate."""
    return 1 / rate if rate > 0 else math.inf


class BarrierCone(ABC):
    """A cone with an interior, as the interior-point method and ADMM need it."""

    is_symmetric: ClassVar[bool] = False  # whether s and y lie in one cone, and may take steps of different lengths
    is_small: ClassVar[bool] = False  # whether W is a dense block of a few rows, which `Scaling.root` describes
    is_matrix: ClassVar[bool] = False  # whether W takes V to M V M, which a `MatrixScaling` describes
    low_rank_signs: ClassVar[tuple[float, ...]] = ()

    @abstractmethod
    def project(self, z: Array) -> Array:
        """The nearest multipliers."""

    @abstractmethod
    def centre(self, width: int) -> Array:
        """The e with e = -∇F(e), (width, 1) or (width, groups). e·e is the degree of the barrier."""

    @abstractmethod
    def scaling(self, s: Array, y: Array) -> Scaling: ...

    @abstractmethod
    def depth(self, v: Array) -> float:
        """For the slacks of a first iterate: a multiple of the centre that takes them into the cone."""


class Cone(ConvexSet):
    """The multipliers of a constraint on the tape.

    Its own support function is only ever 0 or infinite, so `support` ranges over a bounded slice of the cone. That
    gives a convex measure of violation, in the units of u, which is at most 0 exactly where the constraint holds.
    """

    @abstractmethod
    def inward(self, d: int) -> Array:
        """A direction (d, 1) that lowers the violation by one from any u; zero if the constraint has no interior."""

    def rows(self, u: Function, width: int) -> Function:
        """The rows that a conic form holds for the constraint on u."""
        return u


class SymmetricCone(Cone, BarrierCone):
    """Its scaling is Nesterov and Todd's."""

    is_symmetric: ClassVar[bool] = True

    def centre(self, width: int) -> Array:
        return -self.inward(width)

    def depth(self, v: Array) -> float:
        return float(np.max(self.support(-v)[0]))
