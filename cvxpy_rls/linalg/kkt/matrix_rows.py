"""The Schur complement of semidefinite cones, on whose rows W takes V to M V M.

Those rows are eliminated before the core is factored. What they leave is the matrix of the inner products
<F_i, M F_j M>, where the F_i are the matrices of the variables, or else those of the other rows.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.cones.semidefinite import MatrixScaling, congruence
from cvxpy_rls.conic_form import Block
from cvxpy_rls.linalg.kkt.core_factor import STRIP, CoreFactor, Part
from cvxpy_rls.linalg.kkt.sparse_factor import Costs, SolveBoth


class _Products:
    """The inner products <F_i, M F_j M> of symmetric matrices, which are the columns of `table`."""

    def __init__(self, table: sp.csr_array) -> None:
        self._side = side = math.isqrt(table.shape[0])
        self.members = np.unique(table.indices)
        used, count = np.flatnonzero(np.diff(table.indptr)), len(self.members)
        self._upper = upper = used[used // side <= used % side]
        as_sparse, as_dense = costs.SPARSE_FLOP * table.nnz / 12, costs.DENSE_FLOP * count * len(upper)
        by_places = costs.SCHUR_PAIR * len(upper) ** 2 + min(as_sparse, as_dense) * (len(upper) + count)
        by_matrices = count * (2 * costs.DENSE_FLOP * side**3 + 10 * side**2 + min(as_sparse, as_dense))
        self._by_places = by_places < by_matrices and len(upper) ** 2 <= 4 * STRIP
        self.cost = costs.SPARSE_SETUP / 3 + (by_places if self._by_places else by_matrices)
        self._table, self._is_dense = table, as_dense < as_sparse + costs.SPARSE_SETUP / max(count, 1)

    @cached_property
    def _matrices(self) -> sp.csr_array:
        return self._table[:, self.members].T.tocsr()

    @cached_property
    def _triangles(self) -> Matrix:
        """The matrices' upper entries, which count twice off the diagonal."""
        rows = self._matrices[:, self._upper]
        rows.data *= np.where(self._upper % (self._side + 1), 2.0, 1.0)[rows.indices]
        return rows.toarray() if self._is_dense else rows

    def __call__(self, mean: Array) -> Array:
        rows, side, count = self._triangles, self._side, len(self.members)
        if self._by_places:
            i, j = np.divmod(self._upper, side)
            first, second = mean[i], mean[j]
            pairs = first.take(i, axis=1) * second.take(j, axis=1)
            pairs += first.take(j, axis=1) * second.take(i, axis=1)
            return 0.5 * (rows @ (rows @ pairs).T)
        products, height = np.empty((count, count)), max(STRIP // side**2, 1)
        for top in range(0, count, height):
            strip = (self._matrices if count <= height else self._matrices[top : top + height]).toarray()
            strip = mean @ (strip.reshape(-1, side) @ mean).reshape(-1, side, side)
            products[:, top : top + height] = rows @ strip.reshape(-1, side**2)[:, self._upper].T
        return products


class _Schur:
    """The blocks' rows, one after another, as rows of `table`."""

    def __init__(self, blocks: Sequence[Block], table: sp.csr_array) -> None:
        ends = np.cumsum([block.rows.stop - block.rows.start for block in blocks])
        self._blocks = [
            block._replace(rows=slice(end - (block.rows.stop - block.rows.start), end))
            for block, end in zip(blocks, ends, strict=True)
        ]
        self.members, everything = np.unique(table.indices), np.arange(table.shape[0])
        table = table[:, self.members]
        self._products = [_Products(table[group]) for block in self._blocks for group in block.of(everything).T]
        self.cost = sum(products.cost for products in self._products)

    def gram(self, means: list[Array]) -> Array:
        total = np.zeros((len(self.members),) * 2)
        for products, mean in zip(self._products, (mean for stack in means for mean in stack), strict=True):
            if len(products.members) == len(total):
                total += products(mean)
            elif len(products.members):
                total[np.ix_(products.members, products.members)] += products(mean)
        return total

    def times(self, means: list[Array], values: Array) -> Array:
        return np.concatenate(
            [congruence(m, block.of(values)).ravel() for m, block in zip(means, self._blocks, strict=True)]
        )


def _split(blocks: Sequence[Block], count: int) -> tuple[Array, Array]:
    is_inside = np.zeros(count, dtype=bool)
    for block in blocks:
        is_inside[block.rows] = True
    return np.flatnonzero(is_inside), np.flatnonzero(~is_inside)


class FewVariables:
    """For matrices that few variables make up, as in a linear matrix inequality: they join those variables' block."""

    def __init__(self, quadratic: sp.csr_array, matrix: sp.csr_array, is_hard: Array, blocks: Sequence[Block]) -> None:
        self._inside, self._outside = _split(blocks, matrix.shape[0])
        self._matrix, self._table, self._rest = matrix, matrix[self._inside], Part(Part.places(matrix)[self._outside])
        self._schur = _Schur(blocks, self._table)
        self._core = CoreFactor(quadratic, self._rest.of(matrix), is_hard[self._outside], variables=self._schur.members)
        self.costs = _with(self._core.costs, self._schur)

    def factor(self, diagonal: Array, weights: Array, scalings: list[MatrixScaling]) -> SolveBoth:
        self._rest.of(self._matrix)
        means, transposed = [scaling.inverse_means for scaling in scalings], self._table.T
        inner = self._core.factor(diagonal, weights[self._outside], self._schur.gram(means))

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            y, inside = np.empty(len(bottom)), bottom[self._inside]
            z, y[self._outside] = inner(top + transposed @ self._schur.times(means, inside), bottom[self._outside])
            y[self._inside] = self._schur.times(means, self._table @ z - inside)
            return z, y

        return solve


class FewRows:
    """For matrices most of whose entries own a variable, as in standard form: they join the block of the other rows.

    An owned variable's equation gives its entry's multiplier, and the entry's equation gives the variable. Each other
    entry is one more row of the core.
    """

    def __init__(self, quadratic: sp.csr_array, matrix: sp.csr_array, is_hard: Array, blocks: Sequence[Block]) -> None:
        self._inside, self._outside = inside, outside = _split(blocks, matrix.shape[0])
        table, mirror = matrix[inside], np.searchsorted(inside, _mirrors(blocks, matrix.shape[0]))
        upper = np.flatnonzero(mirror >= np.arange(len(inside)))
        lone = upper[np.diff(table.indptr)[upper] == 1]
        lone = lone[np.diff(quadratic.indptr)[table.indices[table.indptr[lone]]] == 0]
        self._owned, firsts = np.unique(table.indices[table.indptr[lone]], return_index=True)
        owners, self._others = lone[firsts], np.setdiff1d(np.arange(matrix.shape[1]), self._owned)
        foreign = np.setdiff1d(upper, owners)

        def reading(entries: Array, factors: Array) -> sp.csr_array:
            """The mean of each entry and its mirror image, times its factor."""
            places = np.tile(np.arange(len(entries)), 2), np.append(entries, mirror[entries])
            return sp.csr_array((np.tile(factors / 2, 2), places), shape=(len(entries), len(inside)))

        self._read = reading(owners, 1 / table.data[table.indptr[owners]])
        rows = np.append(outside, inside[foreign])
        self._matrix, self._rest = matrix, Part(Part.places(matrix)[rows][:, self._others])
        own = sp.vstack([sp.csr_array((len(outside), len(inside))), reading(foreign, np.ones(len(foreign)))], "csr")
        self._reach = matrix[rows][:, self._owned] @ self._read - own
        self._schur = _Schur(blocks, self._reach.T.tocsr())
        is_hard = np.append(is_hard[outside], np.ones(len(foreign), dtype=bool))
        self._core = CoreFactor(
            quadratic[self._others][:, self._others], self._rest.of(matrix), is_hard, rows=self._schur.members
        )
        self.costs, self._zeros = _with(self._core.costs, self._schur), np.zeros(len(foreign))

    def factor(self, diagonal: Array, weights: Array, scalings: list[MatrixScaling]) -> SolveBoth:
        self._rest.of(self._matrix)
        means, spread, pull = [scaling.means for scaling in scalings], self._read.T, self._reach.T
        weights = np.append(weights[self._outside], self._zeros)
        inner = self._core.factor(diagonal[self._others], weights, -self._schur.gram(means))

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            z, y, inside, given = (
                np.empty(len(top)),
                np.empty(len(bottom)),
                bottom[self._inside],
                spread @ top[self._owned],
            )
            right = np.append(bottom[self._outside], self._zeros) - self._reach @ (
                inside + self._schur.times(means, given)
            )
            z[self._others], rows = inner(top[self._others], right)
            y[self._outside], y[self._inside] = rows[: len(self._outside)], given - pull @ rows
            z[self._owned] = self._read @ (inside + self._schur.times(means, y[self._inside]))
            return z, y

        return solve


def _mirrors(blocks: Sequence[Block], count: int) -> Array:
    sides, everything = [math.isqrt(block.width) for block in blocks], np.arange(count)
    return np.concatenate(
        [s.of(everything).reshape(n, n, -1).swapaxes(0, 1).ravel() for s, n in zip(blocks, sides, strict=True)]
    )


def _with(core: Costs, schur: _Schur) -> Costs:
    return Costs(core.factor + schur.cost, core.solve, core.bytes + 24.0 * len(schur.members) ** 2)
