"""Atoms that sum a function over the eigenvalues of a matrix."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Rule, Smoothing
from cvxpy_rls.sets.base import Blocks
from cvxpy_rls.sets.groups import EPS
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
