"""Atoms that sum a function over the eigenvalues of a matrix."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Rule, Smoothing
from cvxpy_rls.atoms.singular import NegLog
from cvxpy_rls.sets.base import Blocks
from cvxpy_rls.sets.epigraph import (
    Epigraph,
    Footprint,
    Function,
    Writer,
    share,
)
from cvxpy_rls.sets.groups import EPS
from cvxpy_rls.sets.monotonicity import (
    NOT_MONOTONE,
    Monotonicity,
)
from cvxpy_rls.sets.spectra import Eigen


class Trace(Rule):
    """The sum of `inner`, an elementwise rule with EXTENDED smoothing, over the eigenvalues of sym(u)."""

    inner: Rule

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
        return Footprint(is_spectral=True)

    def conic_obstacle(self, width: int, is_priced: bool) -> str | None:
        if self.inner != NegLog():
            return "sums a function of eigenvalues, and has no conic form"
        return self.inner.conic_obstacle(1, is_priced)

    def conic_form(self, writer: Writer, u: Function, width: int, prices: Array | None) -> Epigraph:
        """-log det is the semidefinite cone's barrier. Its tangent touches at the inverse of the multiplier."""
        assert prices is not None
        multipliers = writer.semidefinite(-u, width, logs=prices)

        def contact(y: list[Array]) -> Array:
            eigen = Eigen.of(multipliers(y))
            return eigen.compose(share(prices, eigen.values))

        return Epigraph(writer.constant(np.zeros(len(prices))), contact)
