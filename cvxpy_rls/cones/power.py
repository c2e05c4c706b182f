"""The power cone: slacks with |s_2| <= s_0^α s_1^β, where β = 1 - α.

Its multipliers (u, v, w) have |w| <= φ = (u / α)^α (v / β)^β. Their barrier is

    -log(φ - w) - log(φ + w) - β log u - α log v.
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.cones.nonsymmetric import Barrier, NonsymmetricCone, bisect

# From its start, Newton's method has all the digits of a shadow after this many steps.
NEWTON_STEPS = 5

# Of log(s_0^α s_1^β / |s_2|). Deeper inside, s_2 changes no digit of the shadow's other entries.
LARGEST_MARGIN = 30.0


class Power(NonsymmetricCone):
    free_entry: ClassVar[int] = 2

    def __init__(self, alpha: Array) -> None:
        """Each group has its own α."""
        self._powers = np.array([alpha, 1 - alpha])

    @classmethod
    def joined(cls, cones: Sequence[object]) -> "Power":
        """With the groups of these power cones, one after another."""
        return cls(np.concatenate([cone._powers[0] for cone in cones if isinstance(cone, Power)]))

    def centre(self, width: int) -> Array:
        return np.vstack([np.sqrt(1 + self._powers), np.zeros(self._powers.shape[1])])

    def _mean(self, first: Array, second: Array, groups: Array | slice = slice(None)) -> Array:
        """NaN outside the quadrant."""
        alpha, beta = self._powers[:, groups]
        return np.exp(alpha * np.log(first) + beta * np.log(second))

    def holds_slacks(self, s: Array, groups: Array | slice) -> Array:
        return self._mean(s[0], s[1], groups) > np.abs(s[2])

    def holds_multipliers(self, y: Array, groups: Array | slice) -> Array:
        alpha, beta = self._powers[:, groups]
        return self._mean(y[0] / alpha, y[1] / beta, groups) > np.abs(y[2])

    def barrier(self, y: Array) -> Barrier:
        alpha, beta = self._powers
        mean, zero = self._mean(y[0] / alpha, y[1] / beta), np.zeros(len(alpha))
        rates = np.array([alpha / y[0], beta / y[1], zero])
        inverses = np.array([1 / y[0], 1 / y[1], zero])
        last = np.array([[0.0], [0.0], [1.0]])
        return Barrier(
            margins=np.array([mean - y[2], mean + y[2]]),
            gradients=np.array([mean * rates - last, mean * rates + last]),
            bend=alpha * beta * mean,
            bend_direction=inverses * [[1.0], [-1.0], [0.0]],
            bend_rates=rates,
            log_weights=np.array([beta, alpha, zero]),
            inverses=inverses,
        )

    def shadow(self, s: Array) -> Array:
        """With t = φ² / w² - 1, the equations come to Σ α log(1 + t (1 + α) / 2α) - log(1 + t) / 2 = the margin."""
        powers = self._powers
        margin = np.minimum(np.log(self._mean(s[0], s[1]) / np.abs(s[2])), LARGEST_MARGIN)
        rates = (1 + powers) / (2 * powers)
        t = np.expm1(2 * margin) / 2
        for _ in range(NEWTON_STEPS):  # in log t
            grown = rates * t
            value = (powers * np.log1p(grown)).sum(axis=0) - np.log1p(t) / 2
            slope = (powers * grown / (1 + grown)).sum(axis=0) - t / (1 + t) / 2
            t *= np.exp((margin - value) / slope)
        bases = (1 + powers + 2 * powers / t) / s[:2]
        mean = self._mean(*bases / powers)
        return np.vstack([bases, -s[2] * np.square(mean) * t / (2 + 2 * t)])

    def project_slacks(self, v: Array) -> Array:
        """On the surface, each base is a root of a quadratic in the new |s_2|."""
        is_inside = self.holds_slacks(v, slice(None))
        nearest = v * is_inside
        if not len(groups := np.flatnonzero(~is_inside & ~self.holds_multipliers(-v, slice(None)))):
            return nearest
        given, size = v[:2, groups], np.abs(v[2, groups])

        def bases(height: Array) -> Array:
            product = self._powers[:, groups] * height * (size - height)
            larger = (np.abs(given) + np.sqrt(np.square(given) + 4 * product)) / 2
            return np.where(given >= 0, larger, product / larger)

        def is_above(height: Array) -> Array:
            first, second = bases(height)
            return self._mean(first, second, groups) < height

        height = bisect(is_above, np.zeros(len(groups)), size)
        nearest[:, groups] = np.vstack([bases(height), np.copysign(height, v[2, groups])])
        return nearest
