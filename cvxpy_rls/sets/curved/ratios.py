"""The duals of quad_over_lin and rel_entr. Eliminating the multiplier leaves each one convex equation."""

import math
from typing import ClassVar

import numpy as np
from scipy.special import rel_entr

from cvxpy_rls.arrays import Array
from cvxpy_rls.sets.base import Blocks, ConvexSet
from cvxpy_rls.sets.curved.surface import interior, surface_jacobian
from cvxpy_rls.sets.epigraph import Epigraph, Footprint, Writer, by_pulls, group_sizes, scaled
from cvxpy_rls.sets.function import Function, stack
from cvxpy_rls.sets.groups import EPS, length
from cvxpy_rls.sets.monotonicity import (
    Monotonicity,
)
from cvxpy_rls.sets.roots import find_convex_root


class Paraboloid(ConvexSet):
    """{(a, b): b + |a|²/4 <= 0}, with b last. The support function is |x|² / s at u = (x, s)."""

    bounded: ClassVar[bool] = False

    def project(self, z: Array) -> Array:
        shrink, height, _ = self._foot(z)
        y = z * shrink
        y[..., -1:, :] = height
        return y

    def jacobian(self, z: Array) -> Blocks:
        shrink, _, outside = self._foot(z)
        diagonal, normal = shrink.repeat(len(z), axis=0), z * (0.5 * shrink)
        diagonal[-1] = normal[-1] = 1.0
        return surface_jacobian(diagonal, normal, outside)

    def support(self, u: Array) -> tuple[Array, Array]:
        radius, s = length(u[..., :-1, :]), u[..., -1:, :]
        divisor = np.where(s > 0, s, np.inf)
        ratio = radius / divisor
        y = u / (0.5 * divisor)
        y[..., -1:, :] = -ratio * ratio
        return np.where((s > 0) | ((s == 0) & (radius == 0)), ratio * radius, np.inf)[..., 0, :], y

    def _foot(self, z: Array) -> tuple[Array, Array, Array]:
        """The factor on a, the new b, and whether z is outside: each (..., 1, G)."""
        r, b = length(z[..., :-1, :]), z[..., -1:, :]
        # Half the length of the new a is the positive root of x³ + p x = r. Start at most 1.5 times above it.
        p = b + 2.0
        cube_root, dip = np.cbrt(r), np.sqrt(np.abs(p))
        start = np.where(p > 0, np.minimum(r / p, cube_root), np.sqrt(r / np.maximum(dip, cube_root) - p))
        linear, constant = p / start / start, r / start / start / start

        def step_at(x: Array) -> Array:
            square = x * x
            return (x * (square + linear) - constant) / (3.0 * square + linear)

        # Where the cubic term is lost in rounding the start is the root, and the scaled cubic may overflow.
        half = np.where(linear < 1 / EPS, start * find_convex_root(step_at, np.ones(r.shape)), start)
        inside = b + 0.25 * r * r <= 0
        shrink = np.where(p > 0, 2.0 / (p + half * half), 2.0 * half / r)
        return np.where(inside, 1.0, shrink), np.where(inside, b, -half * half), ~inside

    @property
    def monotonicity(self) -> Monotonicity:
        return Monotonicity((0, 0, -1), is_nonnegative=True)

    def conic_form(self, writer: Writer, u: Function, width: int) -> Epigraph:
        """|x|² <= t s is |(t / a - a s, 2 x)| <= t / a + a s, where a brings the two to one size."""
        groups = u.shape[0] // width
        x, s = u[:-groups], u[-groups:]
        size = group_sizes(x, width - 1) * math.sqrt(width - 1)
        a = size / group_sizes(s, 1, constants=True)
        first, second = writer.variables(size), scaled(s, a)
        multipliers = writer.second_order(stack([-first - second, first - second, 2 * x]), width + 1)

        def pulls(y: list[Array]) -> Array:
            z = multipliers(y)
            return np.vstack([2 * z[2:], -a * (z[0] + z[1])])

        return by_pulls(scaled(first, a), pulls, lambda y: (multipliers(y)[0] - multipliers(y)[1]) / a)


class RelativeEntropyDual(ConvexSet):
    """{(a, b): b + exp(a - 1) <= 0}. The support function is u_0 log(u_0 / u_1)."""

    bounded: ClassVar[bool] = False

    def project(self, z: Array) -> Array:
        a, outside = self._foot(z)
        return np.where(outside, np.concatenate([a, -np.exp(a - 1.0)], axis=-2), z)

    def jacobian(self, z: Array) -> Blocks:
        # In the plane the Jacobian lies along the tangent, and this form of it has no cancellation.
        a, outside = self._foot(z)
        slope = np.exp(a - 1.0)
        tangent = np.concatenate([np.ones(a.shape), -slope]) / np.hypot(np.sqrt(1.0 + np.abs(z[:1] - a)), slope)
        return Blocks((~outside).repeat(2, axis=0).astype(float), np.where(outside, tangent, 0.0)[None], 1.0 * outside)

    def support(self, u: Array) -> tuple[Array, Array]:
        positive = interior(u)
        ratio = positive[..., :1, :] / positive[..., 1:, :]
        return rel_entr(u[..., 0, :], u[..., 1, :]), np.concatenate([np.log(ratio) + 1.0, -ratio], axis=-2)

    def _foot(self, z: Array) -> tuple[Array, Array]:
        """The new a, and whether z is outside. With e = exp(a - 1), it solves a + e (e + z_1) = z_0."""
        first, second = z[..., :1, :], z[..., 1:, :]
        outside = ~(second + np.exp(first - 1.0) < 0)

        def where_product_is(drop: Array | float) -> Array:
            """The a at which e (e + z_1) = drop."""
            larger = 0.5 * (np.abs(second) + np.hypot(second, 2.0 * np.sqrt(drop)))
            return 1.0 + np.log(np.where(second > 0, drop / larger, larger))

        def step_at(a: Array) -> Array:
            e = np.exp(a - 1.0)
            product = e * (e + second)
            return (a - first + product) / (1.0 + product + e * e) * outside

        # The drop z_0 - a is under 1 or under the bound used here, which puts the start within 0.6 above the root.
        start = np.minimum(first, where_product_is(np.maximum(first - where_product_is(1.0), 1.0)))
        return find_convex_root(step_at, start), outside

    @property
    def monotonicity(self) -> Monotonicity:
        return Monotonicity((0, 0, -1))

    def footprint(self, width: int) -> Footprint:
        return Footprint(kinks=1, extra_rows=1)

    def conic_form(self, writer: Writer, u: Function, width: int) -> Epigraph:
        """u_0 log(u_0 / u_1) <= t is u_0 exp(-t / u_0) <= u_1."""
        groups = u.shape[0] // 2
        value = writer.variables(group_sizes(u, 2, constants=True))
        multipliers = writer.exponential(-value, u[:groups], u[groups:])
        return by_pulls(value, lambda y: -multipliers(y)[1:], lambda y: -multipliers(y)[0])
