"""Curved sets built from powers: the duals of p-norms, convex and concave, and of the geometric mean.

Each is a level set of a gauge N(v), homogeneous of degree 1 in the sizes v = |y|. A projection searches for the
multiplier t at which N(v(t)) = 1. Both t and v range over hundreds of decades, so all is done in logarithms, where the
equations are also close to linear.
"""

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.sets.base import Blocks, ConvexSet, masked
from cvxpy_rls.sets.curved.surface import interior, surface_jacobian
from cvxpy_rls.sets.epigraph import (
    Epigraph,
    Footprint,
    Reader,
    Writer,
    by_pulls,
    group_sizes,
    share,
    summed,
    tiled,
    weighed,
)
from cvxpy_rls.sets.function import Function, stack
from cvxpy_rls.sets.groups import HUGE, TINY, dot
from cvxpy_rls.sets.monotonicity import (
    EVEN,
    FALLING,
    Monotonicity,
)
from cvxpy_rls.sets.roots import LAST_STEP, find_convex_root, find_root

LEAST_LOG_MULTIPLIER = -200.0  # a smaller multiplier moves no entry by more than 1e-43
MOST_LOG_MULTIPLIER = 710.0  # the logarithm of the largest float
GAUGE_TOLERANCE = 1e-14  # about the rounding in a sum of logarithms


class _Point(NamedTuple):
    """The solution v of y + t c'(y) = z at one t."""

    log_t: Array  # (..., 1, G)
    log_v: Array  # (..., d, G)
    rate: Array  # the derivative of log v in log t


class _GaugeSet(ConvexSet):
    """{N(|y|) <= 1} if bounded, and otherwise {y <= 0, N(-y) >= 1}."""

    @abstractmethod
    def _gauge(self, log_v: Array) -> tuple[Array, Array]:
        """log N, (..., 1, G), and its gradient in log v."""

    @abstractmethod
    def _start(self, x: Array, log_gauge: Array) -> Array:
        """A guess at log t. Here x is |z| if the set is bounded and -z if not, and `log_gauge` is log N(x)."""

    @abstractmethod
    def _point(self, x: Array, log_t: Array, near: _Point | None) -> _Point:
        """The point at this multiplier, given the one at the last multiplier tried."""

    @abstractmethod
    def _log_derivatives(self, log_v: Array) -> tuple[Array, Array]:
        """log |c'| and log c''."""

    def project(self, z: Array) -> Array:
        point, outside = self._foot(z)
        y = z if self.bounded else np.minimum(z, 0.0)
        return y if point is None else np.where(outside, self._signs(z) * np.exp(point.log_v), y)

    def jacobian(self, z: Array) -> Blocks:
        point, outside = self._foot(z)
        blocks = Blocks(np.ones(z.shape))
        if point is not None:
            log_normal, log_bend = self._log_derivatives(point.log_v)
            normal = self._signs(z) * np.exp(log_normal - log_normal.max(axis=0))
            blocks = surface_jacobian(1.0 / (1.0 + np.exp(point.log_t + log_bend)), normal, outside)
        return blocks if self.bounded else masked(blocks, outside | (z < 0))

    def _signs(self, z: Array) -> Array | float:
        return np.sign(z) if self.bounded else -1.0

    def _foot(self, z: Array) -> tuple[_Point | None, Array]:
        """The projection, if any group is outside the curved surface, and which are, (..., 1, G)."""
        x, sense = (np.abs(z), -1.0) if self.bounded else (-z, 1.0)
        log_gauge = self._gauge(np.log(np.maximum(x, 0.0)))[0]
        outside = ~(sense * log_gauge >= 0)
        if not outside.any():
            return None, outside
        point = None

        def probe(log_t: Array) -> tuple[Array, Array, tuple[_Point, Array, Array]]:
            nonlocal point
            point = self._point(x, log_t, point)
            level, shares = self._gauge(point.log_v)
            step = level / dot(shares, point.rate)[..., None, :]
            residual = sense * level * (outside & (np.abs(step) > LAST_STEP))
            # Close to the surface the residual is linear in t, not in log t, so step down in t wherever it stays > 0.
            return residual, np.where((step > 0) & (step < 1), -np.log1p(-step), step), (point, level, step)

        start = self._start(x, log_gauge).clip(LEAST_LOG_MULTIPLIER, MOST_LOG_MULTIPLIER)
        found, level, step = find_root(probe, start, LEAST_LOG_MULTIPLIER, MOST_LOG_MULTIPLIER, GAUGE_TOLERANCE)
        # Take a short last step along the tangent. Without one, scale into the set.
        correction = np.where(np.abs(step) <= LAST_STEP, step * found.rate, level * (sense * level < 0))
        return found._replace(log_v=found.log_v - correction), outside

    def footprint(self, width: int) -> Footprint:
        return Footprint(kinks=width, extra_rows=2 * width)


