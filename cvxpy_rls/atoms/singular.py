"""Elementwise atoms whose curvature is unbounded at 0.

Their curvature falls as u grows, so the second-order Taylor expansion at mu is a minorant below mu.
"""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.cone_forms import LEAST_CONTACT, positive, power_of_size
from cvxpy_rls.atoms.rule import Rule, Smoothing
from cvxpy_rls.sets.base import Blocks
from cvxpy_rls.sets.curved import RelativeEntropyDual
from cvxpy_rls.sets.epigraph import Epigraph, Footprint, Tangent, Writer, above, by_pulls, group_sizes, ones, scaled
from cvxpy_rls.sets.function import Function, stack
from cvxpy_rls.sets.monotonicity import (
    FALLING,
    NOT_MONOTONE,
    RISING_FROM_ZERO,
    Monotonicity,
)


class SingularRule(Rule):
    """A function given by its derivatives on u > 0."""

    @property
    def smoothing(self) -> Smoothing:
        return Smoothing.EXTENDED

    @property
    def finite(self) -> bool:
        return False

    @property
    @abstractmethod
    def _at_zero(self) -> float:
        """The limit at 0."""

    @abstractmethod
    def _value_and_slope(self, u: Array) -> tuple[Array, Array]:
        """f and f', as new arrays shaped like u."""

    @abstractmethod
    def _bend(self, u: Array) -> Array:
        """f''."""

    @abstractmethod
    def contact(self, slope: Array) -> Array:
        """The inverse of f'."""

    def tangent(self, reading: Array) -> Tangent:
        """The reading is a slope."""
        return super().tangent(positive(self.contact(reading)))

    def footprint(self, width: int) -> Footprint:
        return Footprint(extra_rows=2)

    def exact(self, u: Array) -> tuple[Array, Array]:
        value, slope = self._value_and_slope(u)
        inside = u > 0
        if not inside.all():
            value = np.where(inside, value, np.where(u == 0, self._at_zero, np.inf))
            # There is no subgradient here; this one sends a descent step towards the domain.
            slope = np.where(inside, slope, -1.0)
        return value[..., 0, :], slope

    def smoothed(self, u: Array, centre: Array | float, mu: Array | float) -> tuple[Array, Array]:
        below = (u < mu).any()
        value, slope = self._value_and_slope(np.maximum(u, mu) if below else u)
        if below:
            shortfall = np.minimum(u - mu, 0.0)
            half_turn = shortfall * (0.5 * self._bend(np.asarray(mu)))
            slope += half_turn
            shortfall *= slope
            value += shortfall
            slope += half_turn
        return value[..., 0, :], slope

    def curvature(self, u: Array, centre: Array | float, mu: Array | float) -> Blocks:
        return Blocks(self._bend(np.maximum(u, mu)))


class NegLog(SingularRule):
    """-log u."""

    _at_zero: ClassVar[float] = np.inf

    def _value_and_slope(self, u: Array) -> tuple[Array, Array]:
        return -np.log(u), -1.0 / u

    def _bend(self, u: Array) -> Array:
        return 1.0 / (u * u)

    @property
    def monotonicity(self) -> Monotonicity:
        return FALLING

    def contact(self, slope: Array) -> Array:
        return 1 / positive(-slope)

    def conic_form(self, writer: Writer, u: Function, width: int, prices: Array | None) -> Epigraph:
        """-log u <= t is exp(-t) <= u."""
        sizes = group_sizes(u, 1, constants=True)
        value = writer.variables(np.ones(len(sizes)))
        multipliers = writer.exponential(-value, ones(writer, u), scaled(u, 1 / sizes))
        value = value - writer.constant(np.log(sizes))
        return by_pulls(value, lambda y: -multipliers(y)[2:] / sizes, lambda y: -multipliers(y)[0])


