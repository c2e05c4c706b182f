"""The system with large semidefinite cones, on whose rows W takes V to M V M.

Those rows are eliminated before the core is factored. What they leave is a Schur complement of the inner products
<F_i, M F_j M>, where the F_i are the matrices of the variables, or else those of the other rows.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array
from cvxpy_rls.cones.semidefinite import MatrixScaling
from cvxpy_rls.conic_form import Block
from cvxpy_rls.linalg.kkt.core_factor import CoreFactor, Part
from cvxpy_rls.linalg.kkt.schur import Schur
from cvxpy_rls.linalg.kkt.sparse_factor import Costs, SolveBoth, SparseFactor
from cvxpy_rls.linalg.square_root import triangular_root

# A sparse factor is analysed only where the dense core costs this many times what the matrices' own variables would.
DEAR_CORE = 50.0

# From top and bottom to z, y and, on the matrices' rows, W y.
SolveWithMatrices: TypeAlias = Callable[[Array, Array], tuple[Array, Array, Array]]


def _split(blocks: Sequence[Block], count: int) -> tuple[Array, Array]:
    is_inside = np.zeros(count, dtype=bool)
    for block in blocks:
        is_inside[block.rows] = True
    return np.flatnonzero(is_inside), np.flatnonzero(~is_inside)


class _SparseCore:
    """Stands in for a dense core where the rest of the model is large and sparse.

    The Schur complement R'R joins one sparse factor as the rows R, of unit weight.
    """

    def __init__(self, quadratic: sp.csr_array, matrix: sp.csr_array, members: Array, memory: float) -> None:
        count, self._given = len(members), matrix
        self.places = np.arange(count)
        self._upper = np.triu_indices(count)
        entries = np.ones(len(self._upper[0])), (self._upper[0], members[self._upper[1]])
        self._matrix = sp.vstack([matrix, sp.csr_array(entries, shape=(count, matrix.shape[1]))], format="csr")
        self._factor = SparseFactor(quadratic, self._matrix, memory)
        self.costs = self._factor.estimate()

    def factor(self, diagonal: Array, weights: Array, complement: Array) -> SolveBoth:
        count = len(complement)
        self._matrix.data[:] = np.append(self._given.data, triangular_root(complement)[self._upper])
        solve_all = self._factor.factor(diagonal, np.append(weights, np.ones(count)))

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            z, y = solve_all(top, np.append(bottom, np.zeros(count)))
            return z, y[: len(bottom)]

        return solve


class FewVariables:
    """For matrices that few variables make up, as in a linear matrix inequality: they join those variables' block."""

    def __init__(
        self, quadratic: sp.csr_array, matrix: sp.csr_array, is_hard: Array, blocks: Sequence[Block], memory: float
    ) -> None:
        self._inside, self._outside = _split(blocks, matrix.shape[0])
        self._matrix = matrix
        self._table = matrix[self._inside]
        self._rest = Part(Part.places(matrix)[self._outside])
        self.schur = Schur(blocks, self._table)
        rest, members = self._rest.of(matrix), self.schur.members
        self._core: CoreFactor | _SparseCore = CoreFactor(quadratic, rest, is_hard[self._outside], variables=members)
        if self._core.costs.factor > DEAR_CORE * (costs.cholesky(len(members)) + costs.SPARSE_SETUP):
            sparse = _SparseCore(quadratic, rest, members, memory)
            if sparse.costs.factor < self._core.costs.factor:
                self._core, self.schur.orthogonal_bytes = sparse, math.inf
        self.costs = _with(self._core.costs, self.schur)

    def factor(self, diagonal: Array, weights: Array, scalings: list[MatrixScaling]) -> SolveWithMatrices:
        self._rest.of(self._matrix)
        roots = [scaling.inverse_mean_root for scaling in scalings]
        transposed, places = self._table.T, self._core.places
        schur = self.schur.at(roots, places, 1.0, diagonal[0])
        if isinstance(self._core, CoreFactor):
            solve_core = self._core.factor(diagonal, weights[self._outside], schur.solver)
        else:
            complement = schur.added_to(np.zeros((len(places), len(places))))
            solve_core = self._core.factor(diagonal, weights[self._outside], complement)

        def solve(top: Array, bottom: Array) -> tuple[Array, Array, Array]:
            y, scaled = np.empty(len(bottom)), np.zeros(len(bottom))
            inside = bottom[self._inside]
            z, y[self._outside] = solve_core(top + transposed @ schur.times(inside), bottom[self._outside])
            scaled[self._inside] = self._table @ z - inside
            y[self._inside] = schur.times_solution(scaled[self._inside], -inside)
            return z, y, scaled

        return solve


