"""The system reduced to a dense core, where it has few variables or few rows that matter.

Some variables are local. A row with at most one of them is eliminated first, which leaves the local variables coupled
to the core alone, and they go next. The other variables and rows are the core.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.linalg.dense import Solve, gram, symmetric_solver
from cvxpy_rls.linalg.kkt.sparse_factor import Costs, SolveBoth
from cvxpy_rls.protocol import Factor

# The variables that are in at most so many rows are tried as the local ones.
LOCAL_UP_TO = (0, 4, 32, np.inf)

# Long rows are made dense in strips of this many entries.
STRIP = 1 << 19

# Up to this cost of their Gram matrices, dense blocks beat the calls that sparse ones take.
SMALL = 4 * costs.SPARSE_SETUP

# Filling and factoring the core takes this many times `costs.cholesky`. With both variables and rows it needs an LU.
DEFINITE = 2.5
INDEFINITE = 4.0

NONE = np.zeros(0, dtype=np.intp)


class Part:
    """Some of the entries of a matrix whose values may change."""

    def __init__(self, places: sp.sparray) -> None:
        """From what indexing has left of `Part.places`."""
        self._part = sp.csr_array(places)
        self._places, self._part.data = self._part.data, np.zeros(self._part.nnz)

    @staticmethod
    def places(matrix: sp.csr_array) -> sp.csr_array:
        return sp.csr_array((np.arange(matrix.nnz, dtype=np.int32), matrix.indices, matrix.indptr), shape=matrix.shape)

    def of(self, matrix: sp.csr_array) -> sp.csr_array:
        """The same array every time, with the values that the matrix has now."""
        np.take(matrix.data, self._places, out=self._part.data)
        return self._part


class _Blocks(NamedTuple):
    """Of the rows that go and of those that are kept, on the local variables and on the core's."""

    to_local: sp.csr_array  # the transpose of the next
    gone_local: sp.csc_array
    weighted: sp.csr_array  # room for `to_local` over the weights
    owners: Array  # the row of each entry of `to_local`
    gone_core: Matrix
    to_core: Matrix  # its transpose
    coupling: Matrix  # the transpose of the kept rows on the local variables
    kept_core: Matrix


def _row_costs(lengths: Array, size: int) -> tuple[Array, float]:
    """What each row's share of a Gram matrix costs as a sparse one, and as a dense one."""
    return costs.SPARSE_FLOP * np.square(lengths, dtype=float), costs.DENSE_FLOP * size**2 / 2 + 4 * size


