"""Unit balls, whose support functions are the dual norms."""

import math

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.sets.base import Blocks, ConvexSet, masked
from cvxpy_rls.sets.epigraph import Epigraph, Footprint, Writer, above, group_sizes, share
from cvxpy_rls.sets.function import Function, stack
from cvxpy_rls.sets.groups import TINY, length
from cvxpy_rls.sets.monotonicity import (
    EVEN,
    NOT_MONOTONE,
    RISING_HALF,
    Monotonicity,
    Pieces,
)
from cvxpy_rls.sets.simplex import Simplex


class Ball(ConvexSet):
    """{|y|_2 <= 1}."""

    def project(self, z: Array) -> Array:
        return z / np.maximum(length(z), 1.0)

    def jacobian(self, z: Array) -> Blocks:
        radius = length(z)
        shrink = 1.0 / np.maximum(radius, 1.0)
        return Blocks(shrink.repeat(len(z), axis=0), (z * shrink)[None], -shrink * (radius > 1))

    def support(self, u: Array) -> tuple[Array, Array]:
        radius = length(u)
        return radius[..., 0, :], u / np.maximum(radius, TINY)

    @property
    def monotonicity(self) -> Monotonicity:
        return EVEN

    def footprint(self, width: int) -> Footprint:
        return Footprint(kinks=1)

    def conic_form(self, writer: Writer, u: Function, width: int) -> Epigraph:
        radius = writer.variables(group_sizes(u, width) * math.sqrt(width))
        multipliers = writer.second_order(stack([-radius, u]), width + 1)
        return Epigraph(radius, lambda y: share(multipliers(y)[1:], multipliers(y)[0]))


class L1Ball(ConvexSet):
    """{|y|_1 <= 1}."""

    def project(self, z: Array) -> Array:
        size = np.abs(z)
        # The simplex raises every entry of a point inside the ball, and lowers every entry of a point outside.
        np.minimum(size, Simplex().project(size), out=size)
        return np.copysign(size, z, out=size)

    def jacobian(self, z: Array) -> Blocks:
        outside = np.abs(z).sum(axis=0, keepdims=True) > 1
        signs = np.sign(self.project(z))
        free = np.maximum(np.abs(signs), ~outside)
        return Blocks(free, signs[None], outside / -free.sum(axis=0, keepdims=True))

    def support(self, u: Array) -> tuple[Array, Array]:
        value, y = Simplex().support(np.abs(u))
        y *= np.sign(u)
        return value, y

    @property
    def monotonicity(self) -> Monotonicity:
        return EVEN._replace(pieces=Pieces((1.0, -1.0), has_zero=False))

    def conic_form(self, writer: Writer, u: Function, width: int) -> Epigraph:
        """The largest of u and -u."""
        top, shares, _ = Simplex().conic_form(writer, stack([u, -u]), 2 * width)
        return Epigraph(top, lambda y: np.subtract(*shares(y).reshape(2, width, -1)))


class NonnegativePart(ConvexSet):
    """The points of `inner` whose entries, but for the last `free`, are nonnegative.

    `inner` must be symmetric in the signs of those entries. The support function is then that of `inner` at their
    positive parts: the monotone extension of a norm.
    """

    inner: ConvexSet
    free: int = 0

    @property
    def bounded(self) -> bool:  # type: ignore[override]
        return self.inner.bounded

    def project(self, z: Array) -> Array:
        return self.inner.project(self._clip(z))

    def jacobian(self, z: Array) -> Blocks:
        clipped = self._clip(z)
        return masked(self.inner.jacobian(clipped), clipped == z)

    def support(self, u: Array) -> tuple[Array, Array]:
        return self.inner.support(self._clip(u))

    def _clip(self, z: Array) -> Array:
        clipped = np.maximum(z, 0.0)
        if self.free:
            clipped[..., -self.free :, :] = z[..., -self.free :, :]
        return clipped

    @property
    def monotonicity(self) -> Monotonicity:
        if self.free:
            return NOT_MONOTONE
        is_maximum = self.inner.monotonicity.pieces is not None
        return RISING_HALF._replace(pieces=Pieces((1.0,), has_zero=True) if is_maximum else None)

    @property
    def conic_obstacle(self) -> str | None:
        return self.inner.conic_obstacle

    def conic_form(self, writer: Writer, u: Function, width: int) -> Epigraph:
        clipped = u.shape[0] // width * (width - self.free)
        return self.inner.conic_form(writer, stack([above(writer, u[:clipped]), u[clipped:]]), width)