class NegEntropy(SingularRule):
    """u log u."""

    _at_zero: ClassVar[float] = 0.0

    def _value_and_slope(self, u: Array) -> tuple[Array, Array]:
        slope = np.log(u)
        value = u * slope
        slope += 1.0
        return value, slope

    def _bend(self, u: Array) -> Array:
        return 1.0 / u

    @property
    def monotonicity(self) -> Monotonicity:
        return NOT_MONOTONE

    def contact(self, slope: Array) -> Array:
        return np.exp(slope - 1.0)

    def tangent(self, reading: Array) -> Tangent:
        """A steep one touches where u underflows."""
        slope = np.minimum(reading, -np.log(LEAST_CONTACT))
        return Tangent(-self.contact(slope[0]), slope)

    def conic_form(self, writer: Writer, u: Function, width: int, prices: Array | None) -> Epigraph:
        """u log(u / size) + u log size."""
        sizes = group_sizes(u, 1, constants=True)
        value, slopes, weight = RelativeEntropyDual().conic_form(writer, stack([u, writer.constant(sizes)]), 2)
        return Epigraph(value + scaled(u, np.log(sizes)), lambda y: slopes(y)[:1] + np.log(sizes), weight)


class SingularPower(SingularRule):
    """u^p for p < 0, and -u^p for 0 < p < 1."""

    p: float

    @property
    def _at_zero(self) -> float:
        return np.inf if self.p < 0 else 0.0

    def _value_and_slope(self, u: Array) -> tuple[Array, Array]:
        power = u**self.p
        return (power if self.p < 0 else -power), -abs(self.p) * power / u

    def _bend(self, u: Array) -> Array:
        return abs(self.p) * (1.0 - self.p) * u ** (self.p - 2.0)

    @property
    def monotonicity(self) -> Monotonicity:
        return FALLING

    def contact(self, slope: Array) -> Array:
        return positive(-slope / abs(self.p)) ** (1 / (self.p - 1.0))

    def conic_form(self, writer: Writer, u: Function, width: int, prices: Array | None) -> Epigraph:
        power = writer.variables(group_sizes(u, 1, constants=True) ** self.p)
        if self.p > 0:
            below = writer.power(u, ones(writer, u), power, self.p)
            return by_pulls(-power, lambda y: -below(y)[:1], lambda y: -below(y)[2])
        beyond = writer.power(u, power, ones(writer, u), self.p / (self.p - 1.0))
        return by_pulls(power, lambda y: -beyond(y)[:1], lambda y: beyond(y)[1])


class MildPower(SingularRule):
    """max(u, 0)^p for 1 < p < 2.

    The minorant follows the Taylor expansion at mu down to its vertex, which is below 0, and is constant beyond. A
    parabola that met the atom at mu and flattened out sooner would lie above it.
    """

    _at_zero: ClassVar[float] = 0.0

    p: float

    @property
    def finite(self) -> bool:
        return True

    def _value_and_slope(self, u: Array) -> tuple[Array, Array]:
        power = u ** (self.p - 1.0)
        return power * u, self.p * power

    def _bend(self, u: Array) -> Array:
        return self.p * (self.p - 1.0) * u ** (self.p - 2.0)

    def _vertex(self, mu: Array | float) -> Array | float:
        return mu * ((self.p - 2.0) / (self.p - 1.0))

    def exact(self, u: Array) -> tuple[Array, Array]:
        value, slope = self._value_and_slope(np.maximum(u, 0.0))
        return value[..., 0, :], slope

    def smoothed(self, u: Array, centre: Array | float, mu: Array | float) -> tuple[Array, Array]:
        vertex = self._vertex(mu)
        value, slope = super().smoothed(np.maximum(u, vertex), centre, mu)
        return value, np.maximum(slope, 0.0) * (u > vertex)

    def curvature(self, u: Array, centre: Array | float, mu: Array | float) -> Blocks:
        return Blocks(self._bend(np.maximum(u, mu)) * (u > self._vertex(mu)))

    @property
    def monotonicity(self) -> Monotonicity:
        return RISING_FROM_ZERO

    def contact(self, slope: Array) -> Array:
        return positive(slope / self.p) ** (1 / (self.p - 1.0))

    def conic_form(self, writer: Writer, u: Function, width: int, prices: Array | None) -> Epigraph:
        return power_of_size(writer, above(writer, u), self.p)
