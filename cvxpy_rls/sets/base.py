"""What every set provides.

Arrays have shape (..., d, G): G groups side by side, each a point of R^d, after any batch axes. A matrix is a group
with its entries in row-major order. Methods never change their arguments.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.records import Value


class Blocks(NamedTuple):
    """One positive semidefinite d x d matrix a group: diag(diagonal) + Σ_k weights_k directions_k directions_k'."""

    diagonal: Array  # (d, G), nonnegative
    directions: Array | None = None  # (k, d, G)
    weights: Array | None = None  # (k, G), of either sign
    matrix: Matrix | None = None  # (d, d), added times `matrix_weight`; only where G is 1
    exact: bool = True  # False where a cheaper matrix of the same size stands in
    matrix_weight: float = 1.0  # kept apart, so that scaling never copies the matrix

    def times(self, vectors: Array) -> Array:
        """Each group's matrix times its vector, (..., d, G)."""
        result = self.diagonal * vectors
        if self.directions is not None:
            shares = np.einsum("kdg,...dg->...kg", self.directions, vectors) * self.weights
            result += np.einsum("kdg,...kg->...dg", self.directions, shares)
        if self.matrix is not None:
            result[..., 0] += self.matrix_weight * (self.matrix @ vectors[..., 0].T).T
        return result

    def scaled(self, factor: Array | float) -> "Blocks":
        """Each group's matrix times its factor, (G,) or a number."""
        weights = None if self.weights is None else self.weights * factor
        matrix_weight = 1.0 if self.matrix is None else self.matrix_weight * float(np.ravel(factor)[0])
        return Blocks(self.diagonal * factor, self.directions, weights, self.matrix, self.exact, matrix_weight)


class ConvexSet(Value, ABC):
    """A closed convex set. Equal sets compare and hash equal, which lets the compiler merge their atoms."""

    bounded: ClassVar[bool] = True

    @abstractmethod
    def project(self, z: Array) -> Array:
        """The nearest point of the set, (..., d, G)."""

    @abstractmethod
    def jacobian(self, z: Array) -> Blocks:
        """A generalised Jacobian of the projection at z, (d, G)."""

    @abstractmethod
    def support(self, u: Array) -> tuple[Array, Array]:
        """The largest y·u over the set, (..., G), and a y that attains it, (..., d, G).

        Where the largest is infinite or not attained, y is merely finite.
        """


class MultiplierCone(ConvexSet):
    """The cone Y of a constraint's multipliers. The constraint is that y·u <= 0 for every y in Y.

    Its own support function is only ever 0 or infinite, so `support` ranges over a bounded slice of the cone. That
    gives a convex measure of violation, in the units of u, which is at most 0 exactly where the constraint holds.
    """

    @abstractmethod
    def inward(self, d: int) -> Array:
        """A direction (d, 1) that lowers the violation by one from any u; zero if the constraint has no interior."""
