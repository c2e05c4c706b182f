"""LDL' a column at a time, by QDLDL. It has no calls to pay for, so it is the faster where columns are short."""

import numpy as np
import qdldl
import scipy.sparse as sp

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array
from cvxpy_rls.linalg.ldl.panels import ZeroPivot
from cvxpy_rls.linalg.ldl.pattern import Costs, Triangle

# A solve whose residual is this share of its right-hand side may have used half a factor.
SUSPECT_RESIDUAL = 1e-3

# An entry of the factor has a value and an index.
ENTRY_BYTES = 16


def columnwise_costs(counts: Array) -> Costs:
    """From the entries in each column of the factor."""
    lengths = counts.astype(float)
    entries = float(lengths.sum())
    solve = costs.sparse_solve(entries, len(lengths))
    return Costs(costs.COLUMN_FLOP * float(lengths @ lengths) + 2 * solve, solve, ENTRY_BYTES * entries)


class ColumnwiseLDL:
    def __init__(self, triangle: Triangle) -> None:
        self._diagonal = triangle.diagonal
        identity = np.zeros(len(triangle.columns))
        identity[self._diagonal] = 1.0
        self._upper = sp.csc_matrix((identity, triangle.columns, triangle.starts), shape=(triangle.size,) * 2)
        # QDLDL would widen the indices at every factor.
        self._upper.indices, self._upper.indptr = triangle.columns.astype(np.int64), triangle.starts.astype(np.int64)
        self._lower = self._upper.T
        self._solver: qdldl.Solver | None = None
        self._is_checked = True

    def count_by_trial(self) -> Array:
        """The entries in each column, from a factor of the identity in this pattern. It comes before any other."""
        self._solver = qdldl.Solver(self._upper, upper=True)
        return np.diff(self.factors()[0].indptr) + 1

    def factor(self, values: Array) -> None:
        self._upper.data = self._lower.data = values
        if self._solver is not None:
            self._solver.update(self._upper, upper=True)
            self._is_checked = False
            return
        try:
            self._solver = qdldl.Solver(self._upper, upper=True)
        except RuntimeError as error:
            raise ZeroPivot(str(error)) from None

    def factors(self) -> tuple[sp.csc_matrix, Array, Array]:
        """A copy of L below its diagonal, D, and the order of elimination."""
        assert self._solver is not None
        return self._solver.factors()

    def solve(self, right: Array) -> Array:
        assert self._solver is not None
        solution = self._solver.solve(right)
        # QDLDL's `update` stops at a zero pivot in silence. Reading the pivots copies the whole factor, so that is
        # done only where the first solve gives cause. A right-hand side of zeros shows nothing.
        if not self._is_checked and right.any():
            if self._is_suspect(solution, right) and not self.factors()[1].all():
                raise ZeroPivot("A pivot of a sparse factor is zero.")
            self._is_checked = True
        return solution

    def _is_suspect(self, solution: Array, right: Array) -> bool:
        residual = self._upper @ solution + self._lower @ solution - right
        residual -= self._upper.data[self._diagonal] * solution
        return not np.abs(residual).max() <= SUSPECT_RESIDUAL * np.abs(right).max()
