"""Atoms that are finite and differentiable everywhere. They are elementwise (d = 1) unless they say otherwise."""

from functools import cached_property

import numpy as np
from scipy.special import wrightomega

from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.atoms.cone_forms import log_of_sum, positive, power_of_size
from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.sets.base import Blocks, masked
from cvxpy_rls.sets.box import Box
from cvxpy_rls.sets.curved import Paraboloid
from cvxpy_rls.sets.epigraph import Epigraph, Footprint, Tangent, Writer, above, ones, share
from cvxpy_rls.sets.function import Function, stack
from cvxpy_rls.sets.groups import HUGE, dot
from cvxpy_rls.sets.monotonicity import (
    EVEN,
    NOT_MONOTONE,
    RISING,
    RISING_FROM_ZERO,
    RISING_HALF,
    Monotonicity,
)


class Square(Rule):
    """u²."""

    def exact(self, u: Array) -> tuple[Array, Array]:
        return np.square(u[..., 0, :]), 2.0 * u

    def curvature(self, u: Array, centre: Array | float, mu: Array | float) -> Blocks:
        return Blocks(np.full(u.shape, 2.0))

    @property
    def monotonicity(self) -> Monotonicity:
        return EVEN

    def conic_form(self, writer: Writer, u: Function, width: int, prices: Array | None) -> Epigraph:
        groups = u.shape[0]
        if prices is not None:
            return Epigraph(writer.constant(np.zeros(groups)), writer.add_squares(u, prices))
        value, slopes, _ = Paraboloid().conic_form(writer, stack([u, writer.constant(np.ones(groups))]), 2)
        return Epigraph(value, lambda y: slopes(y)[:1] / 2)


class Huber(Rule):
    """u² where |u| <= M, and 2M|u| - M² beyond, for the threshold M."""

    threshold: float

    @property
    def bend(self) -> float:
        return self.threshold

    def exact(self, u: Array) -> tuple[Array, Array]:
        clipped = u.clip(-self.threshold, self.threshold)
        value = 2.0 * u
        value -= clipped
        value *= clipped
        clipped *= 2.0
        return value[..., 0, :], clipped

    def curvature(self, u: Array, centre: Array | float, mu: Array | float) -> Blocks:
        return Blocks(2.0 * (np.abs(u) < self.threshold))

    @property
    def monotonicity(self) -> Monotonicity:
        return EVEN

    def conic_form(self, writer: Writer, u: Function, width: int, prices: Array | None) -> Epigraph:
        """The least v² + 2M|u - v|."""
        inner = writer.variables(np.full(u.shape[0], self.threshold))
        tails, slopes, _ = Box(-2 * self.threshold, 2 * self.threshold).conic_form(writer, u - inner, 1)
        square = Square().conic_form(writer, inner, 1, prices)
        return Epigraph(square.value + tails, lambda y: slopes(y) / 2)


class Logistic(Rule):
    """log(1 + exp(u))."""

    @property
    def bend(self) -> float:
        return 1.0

    def exact(self, u: Array) -> tuple[Array, Array]:
        decay = _decay(u)
        value = np.log1p(decay)
        gradient = np.maximum(u, 0.0)
        value += gradient
        # The numerator is 1 for positive u and exp(u) otherwise; a maximum picks it without a branch.
        np.maximum(decay, u > 0, out=gradient)
        decay += 1.0
        gradient /= decay
        return value[..., 0, :], gradient

    def curvature(self, u: Array, centre: Array | float, mu: Array | float) -> Blocks:
        decay = _decay(u)
        decay /= np.square(1.0 + decay)
        return Blocks(decay)

    @property
    def monotonicity(self) -> Monotonicity:
        return RISING_FROM_ZERO

    def footprint(self, width: int) -> Footprint:
        return Footprint(extra_rows=6)

    def conic_form(self, writer: Writer, u: Function, width: int, prices: Array | None) -> Epigraph:
        value, shares, _ = log_of_sum(writer, stack([u, writer.constant(np.zeros(u.shape[0]))]), 2, ones(writer, u))
        return Epigraph(value, lambda y: np.log(positive(shares(y)[:1] / shares(y)[1])))


