"""Inequalities. The barrier is -log s, the product is s y, and W = s / y."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.cones.cone import Scaling, SymmetricCone, reciprocal
from cvxpy_rls.sets.base import Blocks
from cvxpy_rls.sets.monotonicity import RISING, Monotonicity

# A product within this factor of its target is left alone.
OFF_CENTRE = 10.0


class Nonnegative(SymmetricCone):
    """Multipliers of u <= 0, with d = 1. The violation is u."""

    @property
    def monotonicity(self) -> Monotonicity:
        return RISING

    def project(self, z: Array) -> Array:
        return np.maximum(z, 0.0)

    def jacobian(self, z: Array) -> Blocks:
        return Blocks((z > 0).astype(float))

    def support(self, u: Array) -> tuple[Array, Array]:
        return u[..., 0, :].copy(), np.ones(u.shape)

    def inward(self, d: int) -> Array:
        return np.full((d, 1), -1.0)

    def scaling(self, s: Array, y: Array) -> Scaling:
        return _Scaling(s, y)


class _Scaling(Scaling):
    def __init__(self, s: Array, y: Array) -> None:
        self._s, self._y = s, y
        self.diagonal = s / y

    def correction(self, target: Array | float, ds: Array, dy: Array) -> Array:
        return (target - ds * dy) / self._y

    def recentring(self, target: float, ds: Array, dy: Array) -> Array:
        products = (self._s + ds) * (self._y + dy)
        shortfall = products.clip(target / OFF_CENTRE, target * OFF_CENTRE) - products
        return np.maximum(shortfall, -target * OFF_CENTRE) / self._y

    def longest_steps(self, ds: Array, dy: Array) -> tuple[float, float]:
        return reciprocal(-(ds / self._s).min()), reciprocal(-(dy / self._y).min())
