"""The matrix of the inner products <F_i, M F_j M> of symmetric matrices F_i, built from their sparsity.

A matrix with many entries is multiplied out, on the rows of M that it touches. Between two with few, the product is a
short sum over pairs of their places (a, b) and (c, d), of M_ac M_bd + M_ad M_bc. The cheapest split is taken.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array, Matrix

# Work is done in strips of about this many entries, which stay in cache.
STRIP = 1 << 16


class _Strip(NamedTuple):
    """A run of the matrices, each on the rows and columns that it touches."""

    run: slice
    touched: Array  # (matrices, rows), padded to one number
    blocks: Array  # (matrices, rows, rows)

    def images(self, matrix: Array, places: Array) -> Array:
        """A column for each, with these entries of matrix' F matrix."""
        part = matrix[self.touched]
        return (part.swapaxes(1, 2) @ (self.blocks @ part)).reshape(len(part), -1).take(places, axis=1).T


class _WholeStrip(NamedTuple):
    """A run in which some matrix touches every row. Side by side, they take a few large products."""

    run: slice
    blocks: Array  # (side, side, matrices)

    def images(self, matrix: Array, places: Array) -> Array:
        halves = (matrix.T @ self.blocks.reshape(len(matrix), -1)).reshape(self.blocks.shape)
        return (matrix.T @ halves).reshape(matrix.size, -1).take(places, axis=0)


def _strip(run: slice, side: int, owners: Array, i: Array, j: Array, values: Array) -> _Strip | _WholeStrip:
    count = run.stop - run.start
    is_touched = np.zeros((count, side), dtype=bool)
    is_touched[owners, i] = is_touched[owners, j] = True
    most = is_touched.sum(axis=1).max()
    if most == side and count >= side:
        blocks = np.zeros((side, side, count))
        blocks[i, j, owners] = blocks[j, i, owners] = values
        return _WholeStrip(run, blocks)
    ranks = is_touched.cumsum(axis=1) - 1
    i, j = ranks[owners, i], ranks[owners, j]
    blocks = np.zeros((count, most, most))
    blocks[owners, i, j] = blocks[owners, j, i] = values
    return _Strip(run, np.argsort(~is_touched, axis=1, kind="stable")[:, :most], blocks)


class InnerProducts:
    def __init__(self, table: sp.csr_array) -> None:
        """The matrices are the columns of the table. `members` are those that are not zero, in the products' order."""
        self.side = side = math.isqrt(table.shape[0])
        places = np.arange(table.shape[0]).repeat(np.diff(table.indptr))
        is_upper = places // side <= places % side
        members, owners, counts = np.unique(table.indices[is_upper], return_inverse=True, return_counts=True)
        classes = np.log2(counts) // 2  # each a power of four in the count
        order = np.argsort(-classes, kind="stable")
        self.members, self._counts = members[order], counts[order]
        self._owners = np.argsort(order)[owners]
        self._places, self._values = places[is_upper], table.data[is_upper]
        splits = np.flatnonzero(np.diff(classes[order], prepend=np.inf, append=-np.inf))
        self.cost, self._full = min((self._cost(split), split) for split in splits.tolist())

    def _cost(self, full: int) -> float:
        side, count = self.side, len(self.members)
        touched = np.minimum(2 * self._counts[:full], side).sum()
        of_full = 2 * costs.DENSE_FLOP * side**2 * touched + full * (4 * side**2 + self._reading_cost(0))
        places = len(np.unique(self._places[self._owners >= full]))
        of_rest = costs.SCHUR_PAIR * places**2 + (places + count - full) * self._reading_cost(full)
        return of_full + of_rest + costs.SPARSE_SETUP / 3 * ((full > 0) + (full < count))

    def _reading_cost(self, first: int) -> float:
        """Of the inner products of one dense matrix with those from `first` on."""
        entries = self._counts[first:].sum()
        return min(entries, costs.DENSE_FLOP * (len(self.members) - first) * min(entries, self.side**2 / 2))

    def _triangles(self, first: int) -> tuple[Array, Matrix]:
        """The upper places that the matrices from `first` on use, and their entries, doubled off the diagonal."""
        kept = self._owners >= first
        places, columns = np.unique(self._places[kept], return_inverse=True)
        values = self._values[kept] * np.where(self._places[kept] % (self.side + 1), 2.0, 1.0)
        shape = len(self.members) - first, len(places)
        rows = sp.csr_array((values, (self._owners[kept] - first, columns)), shape=shape)
        is_dense = costs.DENSE_FLOP * shape[0] * shape[1] < rows.nnz + costs.NUMPY_CALL / max(shape[0], 1)
        return places, rows.toarray() if is_dense else rows

    @cached_property
    def _all(self) -> tuple[Array, Matrix]:
        return self._triangles(0)

    @cached_property
    def _rest(self) -> tuple[Array, Matrix]:
        return self._triangles(self._full)

    @cached_property
    def _full_strips(self) -> list[_Strip | _WholeStrip]:
        return self._strips(self._full)

    @cached_property
    def _all_strips(self) -> list[_Strip | _WholeStrip]:
        return self._strips(len(self.members))

    def _strips(self, count: int) -> list[_Strip | _WholeStrip]:
        side, strips = self.side, []
        for top in range(0, count, height := max(STRIP // side**2, 1)):
            run = slice(top, min(top + height, count))
            kept = (self._owners >= run.start) & (self._owners < run.stop)
            owners = self._owners[kept] - top
            i, j = np.divmod(self._places[kept], side)
            strips.append(_strip(run, side, owners, i, j, self._values[kept]))
        return strips

    def packed_images(self, root: Array) -> Array:
        """The upper entries of each R'F R, weighted so that these rows have the inner products for M = R R'."""
        i, j = np.triu_indices(self.side)
        rows = np.empty((len(self.members), len(i)))
        for strip in self._all_strips:
            rows[strip.run] = strip.images(root, i * self.side + j).T
        rows *= np.where(i == j, 1.0, math.sqrt(2))
        return rows

    def unpacked(self, packed: Array) -> Array:
        """All the entries of a matrix that is packed like that."""
        i, j = np.triu_indices(self.side)
        matrix = np.empty((self.side, self.side))
        matrix[i, j] = matrix[j, i] = packed / np.where(i == j, 1.0, math.sqrt(2))
        return matrix.reshape(-1)

    def __call__(self, mean: Array) -> Array:
        count, full = len(self.members), self._full
        products = np.empty((count, count))
        for strip in self._full_strips:
            places, rows = self._all
            images, later = strip.images(mean, places), slice(strip.run.start, None)
            part = rows[later] @ images if isinstance(rows, np.ndarray) else (rows @ images)[later]
            products[later, strip.run], products[strip.run, later] = part, part.T
        if full < count:
            products[full:, full:] = self._by_places(mean)
        return products

    def _by_places(self, mean: Array) -> Array:
        places, rows = self._rest
        i, j = np.divmod(places, self.side)
        first, second = mean[:, i], mean[:, j]
        half = np.empty((len(places), rows.shape[0]))
        for top in range(0, len(places), height := max(STRIP // len(places), 16)):
            a, b = i[top : top + height], j[top : top + height]
            pairs = first[a] * second[b]
            pairs += first[b] * second[a]
            half[top : top + height] = (rows @ pairs.T).T
        return 0.5 * (rows @ half)
