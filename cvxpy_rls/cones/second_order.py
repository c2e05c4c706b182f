"""The second-order cone {(t, x): |x| <= t}.

With J = diag(1, -1, ..., -1), a point's height is √(v'Jv). The product of two is a ∘ b = (a·b, a_0 b_1: + b_0 a_1:).
Nesterov and Todd's scaling is W = η² (2 w w' - J), where η² is the ratio of the heights of s and y, and w has height 1.
That is a diagonal plus one term of rank one less another, so a wide cone leaves the Newton system sparse.
"""

from typing import ClassVar

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.cones.cone import Scaling, SymmetricCone, reciprocal
from cvxpy_rls.sets.base import Blocks
from cvxpy_rls.sets.epigraph import Footprint
from cvxpy_rls.sets.groups import TINY, dot, length
from cvxpy_rls.sets.monotonicity import Monotonicity


class SecondOrder(SymmetricCone):
    """The multipliers of "-u is in this cone". The violation is u_0 + |u_1:|."""

    low_rank_signs: ClassVar[tuple[float, ...]] = (1.0, -1.0)

    @property
    def monotonicity(self) -> Monotonicity:
        return Monotonicity((1, 0, 0))

    def footprint(self, width: int) -> Footprint:
        return Footprint(kinks=1)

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

    def scaling(self, s: Array, y: Array) -> Scaling:
        return _Scaling(s, y)


class _Scaling(Scaling):
    def __init__(self, s: Array, y: Array) -> None:
        # The slacks and the multipliers side by side take half the calls.
        both, groups = np.concatenate([s, y], axis=1), s.shape[1]
        self._heights = _height(both)
        self._s_height, self._y_height = self._heights[:groups], self._heights[groups:]
        both /= self._heights
        self._to_axis = _reflected(both)
        cosine = dot(both[:, :groups], both[:, groups:])
        self._w = (both[:, :groups] + self._to_axis[:, groups:]) / np.sqrt(2 + 2 * cosine)
        self.diagonal = self._s_height / self._y_height
        self._eta = np.sqrt(self.diagonal)
        self._lambda = self._eta * _rotated(self._w, y)  # what the scaling makes of both s and y

    @property
    def low_rank(self) -> tuple[Array, Array]:
        radius = length(self._w[1:])
        ray = self._w / np.where(radius > 0, radius, 1.0)
        ray[0] = 1.0
        stretch = self._w[:1] + radius
        return ray * np.sqrt(radius * stretch) * self._eta, _reflected(ray) * np.sqrt(radius / stretch) * self._eta

    def times(self, dy: Array) -> Array:
        return self.diagonal * (2 * dot(self._w, dy) * self._w - _reflected(dy))

    def correction(self, target: Array | float, ds: Array, dy: Array) -> Array:
        # Solve λ ∘ v = target - a ∘ b for v, where a and b are the scaled steps, and undo the scaling.
        a = _rotated(_reflected(self._w), ds)
        b = _rotated(self._w, dy)
        head = target - dot(a, b)
        tail = -(a[:1] * b[1:] + b[:1] * a[1:])
        first = (self._lambda[0] * head - dot(self._lambda[1:], tail)) / (self._s_height * self._y_height)
        rest = (tail - first * self._lambda[1:]) / self._lambda[0]
        return self._eta * _rotated(self._w, np.concatenate([first[None], rest]))

    def longest_steps(self, ds: Array, dy: Array) -> tuple[float, float]:
        """The rotation that takes a point to the cone's axis makes this a ratio."""
        rotated = _rotated(self._to_axis, np.concatenate([ds, dy], axis=1))
        rates = (length(rotated[1:])[0] - rotated[0]) / self._heights
        of_s, of_y = rates.reshape(2, -1).max(axis=1).tolist()
        return reciprocal(of_s), reciprocal(of_y)


def _height(v: Array) -> Array:
    radius = length(v[1:])[0]
    return np.sqrt((v[0] - radius) * (v[0] + radius))


def _reflected(v: Array) -> Array:
    """J v."""
    reflected = -v
    reflected[0] = v[0]
    return reflected


def _rotated(w: Array, v: Array) -> Array:
    """By the hyperbolic rotation that takes the cone's axis to w, which has height one."""
    along = dot(w[1:], v[1:])
    moved = v + w * (v[0] + along / (1 + w[0]))
    moved[0] = w[0] * v[0] + along
    return moved
