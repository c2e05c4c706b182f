"""Atoms that are finite and differentiable everywhere. They are elementwise (d = 1) unless they say otherwise."""

from functools import cached_property

import numpy as np

from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.sets.base import Blocks
from cvxpy_rls.sets.groups import HUGE, dot, masked


class Square(Rule):
    """u²."""

    def exact(self, u: Array) -> tuple[Array, Array]:
        return np.square(u[..., 0, :]), 2.0 * u

    def curvature(self, u: Array, centre: Array | float, mu: Array | float) -> Blocks:
        return Blocks(np.full(u.shape, 2.0))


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