class _PowerSet(_GaugeSet):
    """N is the q-norm, with 1/p + 1/q = 1, and |c'| = v^k, with k = q - 1."""

    p: float

    @property
    def _k(self) -> float:
        return 1.0 / (self.p - 1.0)

    def _gauge(self, log_v: Array) -> tuple[Array, Array]:
        q = self.p * self._k
        shares = q * log_v
        top = shares.max(axis=-2, keepdims=True).clip(-HUGE, HUGE)
        shares = np.exp(shares - top)
        total = shares.sum(axis=-2, keepdims=True)
        return (top + np.log(total)) / q, shares / total

    def _log_derivatives(self, log_v: Array) -> tuple[Array, Array]:
        return self._k * log_v, np.log(abs(self._k)) + (self._k - 1.0) * log_v

    def _norm(self, u: Array) -> Array:
        """(Σ u^p)^(1/p) for u >= 0, (..., 1, G), without overflow."""
        pivot = (np.max if self.p > 0 else np.min)(u, axis=-2, keepdims=True).clip(TINY, HUGE)
        return pivot * ((u / pivot) ** self.p).sum(axis=-2, keepdims=True) ** (1.0 / self.p)


class DualNormBall(_PowerSet):
    """The set whose support function is the p-norm, for 1 < p < inf."""

    def support(self, u: Array) -> tuple[Array, Array]:
        size = np.abs(u)
        norm = self._norm(size)
        return norm[..., 0, :], np.copysign((size / np.maximum(norm, TINY)) ** (self.p - 1.0), u)

    def _start(self, x: Array, log_gauge: Array) -> Array:
        # t is |z - y|_p, and y is roughly z scaled onto the surface.
        return np.log(self._norm(x) * -np.expm1(-log_gauge))

    def _point(self, x: Array, log_t: Array, near: _Point | None) -> _Point:
        # v/x + t v^k/x = 1
        log_x = np.log(np.maximum(x, TINY))
        log_v, share = _balance(1.0, log_x, self._k, (log_x - log_t) / self._k, _predict(near, log_t))
        return _Point(log_t, log_v, -share / (1.0 + (self._k - 1.0) * share))

    @property
    def monotonicity(self) -> Monotonicity:
        return EVEN

    def conic_form(self, writer: Writer, u: Function, width: int) -> Epigraph:
        """t = Σ r_i, with |u_i|^p <= r_i t^(p - 1)."""
        sizes = group_sizes(u, width, constants=True) * width ** (1 / self.p)
        norm, parts = writer.variables(sizes), writer.variables(np.tile(sizes / width, width))
        cones = writer.power(parts, tiled(norm, width), u, 1 / self.p)
        total = writer.at_most_zero(summed(parts, width) - norm)

        def slopes(y: list[Array]) -> Array:
            _, of_norm, of_u = cones(y).reshape(3, width, -1)
            return -share(of_u, total(y) + of_norm.sum(axis=0))

        return Epigraph(norm, slopes)


class ConcaveNormDual(_PowerSet):
    """The set whose support function is -(Σ u^p)^(1/p) on u >= 0, for p < 1 other than 0."""

    bounded: ClassVar[bool] = False

    def support(self, u: Array) -> tuple[Array, Array]:
        value = np.where(u.min(axis=-2) >= 0, -self._norm(np.abs(u))[..., 0, :], np.inf)
        positive = interior(u)
        return value, -((positive / self._norm(positive)) ** (self.p - 1.0))

    def _start(self, x: Array, log_gauge: Array) -> Array:
        # t is |z - y|_p, and far from the set y is of the order of 1.
        return np.log(self._norm(np.maximum(-x, 0.0) + 1.0))

    def _point(self, x: Array, log_t: Array, near: _Point | None) -> _Point:
        # v - x = t v^k. Where x > 0, divide by v and solve for -log v; elsewhere divide by t v^k.
        k, positive = self._k, x > 0
        log_x, sign = np.log(np.maximum(np.abs(x), TINY)), 1.0 - 2.0 * positive
        slope, end = np.where(positive, 1.0, -k), np.where(positive, -log_x, (log_x - log_t) / k)
        signed, share = _balance(slope, end, 1.0 - k, sign * log_t / (1.0 - k), sign * _predict(near, log_t))
        return _Point(log_t, sign * signed, np.where(positive, share, 1.0) / (slope + (1.0 - k - slope) * share))

    @property
    def monotonicity(self) -> Monotonicity:
        return FALLING

    def conic_form(self, writer: Writer, u: Function, width: int) -> Epigraph:
        """The largest t with Σ r_i = t, where r_i stands for u_i^p t^(1 - p)."""
        sizes = group_sizes(u, width, constants=True) * width ** (1 / self.p)
        norm, parts = writer.variables(sizes), writer.variables(np.tile(sizes / width, width))
        if self.p > 0:
            cones = writer.power(u, tiled(norm, width), parts, self.p)
        else:
            cones = writer.power(u, parts, tiled(norm, width), self.p / (self.p - 1))
        writer.at_most_zero(np.sign(self.p) * (norm - summed(parts, width)))
        value, weight = weighed(writer, -norm)
        return by_pulls(value, lambda y: -cones(y)[0].reshape(width, -1), weight)


