"""What a cone provides. It is named for its multipliers y: the constraint is that y·u <= 0 for every y in it.

An interior-point method keeps a slack s = -u and its multiplier inside the cone, and steers their product to a target.
Linearised in Nesterov and Todd's scaling, that condition is

    ds + W dy = correction - s,    where W y = s.

Arrays are (width, groups).
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

from cvxpy_rls.arrays import Array
from cvxpy_rls.sets.base import ConvexSet
from cvxpy_rls.sets.epigraph import Function


class Scaling(ABC):
    """One cone's block W of the Newton system, at one pair of s and y."""

    diagonal: Array | float  # W, but for its terms of low rank or its dense blocks

    @property
    def low_rank(self) -> tuple[Array, ...]:
        """Vectors v, one for each of `Cone.low_rank_signs`. In each group, W has sign · v v' besides its diagonal."""
        return ()

    def times(self, dy: Array) -> Array:
        """W dy."""
        return self.diagonal * dy

    @abstractmethod
    def correction(self, target: Array | float, ds: Array, dy: Array) -> Array:
        """For each group's target, with Mehrotra's second-order term from the predictor's steps ds and dy."""

    @abstractmethod
    def longest_steps(self, ds: Array, dy: Array) -> tuple[float, float]:
        """The step lengths at which s and y leave the cone."""


def reciprocal(rate: float) -> float:
    """The step length at which a distance of 1 is used up, at this rate."""
    return 1 / rate if rate > 0 else math.inf


class Cone(ConvexSet):
    """Its own support function is only ever 0 or infinite, so `support` ranges over a bounded slice of the cone.

    That gives a convex measure of violation, in the units of u, which is at most 0 exactly where the constraint holds.
    """

    has_interior: ClassVar[bool] = True  # whether its slacks have one; if not, it has no barrier and no scaling
    is_separable: ClassVar[bool] = False  # whether each row is a cone of its own, so that all its rows are one block
    is_matrix: ClassVar[bool] = False  # whether W is a dense block, which a `MatrixScaling` describes
    low_rank_signs: ClassVar[tuple[float, ...]] = ()

    @abstractmethod
    def inward(self, d: int) -> Array:
        """A direction (d, 1) that lowers the violation by one from any u; zero if the constraint has no interior."""

    def rows(self, u: Function, width: int) -> Function:
        """The rows that a conic form holds for the constraint on u."""
        return u

    def scaling(self, s: Array, y: Array) -> Scaling:
        raise NotImplementedError(f"{type(self).__name__} has no barrier.")

    # A cone whose barrier can be a term of the objective, as with `log` and `log_det`, has the rest.

    def log_determinants(self, v: Array) -> Array:
        """Minus the barrier, for each group."""
        raise NotImplementedError(f"The barrier of {type(self).__name__} cannot be a term of the objective.")

    def barrier_prox(self, v: Array, weights: Array) -> Array:
        """The y with y (y - v) = weights: the projection of v, kept off the boundary by the weighted barrier."""
        raise NotImplementedError(f"The barrier of {type(self).__name__} cannot be a term of the objective.")
