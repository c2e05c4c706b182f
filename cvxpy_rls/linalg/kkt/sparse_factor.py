"""The whole system as one sparse LDL' factor. It is quasi-definite, so any order of elimination works."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array
from cvxpy_rls.linalg.fill import FREE_FRONT, estimate_fill
from cvxpy_rls.linalg.ldl import SparseLDL

# From the right-hand sides of the variables and of the rows to their unknowns.
SolveBoth: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]


class Costs(NamedTuple):
    factor: float
    solve: float
    bytes: float


class SparseFactor:
    """Rows with one entry go straight into the diagonal. The entries of `matrix` may change, but not in those rows."""

    def __init__(self, quadratic: sp.csr_array, matrix: sp.csr_array) -> None:
        lengths, size = np.diff(matrix.indptr), matrix.shape[1]
        self._matrix, self._short, self._long = matrix, np.flatnonzero(lengths <= 1), np.flatnonzero(lengths > 1)
        self._bounds = matrix[self._short]
        self._bounds_t = self._bounds.T
        self._squares_t = self._bounds_t.power(2)
        # The lower triangle row by row, which is the upper one by columns. Each row ends with its diagonal.
        below, self._own = sp.tril(quadratic, -1, format="csr"), quadratic.diagonal()
        self._is_kept = np.repeat(lengths > 1, lengths)
        counts = np.append(np.diff(below.indptr), lengths[self._long]) + 1
        self._starts = np.append(0, counts.cumsum()).astype(np.int32)
        self._diagonal, is_off = self._starts[1:] - 1, np.ones(self._starts[-1], dtype=bool)
        is_off[self._diagonal] = False
        self._columns, self._values = np.empty(len(is_off), dtype=np.int32), np.zeros(len(is_off))
        self._columns[is_off] = np.append(below.indices, matrix.indices[self._is_kept])
        self._columns[self._diagonal] = np.arange(len(counts))
        self._values[: self._starts[size]][is_off[: self._starts[size]]] = below.data
        self._is_of_rows, is_off[: self._starts[size]] = is_off, False
        self._ldl = SparseLDL()

    @property
    def least_cost(self) -> float:
        """Of a factor with no fill."""
        return costs.FACTOR_ENTRY * len(self._values) + costs.FACTOR_UNKNOWN * len(self._diagonal)

    def estimate(self) -> Costs:
        size = len(self._diagonal)
        if size <= FREE_FRONT:
            return Costs(4 * self.least_cost, self.least_cost, 0.0)
        fill = estimate_fill(self._starts, self._columns, is_row=np.arange(size) >= self._matrix.shape[1])
        solve = costs.FACTOR_ENTRY * fill.entries + costs.FACTOR_UNKNOWN * size
        return Costs(fill.multiplications + 2 * solve, solve, 16 * fill.entries)

    def factor(self, diagonal: Array, weights: Array) -> SolveBoth:
        size, inverse = len(diagonal), 1 / weights[self._short]
        self._values[self._is_of_rows] = self._matrix.data[self._is_kept]
        self._values[self._diagonal] = np.append(self._own + diagonal + self._squares_t @ inverse, -weights[self._long])
        self._ldl.factor(sp.csc_matrix((self._values, self._columns, self._starts), shape=(len(self._diagonal),) * 2))

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            short, y = bottom[self._short] * inverse, np.empty(len(bottom))
            both = self._ldl.solve(np.concatenate([top + self._bounds_t @ short, bottom[self._long]]))
            y[self._long], y[self._short] = both[size:], self._bounds @ both[:size] * inverse - short
            return both[:size], y

        return solve