def _decay(u: Array) -> Array:
    """exp(-|u|)."""
    work = np.abs(u)
    np.negative(work, out=work)
    return np.exp(work, out=work)


class Exp(Rule):
    """exp(u)."""

    @property
    def bend(self) -> float:
        return 1.0

    @property
    def steep(self) -> bool:
        return True

    def exact(self, u: Array) -> tuple[Array, Array]:
        growth = np.exp(u)
        return growth[..., 0, :].copy(), growth

    def curvature(self, u: Array, centre: Array | float, mu: Array | float) -> Blocks:
        return Blocks(np.exp(u))

    @property
    def monotonicity(self) -> Monotonicity:
        return RISING_FROM_ZERO

    def footprint(self, width: int) -> Footprint:
        return Footprint(extra_rows=2)

    def conic_form(self, writer: Writer, u: Function, width: int, prices: Array | None) -> Epigraph:
        value = writer.variables(np.ones(u.shape[0]))
        multipliers = writer.exponential(u, ones(writer, u), value)
        return Epigraph(value, lambda y: np.log(positive(-multipliers(y)[:1] / multipliers(y)[2])))


class XExp(Rule):
    """u exp(u) for u >= 0, continued by its tangent u below 0."""

    @property
    def bend(self) -> float:
        return 1.0

    @property
    def steep(self) -> bool:
        return True

    def exact(self, u: Array) -> tuple[Array, Array]:
        positive = np.maximum(u, 0.0)
        growth = np.exp(positive)
        return (u * growth)[..., 0, :], (1.0 + positive) * growth

    def curvature(self, u: Array, centre: Array | float, mu: Array | float) -> Blocks:
        positive = np.maximum(u, 0.0)
        return Blocks((2.0 + positive) * np.exp(positive) * (u >= 0))

    @property
    def monotonicity(self) -> Monotonicity:
        return RISING

    def footprint(self, width: int) -> Footprint:
        return Footprint(extra_rows=6)

    def conic_form(self, writer: Writer, u: Function, width: int, prices: Array | None) -> Epigraph:
        """u plus the least v exp(v) - v over v >= u, where v exp(v) is v exp(v² / v)."""
        v, product = writer.variables(np.ones(u.shape[0])), writer.variables(np.ones(u.shape[0]))
        excess_slope = writer.at_most_zero(u - v)
        multipliers = writer.exponential(Square().conic_form(writer, v, 1, None).value, v, product)

        def contact(y: list[Array]) -> Array:
            slope = 1 + share(excess_slope(y), multipliers(y)[2])
            return wrightomega(1 + np.log(positive(slope))).real - 1

        return Epigraph(u + product - v, contact)


class EvenPower(Rule):
    """|u|^p, for p >= 2."""

    p: float

    def exact(self, u: Array) -> tuple[Array, Array]:
        gradient = np.abs(u) ** (self.p - 2.0)
        gradient *= u
        value = dot(gradient, u)
        gradient *= self.p
        return value, gradient

    def curvature(self, u: Array, centre: Array | float, mu: Array | float) -> Blocks:
        return Blocks(self.p * (self.p - 1.0) * np.abs(u) ** (self.p - 2.0))

    @property
    def monotonicity(self) -> Monotonicity:
        return EVEN

    def footprint(self, width: int) -> Footprint:
        return Footprint(extra_rows=2)

    def conic_form(self, writer: Writer, u: Function, width: int, prices: Array | None) -> Epigraph:
        value, slopes, _ = power_of_size(writer, u, self.p)
        return Epigraph(
            value, lambda y: np.sign(slopes(y)) * (positive(np.abs(slopes(y))) / self.p) ** (1 / (self.p - 1))
        )


