"""Sets of matrices whose eigenvalues or singular values lie in a set of vectors."""

import math

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.sets.balls import L1Ball
from cvxpy_rls.sets.base import Blocks, ConvexSet
from cvxpy_rls.sets.epigraph import (
    Epigraph,
    Footprint,
    Writer,
    block_matrix,
    group_sizes,
    scaled,
    share,
    symmetric_variables,
    times_identity,
    trace,
)
from cvxpy_rls.sets.function import Function
from cvxpy_rls.sets.monotonicity import (
    NOT_MONOTONE,
    Monotonicity,
)
from cvxpy_rls.sets.simplex import CappedSimplex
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
        extra_rows = width if isinstance(self.inner, CappedSimplex) else 0
        return Footprint(kinks=width, extra_rows=extra_rows, is_spectral=True)

    def conic_form(self, writer: Writer, u: Function, width: int) -> Epigraph:
        """The largest eigenvalue is the least t with t I - u semidefinite."""
        side, groups = math.isqrt(width), u.shape[0] // width
        if isinstance(self.inner, CappedSimplex):
            return top_eigenvalues(writer, u, side, np.full(groups, self.inner.total))
        top = writer.variables(group_sizes(u, width))
        multipliers = writer.semidefinite(u - times_identity(top, side), width)
        return Epigraph(top, lambda y: share(multipliers(y), multipliers(y)[:: side + 1].sum(axis=0)))


def top_eigenvalues(writer: Writer, u: Function, side: int, counts: Array) -> Epigraph:
    """The sum of each group's k largest eigenvalues is the least k t + trace Z, with Z above 0 and above u - t I."""
    sizes = group_sizes(u, side**2)
    threshold, excess = writer.variables(sizes), symmetric_variables(writer, sizes, side)
    of_u = writer.semidefinite(u - times_identity(threshold, side) - excess, side**2)
    of_zero = writer.semidefinite(-excess, side**2)
    value = scaled(threshold, counts) + trace(excess, side)
    return Epigraph(value, lambda y: share(of_u(y), (of_u(y) + of_zero(y))[:: side + 1].mean(axis=0)))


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
        side, sizes = rows + width // rows, group_sizes(u, width)
        if self.inner == L1Ball():
            value = writer.variables(sizes)
            top, bottom = times_identity(value, rows), times_identity(value, side - rows)
        else:
            top, bottom = symmetric_variables(writer, sizes, rows), symmetric_variables(writer, sizes, side - rows)
            value = 0.5 * (trace(top, rows) + trace(bottom, side - rows))
        multipliers = writer.semidefinite(block_matrix(-top, u, -bottom, rows, groups), side**2)

        def slopes(y: list[Array]) -> Array:
            whole = multipliers(y)
            weight = whole[:: side + 1].sum(axis=0) * (1 if self.inner == L1Ball() else 2 / side)
            return share(2 * whole.reshape(side, side, groups)[:rows, rows:].reshape(width, groups), weight)

        return Epigraph(value, slopes)