class GeoMeanDual(_GaugeSet):
    """{y < 0, Π (-y_i / w_i)^w_i >= 1}, whose support function is -Π u_i^w_i on u >= 0. The weights sum to 1."""

    bounded: ClassVar[bool] = False

    weights: tuple[float, ...]

    @cached_property
    def _w(self) -> Array:
        return np.array(self.weights, dtype=float)[:, None]

    @cached_property
    def _log_w(self) -> Array:
        return np.log(self._w)

    def support(self, u: Array) -> tuple[Array, Array]:
        least, positive = u.min(axis=-2), interior(u)
        mean = (positive**self._w).prod(axis=-2)
        return np.where(least >= 0, -mean * (least > 0), np.inf), -self._w * (mean[..., None, :] / positive)

    def _gauge(self, log_v: Array) -> tuple[Array, Array]:
        return self._w.T @ (log_v - self._log_w), self._w

    def _start(self, x: Array, log_gauge: Array) -> Array:
        # t is the geometric mean of z - y, and far from the set y is of the order of -w.
        return self._w.T @ np.log(np.maximum(-x, 0.0) + self._w)

    def _point(self, x: Array, log_t: Array, near: _Point | None) -> _Point:
        # v - x = t w / v. The roots of this quadratic multiply to -t w, which gives the small one without cancellation.
        log_product = log_t + self._log_w
        spread = np.hypot(x, 2.0 * np.exp(0.5 * log_product))
        larger = 0.5 * (np.abs(x) + spread)
        log_larger, positive = np.log(larger), x > 0
        log_v = np.where(positive, log_larger, log_product - log_larger)
        return _Point(log_t, log_v, np.exp(log_product - log_v) / spread)

    def _log_derivatives(self, log_v: Array) -> tuple[Array, Array]:
        return self._log_w - log_v, self._log_w - 2.0 * log_v

    @property
    def monotonicity(self) -> Monotonicity:
        return FALLING

    def conic_form(self, writer: Writer, u: Function, width: int) -> Epigraph:
        """A tree of means of two. Each round pairs the first half of what is left with the second."""
        groups = u.shape[0] // width
        weights, means, rounds = np.array(self.weights), u, list[Reader]()
        while pairs := len(weights) // 2:
            joint = weights[:pairs] + weights[pairs : 2 * pairs]
            alpha = np.repeat(weights[:pairs] / joint, groups)
            first, second = means[: pairs * groups], means[pairs * groups : 2 * pairs * groups]
            sizes = group_sizes(first, 1, constants=True) ** alpha * group_sizes(second, 1, constants=True) ** (
                1 - alpha
            )
            mean = writer.variables(sizes)
            rounds.append(writer.power(first, second, mean, alpha))
            weights, means = np.append(joint, weights[2 * pairs :]), stack([mean, means[2 * pairs * groups :]])

        def pulls(y: list[Array]) -> Array:
            on_means = np.zeros(0)
            for cones in reversed(rounds):
                on_means = np.append(cones(y)[:2], on_means[cones(y).shape[1] :])
            return -on_means.reshape(width, groups)

        return by_pulls(-means, pulls, lambda y: -rounds[-1](y)[2])


def _predict(near: _Point | None, log_t: Array) -> Array | float:
    """log v along the tangent at `near`, or NaN without one."""
    return np.nan if near is None else near.log_v + near.rate * (log_t - near.log_t)


def _balance(a: Array | float, a_end: Array, b: float, b_end: Array, guess: Array | float) -> tuple[Array, Array]:
    """The x with exp(a (x - a_end)) + exp(b (x - b_end)) = 1, for positive a and b, and the second term there."""

    def step_at(x: Array) -> Array:
        first, second = np.exp(a * (x - a_end)), np.exp(b * (x - b_end))
        total = first + second
        return np.log(total) * total / (a * first + b * second)

    # Neither term is above 1 at the root, and one is at least a half.
    highest = np.minimum(a_end, b_end)
    lowest = np.minimum(a_end - np.log(2.0) / a, b_end - np.log(2.0) / b)
    x = find_convex_root(step_at, np.maximum(np.fmin(guess, highest), lowest))
    return x, np.exp(b * (x - b_end))