class FewRows:
    """For matrices most of whose entries own a variable, as in standard form: they join the block of the other rows.

    An owned variable's equation gives its entry's multiplier, and the entry's equation gives the variable. Each foreign
    entry, which owns none, is one more row of the core.
    """

    def __init__(self, quadratic: sp.csr_array, matrix: sp.csr_array, is_hard: Array, blocks: Sequence[Block]) -> None:
        self._matrix = matrix
        self._inside, self._outside = inside, outside = _split(blocks, matrix.shape[0])
        table = matrix[inside]
        mirror = np.searchsorted(inside, _mirrors(blocks, matrix.shape[0]))
        upper = np.flatnonzero(mirror >= np.arange(len(inside)))
        lone = upper[np.diff(table.indptr)[upper] == 1]
        lone = lone[np.diff(quadratic.indptr)[table.indices[table.indptr[lone]]] == 0]
        self.owned, firsts = np.unique(table.indices[table.indptr[lone]], return_index=True)
        owners = lone[firsts]
        foreign = np.setdiff1d(upper, owners, assume_unique=True)
        self._others = np.setdiff1d(np.arange(matrix.shape[1]), self.owned, assume_unique=True)

        def reading(entries: Array, factors: Array) -> sp.csr_array:
            """The mean of each entry and its mirror image, times its factor."""
            places = np.tile(np.arange(len(entries)), 2), np.append(entries, mirror[entries])
            return sp.csr_array((np.tile(factors / 2, 2), places), shape=(len(entries), len(inside)))

        self._read_owned = reading(owners, 1 / table.data[table.indptr[owners]])
        rows = np.append(outside, inside[foreign])
        self._rest = Part(Part.places(matrix)[rows][:, self._others])
        # The core's rows as functions of the matrices' entries.
        own = sp.vstack([sp.csr_array((len(outside), len(inside))), reading(foreign, np.ones(len(foreign)))], "csr")
        self._on_entries = matrix[rows][:, self.owned] @ self._read_owned - own
        self.schur = Schur(blocks, self._on_entries.T.tocsr())
        is_hard = np.append(is_hard[outside], np.ones(len(foreign), dtype=bool))
        quadratic = quadratic[self._others][:, self._others]
        self._core = CoreFactor(quadratic, self._rest.of(matrix), is_hard, rows=self.schur.members)
        self.costs = _with(self._core.costs, self.schur)
        self._for_foreign = np.zeros(len(foreign))

    def factor(self, diagonal: Array, weights: Array, scalings: list[MatrixScaling]) -> SolveWithMatrices:
        self._rest.of(self._matrix)
        roots = [scaling.mean_root for scaling in scalings]
        spread, pull = self._read_owned.T, self._on_entries.T
        weights = np.append(weights[self._outside], self._for_foreign)
        schur = self.schur.at(roots, self._core.places, -1.0, diagonal[0])
        solve_core = self._core.factor(diagonal[self._others], weights, schur.solver)

        def solve(top: Array, bottom: Array) -> tuple[Array, Array, Array]:
            z, y, scaled = np.empty(len(top)), np.empty(len(bottom)), np.zeros(len(bottom))
            inside = bottom[self._inside]
            given = spread @ top[self.owned]
            right = np.append(bottom[self._outside], self._for_foreign)
            right -= self._on_entries @ (inside + schur.times(given))
            z[self._others], of_rows = solve_core(top[self._others], right)
            y[self._outside] = of_rows[: len(self._outside)]
            y[self._inside] = of_entries = given - pull @ of_rows
            scaled[self._inside] = image = schur.times_solution(of_entries, given)
            z[self.owned] = self._read_owned @ (inside + image)
            return z, y, scaled

        return solve


def _mirrors(blocks: Sequence[Block], count: int) -> Array:
    sides, everything = [math.isqrt(block.width) for block in blocks], np.arange(count)
    return np.concatenate(
        [s.of(everything).reshape(n, n, -1).swapaxes(0, 1).ravel() for s, n in zip(blocks, sides, strict=True)]
    )


def _with(core: Costs, schur: Schur) -> Costs:
    return Costs(core.factor + schur.cost, core.solve, core.bytes + schur.bytes)
