"""Sparse LDL' factors of quasi-definite matrices that share one pattern, by QDLDL."""

import numpy as np
import qdldl
import scipy.sparse as sp

from cvxpy_rls.arrays import Array

# A solve whose residual is this share of its right-hand side may have used half a factor.
SUSPECT_RESIDUAL = 1e-3


class ZeroPivot(np.linalg.LinAlgError):
    """Rounding has cancelled a pivot. The matrix needs more regularisation."""


class SparseLDL:
    """Both methods may raise `ZeroPivot`. After that, another matrix may be factored."""

    def __init__(self) -> None:
        self._solver: qdldl.Solver | None = None
        self._unchecked: sp.csc_matrix | None = None

    def factor(self, upper: sp.csc_matrix) -> None:
        """From the upper triangle, with every diagonal entry stored."""
        if self._solver is not None:
            self._solver.update(upper, upper=True)
            self._unchecked = upper
            return
        try:
            self._solver = qdldl.Solver(upper, upper=True)
        except RuntimeError as error:
            raise ZeroPivot(str(error)) from None

    def solve(self, right: Array) -> Array:
        assert self._solver is not None
        solution = self._solver.solve(right)
        # QDLDL's `update` stops at a zero pivot in silence. Reading the pivots copies the whole factor, so that is
        # done only where the first solve gives cause.
        upper, self._unchecked = self._unchecked, None
        if upper is not None and _is_suspect(upper, solution, right) and not self._solver.factors()[1].all():
            raise ZeroPivot("A pivot of a sparse factor is zero.")
        return solution


def _is_suspect(upper: sp.csc_matrix, solution: Array, right: Array) -> bool:
    ends = upper.indptr[1:] - 1  # each column ends with its diagonal entry
    terms = upper.data * solution[upper.indices]
    terms[ends] = 0.0
    residual = upper @ solution + np.add.reduceat(terms, upper.indptr[:-1]) - right
    return not np.abs(residual).max() <= SUSPECT_RESIDUAL * np.abs(right).max()