class LogSumExp(Rule):
    """log Σ exp(u_i), for any d."""

    @property
    def bend(self) -> float:
        return 1.0

    def exact(self, u: Array) -> tuple[Array, Array]:
        # A finite shift lets an infinite entry give an infinite value instead of inf - inf.
        top = u.max(axis=-2, keepdims=True).clip(-HUGE, HUGE)
        shares = u - top
        np.exp(shares, out=shares)
        total = shares.sum(axis=-2, keepdims=True)
        shares *= 1.0 / total
        top += np.log(total)
        return top[..., 0, :], shares

    def curvature(self, u: Array, centre: Array | float, mu: Array | float) -> Blocks:
        shares = self.exact(u)[1]
        return Blocks(shares, shares[None], np.full((1, u.shape[-1]), -1.0))

    @property
    def monotonicity(self) -> Monotonicity:
        return RISING

    def footprint(self, width: int) -> Footprint:
        return Footprint(extra_rows=2 * width + 1)

    def conic_form(self, writer: Writer, u: Function, width: int, prices: Array | None) -> Epigraph:
        value, shares, _ = log_of_sum(writer, u, width, writer.constant(np.ones(u.shape[0] // width)))
        return Epigraph(value, lambda y: np.log(positive(shares(y))))


class Quadratic(Rule):
    """u'Pu for a symmetric PSD matrix P, with G = 1. Two rules are equal when they hold the very same matrix."""

    matrix: Matrix

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Quadratic) and other.matrix is self.matrix

    def __hash__(self) -> int:
        return id(self.matrix)

    @property
    def data_work(self) -> float:
        return self.matrix.size

    def exact(self, u: Array) -> tuple[Array, Array]:
        product = (self.matrix @ u.reshape(-1, u.shape[-2]).T).T.reshape(u.shape)
        return dot(product, u), 2.0 * product

    def curvature(self, u: Array, centre: Array | float, mu: Array | float) -> Blocks:
        return Blocks(np.zeros(u.shape), matrix=self._hessian)

    @cached_property
    def _hessian(self) -> Matrix:
        return 2.0 * self.matrix

    @property
    def monotonicity(self) -> Monotonicity:
        return NOT_MONOTONE

    def conic_form(self, writer: Writer, u: Function, width: int, prices: Array | None) -> Epigraph:
        if prices is not None:
            is_sparse = u.nnz <= 2 * u.shape[0]
            writer.add_quadratic(u if is_sparse else writer.named(u), 2 * prices[0] * self.matrix)
            return Epigraph(writer.constant(np.zeros(1)), lambda _: np.zeros((0, 1)))
        root = writer.square_root(self.matrix)
        rotated = stack([u.premultiplied(root.matrix), writer.constant(np.ones(1))])
        value, slopes, _ = Paraboloid().conic_form(writer, rotated, rotated.shape[0])
        return Epigraph(value, lambda y: root.solve(slopes(y)[:-1] / 2))


class Rising(Rule):
    """`inner` at max(u, 0): the monotone extension of a smooth rule that is nondecreasing where u >= 0."""

    inner: Rule

    @property
    def bend(self) -> float | None:
        return self.inner.bend

    def exact(self, u: Array) -> tuple[Array, Array]:
        value, gradient = self.inner.exact(np.maximum(u, 0.0))
        return value, gradient * (u >= 0)

    def curvature(self, u: Array, centre: Array | float, mu: Array | float) -> Blocks:
        return masked(self.inner.curvature(np.maximum(u, 0.0), centre, mu), u >= 0)

    @property
    def monotonicity(self) -> Monotonicity:
        return RISING_HALF if self.inner.monotonicity.is_even else NOT_MONOTONE

    @property
    def is_smooth_term(self) -> bool:
        return self.inner.is_smooth_term

    def footprint(self, width: int) -> Footprint:
        inner = self.inner.footprint(width)
        return inner._replace(extra_rows=inner.extra_rows + width)

    def conic_obstacle(self, width: int, is_priced: bool) -> str | None:
        return self.inner.conic_obstacle(width, is_priced)

    def conic_form(self, writer: Writer, u: Function, width: int, prices: Array | None) -> Epigraph:
        # A quadratic form in the objective has no reading, and the atoms under this one need its slope.
        return self.inner.conic_form(writer, above(writer, u), width, prices if width == 1 else None)

    def tangent(self, reading: Array) -> Tangent:
        """A contact just below zero would lose its slope."""
        return super().tangent(np.maximum(reading, 0.0))
