"""The cones in which the multipliers of constraints lie."""

import math

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.sets.base import Blocks, MultiplierCone
from cvxpy_rls.sets.groups import TINY, length
from cvxpy_rls.sets.matrix_sets import Eigenvalues
from cvxpy_rls.sets.simplex import Simplex


class Free(MultiplierCone):
    """Multipliers of u == 0, with d = 1. The violation is |u|."""

    def project(self, z: Array) -> Array:
        return z

    def jacobian(self, z: Array) -> Blocks:
        return Blocks(np.ones(z.shape))

    def support(self, u: Array) -> tuple[Array, Array]:
        return np.abs(u[..., 0, :]), np.sign(u)

    def inward(self, d: int) -> Array:
        return np.zeros((d, 1))


class Nonnegative(MultiplierCone):
    """Multipliers of u <= 0, with d = 1. The violation is u."""

    def project(self, z: Array) -> Array:
        return np.maximum(z, 0.0)

    def jacobian(self, z: Array) -> Blocks:
        return Blocks((z > 0).astype(float))

    def support(self, u: Array) -> tuple[Array, Array]:
        return u[..., 0, :].copy(), np.ones(u.shape)

    def inward(self, d: int) -> Array:
        return np.full((d, 1), -1.0)


class SecondOrder(MultiplierCone):
    """{(t, x): |x| <= t}, the multipliers of "-u is in this cone". The violation is u_0 + |u_1:|."""

    def project(self, z: Array) -> Array:
        t, radius = z[..., :1, :], length(z[..., 1:, :])
        height = np.maximum(np.maximum(t, 0.0), 0.5 * (t + radius))
        y = z * np.fmin(height / radius, 1.0)
        y[..., :1, :] = height
        return y

    def jacobian(self, z: Array) -> Blocks:
        t, radius = z[:1], length(z[1:])
        on_surface = np.abs(t) < radius
        shrink = np.where(on_surface, 0.5 + 0.5 * t / radius, t > 0)
        # The eigenvalue is 1 along the cone's ray, 0 along its normal, and `shrink` around its axis.
        directions = np.empty((2, *z.shape))
        directions[:, 1:] = z[1:] / np.maximum(radius, TINY)
        directions[0, 0], directions[1, 0] = 1.0, -1.0
        weights = np.concatenate([1.0 - shrink, -shrink]) * (0.5 * on_surface)
        return Blocks(shrink.repeat(len(z), axis=0), directions, weights)

    def support(self, u: Array) -> tuple[Array, Array]:
        radius = length(u[..., 1:, :])
        y = u / np.maximum(radius, TINY)
        y[..., 0, :] = 1.0
        return u[..., 0, :] + radius[..., 0, :], y

    def inward(self, d: int) -> Array:
        return -np.eye(d, 1)


class Semidefinite(MultiplierCone):
    """Symmetric PSD matrices, the multipliers of "sym(u) is NSD". The violation is the largest eigenvalue of sym(u)."""

    def project(self, z: Array) -> Array:
        return Eigenvalues(Nonnegative()).project(z)

    def jacobian(self, z: Array) -> Blocks:
        return Eigenvalues(Nonnegative()).jacobian(z)

    def support(self, u: Array) -> tuple[Array, Array]:
        return Eigenvalues(Simplex()).support(u)

    def inward(self, d: int) -> Array:
        return -np.eye(math.isqrt(d)).reshape(d, 1)
