"""Sets of matrices whose eigenvalues or singular values lie in a set of vectors."""

import math

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.sets.balls import L1Ball
from cvxpy_rls.sets.base import Blocks, ConvexSet
from cvxpy_rls.sets.epigraph import (
    Epigraph,
    Footprint,
    Function,
    Writer,
    group_sizes,
    scaled,
    share,
    summed,
    tiled,
)
from cvxpy_rls.sets.monotonicity import (
    NOT_MONOTONE,
    Monotonicity,
)
from cvxpy_rls.sets.simplex import Simplex
from cvxpy_rls.sets.spectra import Eigen, Singular


class Eigenvalues(ConvexSet):
    """Symmetric matrices whose eigenvalues lie in `inner`, which must be invariant under permutations."""

    inner: ConvexSet

    def project(self, z: Array) -> Array:
        eigen = Eigen.of(z)
        return eigen.compose(self.inner.project(eigen.values))

    def jacobian(self, z: Array) -> Blocks:
        eigen = Eigen.of(z)
        return eigen.derivative(self.inner.project(eigen.values), self.inner.jacobian(eigen.values))

    def support(self, u: Array) -> tuple[Array, Array]:
        eigen = Eigen.of(u)
        value, y = self.inner.support(eigen.values)
        return value, eigen.compose(y)

    @property
    def monotonicity(self) -> Monotonicity:
        return NOT_MONOTONE

    def footprint(self, width: int) -> Footprint:
        return Footprint(kinks=width, is_spectral=True)

    @property
    def conic_obstacle(self) -> str | None:
        return None if self.inner == Simplex() else "sums several eigenvalues, and has no conic form"

    def conic_form(self, writer: Writer, u: Function, width: int) -> Epigraph:
        """The largest eigenvalue is the least t with t I - u semidefinite."""
        top = writer.variables(group_sizes(u, width))
        is_diagonal = np.eye(math.isqrt(width)).reshape(-1)
        multipliers = writer.semidefinite(u - scaled(tiled(top, width), is_diagonal.repeat(top.shape[0])), width)
        return Epigraph(top, lambda y: share(multipliers(y), is_diagonal @ multipliers(y)))


class SingularValues(ConvexSet):
    """Matrices whose singular values lie in `inner`, which must be invariant under permutations and changes of sign."""

    inner: ConvexSet
    rows: int

    def project(self, z: Array) -> Array:
        singular = Singular.of(z, self.rows)
        return singular.compose(self.inner.project(singular.values))

    def jacobian(self, z: Array) -> Blocks:
        singular = Singular.of(z, self.rows)
        return singular.derivative(self.inner.project(singular.values), self.inner.jacobian(singular.values))

    def support(self, u: Array) -> tuple[Array, Array]:
        singular = Singular.of(u, self.rows)
        value, y = self.inner.support(singular.values)
        return value, singular.compose(y)

    @property
    def monotonicity(self) -> Monotonicity:
        return NOT_MONOTONE

    def footprint(self, width: int) -> Footprint:
        return Footprint(kinks=width, extra_variables=(self.rows + width // self.rows) ** 2, is_spectral=True)

    def conic_form(self, writer: Writer, u: Function, width: int) -> Epigraph:
        """Both norms bound [[0, U], [U', 0]]: the largest value by a multiple of I, and their sum by two blocks."""
        rows, groups = self.rows, u.shape[0] // width
        side = rows + width // rows
        i, j = np.divmod(np.arange(side * side), side)
        i, j = np.minimum(i, j), np.maximum(i, j)
        is_corner = (i < rows) & (j >= rows)

        def spread(function: Function, places: Array, kept: Array) -> Function:
            entries = (places * kept)[:, None] * groups + np.arange(groups)
            return scaled(function[entries.reshape(-1)], kept.repeat(groups))

        bordered = spread(u, i * (side - rows) + j - rows, is_corner)
        if self.inner == L1Ball():
            value, shares = Eigenvalues(Simplex()).conic_form(writer, bordered, side * side)
        else:
            distinct, places = np.unique((i * side + j) * ~is_corner, return_inverse=True)
            blocks = spread(writer.variables(np.tile(group_sizes(u, width), len(distinct))), places, ~is_corner)
            value = summed(scaled(blocks, 0.5 * (i == j).repeat(groups)), side * side)
            multipliers = writer.semidefinite(bordered - blocks, side * side)

            def shares(y: list[Array]) -> Array:
                return share(multipliers(y), 2 * multipliers(y)[i == j].mean(axis=0))

        return Epigraph(value, lambda y: 2 * shares(y).reshape(side, side, groups)[:rows, rows:].reshape(width, groups))
