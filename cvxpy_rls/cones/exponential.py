"""The exponential cone: slacks with s_1 exp(s_0 / s_1) <= s_2.

Its multipliers (-a, v, w) have a, w >= 0 and ψ = a log(w / a) + a + v >= 0. Their barrier is -log ψ - log a - log w.
"""

from typing import ClassVar

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.cones.nonsymmetric import Barrier, NonsymmetricCone, bisect

_CENTRE = np.array([[-1.051383945322714], [0.556409619469370], [1.258967884768947]])
_LOG_WEIGHTS = np.array([[1.0], [0.0], [1.0]])

# From its start, Newton's method has all the digits of a shadow after this many steps.
NEWTON_STEPS = 4

# Of the ratio s_0 / s_1 on the surface. Further out, the surface is its limit to within rounding.
LARGEST_RATIO = 1e17


class Exponential(NonsymmetricCone):
    free_entry: ClassVar[int] = 1

    def centre(self, width: int) -> Array:
        return _CENTRE

    def holds_slacks(self, s: Array, groups: Array | slice) -> Array:
        return (s[1] > 0) & (s[1] * np.log(s[2] / s[1]) > s[0])

    def holds_multipliers(self, y: Array, groups: Array | slice) -> Array:
        return (y[0] < 0) & (y[1] > y[0] * (1 + np.log(y[2] / -y[0])))

    def barrier(self, y: Array) -> Barrier:
        a, v, w = -y[0], y[1], y[2]
        log_ratio, zero = np.log(w / a), np.zeros(len(a))
        inverses = np.array([-1 / a, zero, 1 / w])
        return Barrier(
            margins=(v + a * (1 + log_ratio))[None],
            gradients=np.array([[-log_ratio, zero + 1, a / w]]),
            bend=a,
            bend_direction=inverses * [[1.0], [0.0], [-1.0]],
            bend_rates=inverses * [[1.0], [0.0], [0.0]],
            log_weights=_LOG_WEIGHTS,
            inverses=inverses,
        )

    def shadow(self, s: Array) -> Array:
        """With d = 1 / (a s_1), the three equations come to d + log(1 + d) = the slack's margin over s_1."""
        margin = np.log(s[2] / s[1]) - s[0] / s[1]
        d = np.maximum(margin / 2, margin - np.log1p(margin))
        for _ in range(NEWTON_STEPS):
            d -= (d + np.log1p(d) - margin) * (1 + d) / (2 + d)
        a = 1 / (d * s[1])
        w = (1 + 1 / d) / s[2]
        return np.array([-a, 1 / s[1] - a * (1 + np.log(w / a)), w])

    def project_slacks(self, v: Array) -> Array:
        """On the surface, v is a multiple of the ray (ρ, 1, exp ρ) plus one of its normal (1, 1 - ρ, -exp -ρ)."""
        is_inside = self.holds_slacks(v, slice(None))
        is_polar = self.holds_multipliers(-v, slice(None))
        on_face = np.array([np.minimum(v[0], 0.0), np.zeros(v.shape[1]), np.maximum(v[2], 0.0)])
        nearest = np.where(is_inside, v, on_face * ~is_polar)
        if len(groups := np.flatnonzero(~is_inside & ~is_polar & ((v[0] > 0) | (v[1] > 0)))):
            nearest[:, groups] = _onto_surface(v[:, groups])
        return nearest


def _onto_surface(v: Array) -> Array:
    def multiples(ratio: Array) -> tuple[Array, Array]:
        divisor = ratio * (ratio - 1) + 1
        return ((ratio - 1) * v[0] + v[1]) / divisor, (v[0] - ratio * v[1]) / divisor

    def is_above(angle: Array) -> Array:
        ratio = np.sinh(angle)
        of_ray, of_normal = multiples(ratio)
        return of_ray * np.exp(np.minimum(ratio, 700)) - of_normal * np.exp(np.minimum(-ratio, 700)) > v[2]

    # Both multiples are positive between these ends.
    low = np.where(v[0] > 0, 1 - v[1] / v[0], -np.inf).clip(-LARGEST_RATIO, LARGEST_RATIO)
    high = np.where(v[1] > 0, v[0] / v[1], np.inf).clip(-LARGEST_RATIO, LARGEST_RATIO)
    ratio = np.sinh(bisect(is_above, np.arcsinh(low), np.arcsinh(high)))
    of_ray, of_normal = multiples(ratio)
    # Each form is accurate where its exponential is small.
    decay, one = np.exp(-np.abs(ratio)), np.ones(len(ratio))
    along_ray = of_ray * np.array([ratio, one, decay])
    off_normal = v - of_normal * np.array([one, 1 - ratio, -decay])
    return np.where(ratio < 0, along_ray, off_normal)