def _add_gram(total: Array, rows: Matrix, weights: Array, sign: float) -> None:
    size = len(total)
    if not sp.issparse(rows):
        total += sign * gram(Factor(rows, weights))
        return
    as_sparse, as_dense = _row_costs(np.diff(rows.indptr), size)
    is_long = as_sparse > as_dense
    if as_sparse[~is_long].any():
        short = sp.coo_array(gram(Factor(rows, weights * ~is_long)))
        total[short.row, short.col] += sign * short.data
    long = np.flatnonzero(is_long & (as_sparse > 0))
    for top in range(0, len(long), height := max(STRIP // max(size, 1), 1)):
        chosen = long[top : top + height]
        strip = rows if len(chosen) == len(weights) else rows[chosen]
        used = np.flatnonzero(np.bincount(strip.indices, minlength=size))
        if 2 * len(used) < size:
            total[np.ix_(used, used)] += sign * gram(Factor(strip[:, used].toarray(), weights[chosen]))
        else:
            total += sign * gram(Factor(strip.toarray(), weights[chosen]))


class CoreFactor:
    def __init__(
        self, quadratic: sp.csr_array, matrix: sp.csr_array, is_hard: Array, variables: Array = NONE, rows: Array = NONE
    ) -> None:
        """Hard rows have next to no weight, so they stay in the core. So do the given variables and rows."""
        self._quadratic, self._matrix, self._own = quadratic, matrix, quadratic.diagonal()
        self._lengths, uses = np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=matrix.shape[1])
        self._ones = sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)
        is_free = np.diff(quadratic.indptr) <= (self._own != 0)
        is_free[variables] = False
        is_kept = is_hard & (self._lengths > 1)
        is_kept[rows] = True
        choices = {int(local.sum()): local for local in (is_free & (uses <= most) for most in LOCAL_UP_TO)}
        plans = [self._plan(local, is_kept) for local in choices.values()]
        self.costs, is_local, is_kept = min(plans, key=lambda plan: plan[0])
        del self._ones
        self._kept_blocks: tuple[Array, _Blocks] | None = None  # with the matrix's values
        self._local, self._core = np.flatnonzero(is_local), np.flatnonzero(~is_local)
        self._gone, self._kept = np.flatnonzero(~is_kept), np.flatnonzero(is_kept)
        self.places = np.append(
            np.searchsorted(self._core, variables), len(self._core) + np.searchsorted(self._kept, rows)
        )

    def _plan(self, is_local: Array, is_kept: Array) -> tuple[Costs, Array, Array]:
        locals_in = self._ones @ is_local
        is_kept = is_kept | (locals_in > 1)
        others, variables = (self._lengths - locals_in) * ~is_kept, int(np.count_nonzero(~is_local))
        size = variables + int(np.count_nonzero(is_kept))
        reach = np.minimum((others + is_kept) @ self._ones, size)[is_local]
        grams = np.minimum(*_row_costs(others, variables)).sum() + np.minimum(*_row_costs(reach, size)).sum()
        solve = costs.FACTOR_ENTRY * self._matrix.nnz + costs.FACTOR_UNKNOWN * len(is_local) + 2 * size**2
        factor = (
            grams
            + (DEFINITE if variables in (0, size) else INDEFINITE) * costs.cholesky(size)
            + 4 * solve
            + 4 * costs.SPARSE_SETUP
        )
        return Costs(float(factor), float(solve), 8.0 * size**2), is_local, is_kept

    @cached_property
    def _blocks(self) -> list[Part]:
        """The rows that go and those that stay, on the local variables and on the core's."""
        places = Part.places(self._matrix)
        gone, kept = places[self._gone], places[self._kept]
        return [
            Part(block)
            for block in (gone[:, self._local].T, gone[:, self._core], kept[:, self._local].T, kept[:, self._core])
        ]

    @cached_property
    def _is_small(self) -> bool:
        return (len(self._gone) + len(self._local)) * _row_costs(NONE, len(self._core) + len(self._kept))[1] < SMALL

    def _current_blocks(self) -> _Blocks:
        """Small ones are kept while the matrix stays the same, since making them takes longer than their factor."""
        if self._kept_blocks is not None and (self._kept_blocks[0] == self._matrix.data).all():
            return self._kept_blocks[1]
        to_local, gone_core, coupling, kept_core = (block.of(self._matrix) for block in self._blocks)
        if self._is_small:
            gone_core, coupling, kept_core = gone_core.toarray(), coupling.toarray(), kept_core.toarray()
        owners = np.arange(len(self._local)).repeat(np.diff(to_local.indptr))
        blocks = _Blocks(to_local, to_local.T, to_local.copy(), owners, gone_core, gone_core.T, coupling, kept_core)
        self._kept_blocks = (self._matrix.data.copy(), blocks) if self._is_small else None
        return blocks

    @cached_property
    def _curvature(self) -> Array | float:
        if not self._quadratic.nnz:
            return 0.0
        return (self._quadratic[self._core][:, self._core] if len(self._local) else self._quadratic).toarray()

    def factor(self, diagonal: Array, weights: Array, solver: Callable[[Array], Solve] = symmetric_solver) -> SolveBoth:
        """The solver takes the core over. It may add to the `places` of the variables and rows that were given."""
        to_local, gone_local, weighted, owners, gone_core, to_core, coupling, kept_core = self._current_blocks()
        inverse, count, size = 1 / weights[self._gone], len(self._core), len(self._core) + len(self._kept)
        np.multiply(to_local.data, inverse[to_local.indices], out=weighted.data)
        pivots = (self._own + diagonal)[self._local] + np.bincount(
            owners, weighted.data * to_local.data, len(self._local)
        )
        if count:
            parts = [weighted @ gone_core, coupling]
            coupling = np.hstack(parts) if self._is_small else sp.hstack(parts, format="csr")
        core = np.zeros((size, size))
        _add_gram(core, coupling, 1 / pivots, -1.0)
        _add_gram(core[:count, :count], gone_core, inverse, 1.0)
        core[:count, :count] += self._curvature
        core[count:, :count] += kept_core if self._is_small else kept_core.toarray()
        core[:count, count:] = core[count:, :count].T
        core.flat[:: size + 1] += np.append(diagonal[self._core], -weights[self._kept])
        solve_core, from_local = solver(core) if size else None, coupling.T

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            z, y, pulled = np.empty(len(top)), np.empty(len(bottom)), bottom[self._gone] * inverse
            local = (top[self._local] + to_local @ pulled) / pivots
            both = np.append(top[self._core] + to_core @ pulled, bottom[self._kept]) - from_local @ local
            both = solve_core(both[None])[0] if solve_core else both
            local -= coupling @ both / pivots
            z[self._local], z[self._core], y[self._kept] = local, both[:count], both[count:]
            y[self._gone] = (gone_local @ local + gone_core @ both[:count]) * inverse - pulled
            return z, y

        return solve
