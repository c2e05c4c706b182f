"""Atoms that sum a function over the eigenvalues of a matrix."""

import math

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Rule, Smoothing
from cvxpy_rls.atoms.singular import NegLog, SingularPower, SingularRule
from cvxpy_rls.sets.base import Blocks
from cvxpy_rls.sets.epigraph import (
    Epigraph,
    Footprint,
    Reader,
    Tangent,
    Writer,
    block_matrix,
    by_pulls,
    group_sizes,
    picked,
    scaled,
    summed,
    symmetric_variables,
    times_identity,
    trace,
    weighed,
)
from cvxpy_rls.sets.function import Function, stack
from cvxpy_rls.sets.groups import EPS
from cvxpy_rls.sets.matrix_sets import top_eigenvalues
from cvxpy_rls.sets.monotonicity import (
    NOT_MONOTONE,
    Monotonicity,
)
from cvxpy_rls.sets.spectra import Eigen

# As a barrier of fixed weight, log det can jam the interior-point method, in 3 of 40 badly scaled models that its cones
# all solve. But those double the side of the matrix, so above this side it is a barrier all the same.
LARGEST_TRIANGLE = 16


class Trace(Rule):
    """The sum of `inner` over the eigenvalues of sym(u)."""

    inner: SingularRule

    @property
    def smoothing(self) -> Smoothing:
        return Smoothing.EXTENDED

    @property
    def finite(self) -> bool:
        return False

    def exact(self, u: Array) -> tuple[Array, Array]:
        eigen = Eigen.of(u)
        # Rounding must not push a singular PSD matrix out of the domain.
        noise = eigen.values.shape[-2] * EPS * eigen.values[..., -1:, :]
        values = np.where(eigen.values >= -noise, np.maximum(eigen.values, 0.0), eigen.values)
        terms, slopes = self.inner.exact(values[..., None, :])
        return terms.sum(axis=-2), eigen.compose(slopes[..., 0, :])

    def smoothed(self, u: Array, centre: Array | float, mu: Array | float) -> tuple[Array, Array]:
        eigen = Eigen.of(u)
        terms, slopes = self.inner.smoothed(eigen.values[..., None, :], 0.0, mu)
        return terms.sum(axis=-2), eigen.compose(slopes[..., 0, :])

    def curvature(self, u: Array, centre: Array | float, mu: Array | float) -> Blocks:
        eigen = Eigen.of(u)
        shape = eigen.values.shape
        values, each_mu = eigen.values.reshape(1, -1), np.broadcast_to(mu, shape).ravel()
        slopes = self.inner.smoothed(values, 0.0, each_mu)[1]
        bends = self.inner.curvature(values, 0.0, each_mu).diagonal
        return eigen.derivative(slopes.reshape(shape), Blocks(bends.reshape(shape)))

    @property
    def monotonicity(self) -> Monotonicity:
        return NOT_MONOTONE

    def footprint(self, width: int) -> Footprint:
        is_bordered = self.inner in (NegLog(), SingularPower(-1.0))
        extra = 3 * width if is_bordered else 2 * width * math.isqrt(width)
        is_barrier = self.inner == NegLog() and not self.prefers_cones(width)
        return Footprint(extra_rows=0 if is_barrier else extra, extra_variables=extra, is_spectral=True)

    def prefers_cones(self, width: int) -> bool:
        return self.inner == NegLog() and width <= LARGEST_TRIANGLE**2

    def tangent(self, reading: Array) -> Tangent:
        """The reading is a slope. A matrix of the contacts would round the small ones away."""
        eigen = Eigen.of(reading)
        intercepts, slopes = self.inner.tangent(eigen.values.reshape(1, -1))
        shape = eigen.values.shape
        return Tangent(np.reshape(intercepts, shape).sum(axis=0), eigen.compose(slopes.reshape(shape)))

    def conic_form(self, writer: Writer, u: Function, width: int, prices: Array | None) -> Epigraph:
        if self.inner == NegLog() and prices is not None:  # the cone's own barrier
            pulls = writer.semidefinite(-u, width, logs=prices)
            return Epigraph(writer.constant(np.zeros(len(prices))), lambda y: -pulls(y) / prices)
        side, sizes = math.isqrt(width), group_sizes(u, width, constants=True)
        if self.inner == NegLog():
            bare, pulls = _by_triangle(writer, u, side, sizes)
        elif self.inner == SingularPower(-1.0):
            bare, pulls = _by_inverse(writer, u, side, sizes)
        else:
            bare, pulls = _by_majorisation(writer, u, side, sizes, self.inner)
        value, weight = weighed(writer, bare)
        return by_pulls(value, pulls, weight)


# Each of these gives a value, and the reader of its slope times its weight.


def _by_triangle(writer: Writer, u: Function, side: int, sizes: Array) -> tuple[Function, Reader]:
    """det u is the largest product of the diagonal D of a lower triangle L with [[u, L], [L', D]] semidefinite."""
    groups, places = len(sizes), np.full((side, side), -1)
    count = side * (side + 1) // 2
    places[np.tril_indices(side)] = np.arange(count)
    entries = writer.variables(np.tile(sizes, count))
    diagonal = picked(entries, np.where(np.eye(side, dtype=bool), places, -1), groups)
    pulls = _bordered(writer, u, picked(entries, places, groups), diagonal, side)
    return summed(NegLog().conic_form(writer, picked(entries, places.diagonal(), groups), 1, None).value, side), pulls


def _by_inverse(writer: Writer, u: Function, side: int, sizes: Array) -> tuple[Function, Reader]:
    """The least trace of a T with [[u, size I], [size I, T]] semidefinite, over the square of the size."""
    inverse = symmetric_variables(writer, sizes, side)
    pulls = _bordered(writer, u, times_identity(writer.constant(sizes), side), inverse, side)
    return scaled(trace(inverse, side), sizes**-2.0), pulls


def _bordered(writer: Writer, u: Function, corner: Function, bottom: Function, side: int) -> Reader:
    groups = u.shape[0] // side**2
    multipliers = writer.semidefinite(-block_matrix(u, corner, bottom, side, groups), 4 * side**2)
    return lambda y: -multipliers(y).reshape(2 * side, 2 * side, groups)[:side, :side].reshape(side**2, groups)


def _by_majorisation(writer: Writer, u: Function, side: int, sizes: Array, inner: Rule) -> tuple[Function, Reader]:
    """The least Σ inner(v_k) over the v whose first k entries sum to at least the k largest eigenvalues."""
    groups = len(sizes)
    sums = stack([writer.constant(np.zeros(groups)), writer.variables(np.tile(sizes, side - 1))])
    total = writer.variables(sizes)
    of_trace = writer.equal_zero(trace(u, side) - total)
    value = summed(inner.conic_form(writer, stack([sums[groups:], total]) - sums, 1, None).value, side)
    identity = np.eye(side).reshape(-1, 1)
    if side == 1:
        return value, of_trace
    copies = picked(u, np.arange(side**2).repeat(side - 1), groups)
    tops, slopes, _ = top_eigenvalues(writer, copies, side, np.arange(1.0, side).repeat(groups))
    weights = writer.at_most_zero(tops - sums[groups:])
    return value, lambda y: (weights(y) * slopes(y)).reshape(side**2, -1, groups).sum(axis=1) + identity * of_trace(y)
