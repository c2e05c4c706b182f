"""What every set provides. A kinked atom is a set's support function, so the set is that atom's class.

Arrays have shape (..., d, G): G groups side by side, each a point of R^d, after any batch axes. A matrix is a group
with its entries in row-major order. Methods never change their arguments.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.records import Value
from cvxpy_rls.sets.epigraph import Epigraph, Footprint, Writer
from cvxpy_rls.sets.function import Function
from cvxpy_rls.sets.monotonicity import NOT_MONOTONE, Monotonicity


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


def masked(blocks: Blocks, keep: Array) -> Blocks:
    """The matrices with zeros in the rows and columns where `keep`, (d, G), is false."""
    directions = None if blocks.directions is None else blocks.directions * keep
    matrix = blocks.matrix
    if isinstance(matrix, np.ndarray):
        matrix = matrix * (keep & keep.T)
    elif matrix is not None:
        selector = sp.diags_array(keep[:, 0].astype(float))
        matrix = sp.csr_array(selector @ matrix @ selector)
    return Blocks(blocks.diagonal * keep, directions, blocks.weights, matrix, blocks.exact)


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

    @property
    def monotonicity(self) -> Monotonicity:
        """Of the support function."""
        return NOT_MONOTONE

    def footprint(self, width: int) -> Footprint:
        return Footprint(kinks=width)

    @property
    def conic_obstacle(self) -> str | None:
        """Why the support function has no conic form, as the end of a sentence on the atom; None if it has one."""
        return "has no conic form" if type(self).conic_form is ConvexSet.conic_form else None

    def conic_form(self, writer: Writer, u: Function, width: int) -> Epigraph:
        """Of the support function."""
        raise NotImplementedError(f"{type(self).__name__} {self.conic_obstacle}.")
