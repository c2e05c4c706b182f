"""Equalities, whose multipliers are free."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.cones.cone import Cone
from cvxpy_rls.sets.base import Blocks
from cvxpy_rls.sets.monotonicity import NOT_MONOTONE, Monotonicity


class Free(Cone):
    """Multipliers of u == 0, with d = 1. The violation is |u|."""

    @property
    def monotonicity(self) -> Monotonicity:
        return NOT_MONOTONE

    def project(self, z: Array) -> Array:
        return z

    def jacobian(self, z: Array) -> Blocks:
        return Blocks(np.ones(z.shape))

    def support(self, u: Array) -> tuple[Array, Array]:
        return np.abs(u[..., 0, :]), np.sign(u)

    def inward(self, d: int) -> Array:
        return np.zeros((d, 1))
