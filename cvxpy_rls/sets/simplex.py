"""The simplex, whose support function is max, and the capped simplex, whose support function is sum_largest."""

import math

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.sets.base import Blocks, ConvexSet
from cvxpy_rls.sets.box import Box
from cvxpy_rls.sets.epigraph import Epigraph, Writer, group_sizes, share, summed, tiled
from cvxpy_rls.sets.function import Function
from cvxpy_rls.sets.groups import EPS, dot
from cvxpy_rls.sets.monotonicity import (
    RISING,
    Monotonicity,
    Pieces,
)
from cvxpy_rls.sets.roots import find_root

LONG_GROUP = 2000  # from this length, discarding a group's idle entries repays a Python loop over the groups
SORT_SIZE = 2000  # up to this many entries, a sort costs less than the calls of a few Newton passes


class Simplex(ConvexSet):
    """{y >= 0, Σ y = 1}."""

    def project(self, z: Array) -> Array:
        if z.shape[-2] == 2:
            y = z - z[..., ::-1, :]
            y += 1.0
            y *= 0.5
            return y.clip(0.0, 1.0, out=y)
        y = z - z.max(axis=-2, keepdims=True)
        y -= _threshold(y)
        return np.maximum(y, 0.0, out=y)

    def jacobian(self, z: Array) -> Blocks:
        return _sliding(self.project(z) > 0)

    def support(self, u: Array) -> tuple[Array, Array]:
        top = u.max(axis=-2, keepdims=True)
        y = (u == top).astype(float)
        y /= y.sum(axis=-2, keepdims=True)
        return top[..., 0, :], y

    @property
    def monotonicity(self) -> Monotonicity:
        return RISING._replace(pieces=Pieces((1.0,), has_zero=False))

    def conic_form(self, writer: Writer, u: Function, width: int) -> Epigraph:
        """t, with t >= each entry."""
        top = writer.variables(group_sizes(u, width))
        multipliers = writer.at_most_zero(u - tiled(top, width))

        def slopes(y: list[Array]) -> Array:
            by_group = multipliers(y).reshape(width, -1)
            return share(by_group, by_group.sum(axis=0))

        return Epigraph(top, slopes)


class CappedSimplex(ConvexSet):
    """{0 <= y <= 1, Σ y = total}, for 0 < total <= d."""

    total: float

    def project(self, z: Array) -> Array:
        y = z - self.pivot(z)
        if z.shape[-2] < LONG_GROUP:
            y += self._lift(y, self.total)
        elif z.size == z.shape[-2]:
            y += self._lift_of_long_group(y.reshape(-1))
        else:
            y += np.apply_along_axis(self._lift_of_long_group, -2, y)
        return y.clip(0.0, 1.0, out=y)

    def jacobian(self, z: Array) -> Blocks:
        y = self.project(z)
        return _sliding((y > 0) & (y < 1))

    def support(self, u: Array) -> tuple[Array, Array]:
        pivot = self.pivot(u)
        y, tied = (u > pivot).astype(float), u == pivot
        y += tied * ((self.total - y.sum(axis=-2, keepdims=True)) / tied.sum(axis=-2, keepdims=True))
        return dot(y, u), y

    def pivot(self, z: Array) -> Array:
        """The smallest entry that sum_largest counts, (..., 1, G)."""
        place = z.shape[-2] - math.ceil(self.total)
        return np.partition(z, place, axis=-2)[..., place : place + 1, :]

    def _lift(self, w: Array, total: float) -> Array:
        """The s with Σ clip(w + s, 0, 1) = total. The pivot of w is 0, which puts s in (0, 1]."""

        def probe(lift: Array) -> tuple[Array, Array, Array]:
            raised = w + lift
            y = raised.clip(0.0, 1.0)
            excess = y.sum(axis=-2, keepdims=True) - total
            return excess, excess / (y == raised).sum(axis=-2, keepdims=True), lift

        # This start is the answer when the pivot stands clear of the other entries.
        start = np.full((*w.shape[:-2], 1, w.shape[-1]), self.total - (math.ceil(self.total) - 1))
        return find_root(probe, start, 0.0, 1.0, 4 * EPS * total)

    def _lift_of_long_group(self, w: Array) -> Array:
        full = w >= 1
        undecided = w.compress(~(full | (w <= -1)))
        total = self.total - np.count_nonzero(full)
        if not 0 < len(undecided) <= SORT_SIZE:
            return self._lift(undecided[:, None], total)[0]
        # As s goes from 0 to 1, each positive entry stops rising and each other one starts, so the sum is a polyline.
        rising = undecided > 0
        bends = rising - undecided
        order = bends.argsort()
        lifts = np.concatenate([[0.0], bends[order], [1.0]])
        slopes = np.concatenate([[np.count_nonzero(rising)], 1 - 2 * rising[order]]).cumsum()
        sums = np.concatenate([[undecided @ rising], slopes * (lifts[1:] - lifts[:-1])]).cumsum()
        return np.interp([total], sums, lifts)

    @property
    def monotonicity(self) -> Monotonicity:
        return RISING

    def conic_form(self, writer: Writer, u: Function, width: int) -> Epigraph:
        """total · t + Σ pos(u - t), for a threshold t."""
        if self.total == width:
            return Epigraph(summed(u, width), lambda _: np.ones((width, u.shape[0] // width)))
        threshold = writer.variables(group_sizes(u, width))
        excess = Box(0.0, 1.0).conic_form(writer, u - tiled(threshold, width), width)
        return Epigraph(self.total * threshold + excess.value, excess.reading)


def _sliding(free: Array) -> Blocks:
    """The projector onto moves of the free entries that keep their sum."""
    diagonal = free.astype(float)
    return Blocks(diagonal, diagonal[None], -1.0 / np.maximum(diagonal.sum(axis=0, keepdims=True), 1.0))


def _threshold(w: Array) -> Array:
    """The t with Σ max(w - t, 0) = 1, (..., 1, G). The largest entry of w is 0, which puts t in [-1, 0)."""
    if w.shape[-2] >= LONG_GROUP:
        return np.apply_along_axis(_threshold_of_long_group, -2, w)
    return _threshold_by_sorting(w) if w.size <= SORT_SIZE else _threshold_by_passes(w)


def _threshold_by_sorting(w: Array) -> Array:
    sums = np.sort(w, axis=-2)[..., ::-1, :].cumsum(axis=-2)
    sums -= 1.0
    sums /= np.arange(1.0, w.shape[-2] + 1)[:, None]
    return sums.max(axis=-2, keepdims=True)


def _threshold_by_passes(w: Array) -> Array:
    """Michelot's method: each pass drops the entries under the threshold that the others would have."""
    w = np.maximum(w, -1.0)
    kept, weights = w > -1.0, np.empty_like(w)
    while True:
        weights[...] = kept
        count = np.count_nonzero(kept)
        threshold = (dot(weights, w)[..., None, :] - 1.0) / weights.sum(axis=-2, keepdims=True)
        kept &= w > threshold
        if np.count_nonzero(kept) == count:
            return threshold


def _threshold_of_long_group(w: Array) -> Array:
    """Michelot's method on one group, which shrinks until it is short enough to sort."""
    kept = w.compress(w > -1.0)
    if kept.size == 0:
        return np.array([np.nan])
    while kept.size > SORT_SIZE:
        threshold = (kept.sum(keepdims=True) - 1.0) / kept.size
        above = kept > threshold
        if above.all():
            return threshold
        kept = kept.compress(above)
    return _threshold_by_sorting(kept[:, None])[0]
