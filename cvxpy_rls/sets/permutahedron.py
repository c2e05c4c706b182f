"""The permutahedron, whose support function is dotsort."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression

from cvxpy_rls.arrays import Array
from cvxpy_rls.sets.base import Blocks, ConvexSet
from cvxpy_rls.sets.epigraph import Epigraph, Footprint, Writer, group_sizes, scaled, summed, tiled
from cvxpy_rls.sets.function import Function, stack
from cvxpy_rls.sets.groups import dot
from cvxpy_rls.sets.monotonicity import (
    NOT_MONOTONE,
    RISING,
    Monotonicity,
)
from cvxpy_rls.sets.simplex import Simplex
from cvxpy_rls.sets.spectra import MAX_DIRECTION_ENTRIES


class Permutahedron(ConvexSet):
    """The convex hull of all orderings of the d weights."""

    weights: tuple[float, ...]

    @cached_property
    def _sorted(self) -> Array:
        return np.sort(np.array(self.weights, dtype=float))

    def project(self, z: Array) -> Array:
        return np.apply_along_axis(self._project_group, -2, z)

    def jacobian(self, z: Array) -> Blocks:
        pool_of = self._sliding_pools(z)
        diagonal, count = (pool_of >= 0).astype(float), pool_of.max() + 1
        if count == 0 or count * z.size > MAX_DIRECTION_ENTRIES:
            return Blocks(diagonal, exact=bool(count == 0))
        directions = (pool_of == np.arange(count)[:, None, None]).astype(float)
        return Blocks(diagonal, directions, -1.0 / np.maximum(directions.sum(axis=1), 1.0))

    def jacobian_product(self, z: Array) -> Callable[[Array], Array]:
        """Exact at any size: each sliding entry loses the mean of its pool."""
        pool_of = self._sliding_pools(z)
        pools = ((pool_of + 1) * z.shape[1] + np.arange(z.shape[1])).reshape(-1)
        sizes = np.bincount(pools)[pools]
        return lambda v: (pool_of >= 0) * (v - (np.bincount(pools, v.reshape(-1))[pools] / sizes).reshape(z.shape))

    def _sliding_pools(self, z: Array) -> Array:
        """Entries slide within their pool and keep its sum. A pool of equal weights, or of one, is a point: -1."""
        pool_of = np.full(z.shape, -1)
        for group, column in enumerate(z.T):
            order, starts, sizes = self._pools(column)
            sliding = self._sorted[starts] < self._sorted[starts + sizes - 1]
            pool_of[order, group] = np.where(sliding, sliding.cumsum() - 1, -1).repeat(sizes)
        return pool_of

    def support(self, u: Array) -> tuple[Array, Array]:
        y = np.empty(u.shape)
        np.put_along_axis(y, u.argsort(axis=-2), self._sorted[:, None], axis=-2)
        return dot(y, u), y

    def _project_group(self, z: Array) -> Array:
        order, starts, sizes = self._pools(z)
        ascending = z[order]
        offsets = ascending - ascending[starts].repeat(sizes)
        y = np.empty(z.shape)
        y[order] = offsets + (np.add.reduceat(self._sorted - offsets, starts) / sizes).repeat(sizes)
        return y

    def _pools(self, z: Array) -> tuple[Array, Array, Array]:
        """The order that sorts z, and the starts and sizes of the runs in it that the projection shifts as one."""
        order = z.argsort()
        ascending = z[order]
        # No pool spans a gap wider than the weights do. Narrowing such gaps keeps a huge z from drowning the weights.
        widest = 2.0 * (self._sorted[-1] - self._sorted[0]) or 1.0
        narrowed = np.zeros(z.shape)
        np.fmin(ascending[1:] - ascending[:-1], widest).cumsum(out=narrowed[1:])
        edges = isotonic_regression(narrowed - self._sorted).blocks
        return order, edges[:-1], edges[1:] - edges[:-1]

    @property
    def monotonicity(self) -> Monotonicity:
        return RISING if min(self.weights) >= 0 else NOT_MONOTONE

    def footprint(self, width: int) -> Footprint:
        return Footprint(kinks=width, extra_rows=width * len(set(self.weights)))

    def conic_form(self, writer: Writer, u: Function, width: int) -> Epigraph:
        """The dual of assigning the entries to the weights: a price for each distinct weight, and for each entry."""
        weights, counts = np.unique(self.weights, return_counts=True)
        kinds, groups = len(weights), u.shape[0] // width
        sizes = group_sizes(u, width) * np.abs(weights).max()
        gains = scaled(tiled(writer.named(u), kinds), np.repeat(weights, u.shape[0]))
        # Only differences of prices matter, so the first is zero.
        prices = stack([writer.constant(np.zeros(groups)), writer.variables(np.tile(sizes, kinds - 1))])
        each = np.broadcast_to(np.arange(kinds * groups).reshape(kinds, 1, groups), (kinds, width, groups))
        best, shares, _ = Simplex().conic_form(writer, gains - prices[each.reshape(-1)], kinds)
        value = summed(best, width) + summed(scaled(prices, np.repeat(1.0 * counts, groups)), kinds)
        return Epigraph(value, lambda y: (weights @ shares(y)).reshape(width, groups))
