"""The whole system as one sparse LDL' factor. It is quasi-definite, so any order of elimination works."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array
from cvxpy_rls.linalg.ldl import SparseLDL
from cvxpy_rls.linalg.ldl.pattern import Costs, Triangle
from cvxpy_rls.linalg.ldl.symbolic import analysis_cost

__all__ = ["Costs", "SolveBoth", "SparseFactor"]

# From the right-hand sides of the variables and of the rows to their unknowns.
SolveBoth: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]


class SparseFactor:
    """Rows with one entry, the bounds, go straight into the diagonal. The values of `matrix` may change."""

    def __init__(self, quadratic: sp.csr_array, matrix: sp.csr_array, memory: float = math.inf) -> None:
        """It takes the fastest factor that fits in `memory` bytes, and the smallest if none does."""
        self._matrix = matrix
        self._memory = memory
        lengths = np.diff(matrix.indptr)
        self._bounds = np.flatnonzero(lengths == 1)
        self._bound_entries = matrix.indptr[self._bounds]
        self._bounded = matrix.indices[self._bound_entries].astype(np.intp)
        self._rows = np.flatnonzero(lengths != 1)
        self._is_kept = np.repeat(lengths != 1, lengths)
        self._own = quadratic.diagonal()

        below = sp.tril(quadratic, -1, format="csr") if quadratic.nnz else quadratic
        counts = np.append(np.diff(below.indptr), lengths[self._rows]) + 1
        starts = np.append(0, counts.cumsum()).astype(np.int32)
        self._triangle = Triangle(starts, np.empty(starts[-1], dtype=np.int32))
        self._diagonal = self._triangle.diagonal
        is_off = np.ones(starts[-1], dtype=bool)
        is_off[self._diagonal] = False
        self._triangle.columns[is_off] = np.append(below.indices, matrix.indices[self._is_kept])
        self._triangle.columns[self._diagonal] = np.arange(len(counts))

        of_variables = slice(starts[matrix.shape[1]])
        self._values = np.zeros(len(is_off))
        self._values[of_variables][is_off[of_variables]] = below.data
        is_off[of_variables] = False
        self._is_of_rows = is_off

    @property
    def least_cost(self) -> float:
        """Of a solve with no fill."""
        return costs.sparse_solve(len(self._values), self._triangle.size)

    @property
    def analysis_cost(self) -> float:
        """Of `estimate`."""
        return analysis_cost(self._triangle)

    @cached_property
    def _ldl(self) -> SparseLDL:
        is_row = np.arange(self._triangle.size) >= self._matrix.shape[1]
        return SparseLDL(self._triangle, is_row, self._memory)

    def estimate(self) -> Costs:
        return self._ldl.costs

    def factor(self, diagonal: Array, weights: Array) -> SolveBoth:
        size = len(diagonal)
        coefficients = self._matrix.data[self._bound_entries]
        bound_weights = weights[self._bounds]
        ratios = coefficients / bound_weights
        barrier = np.bincount(self._bounded, coefficients * ratios, size)
        self._values[self._is_of_rows] = self._matrix.data[self._is_kept]
        self._values[self._diagonal] = np.append(self._own + diagonal + barrier, -weights[self._rows])
        self._ldl.factor(self._values)

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            of_bounds = bottom[self._bounds]
            pulls = np.bincount(self._bounded, ratios * of_bounds, size)
            both = self._ldl.solve(np.concatenate([top + pulls, bottom[self._rows]]))
            y = np.empty(len(bottom))
            y[self._rows] = both[size:]
            y[self._bounds] = (coefficients * both[self._bounded] - of_bounds) / bound_weights
            return both[:size], y

        return solve
