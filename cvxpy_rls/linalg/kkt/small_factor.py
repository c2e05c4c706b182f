"""A small system by its dense normal equations, which need no analysis and take only a few calls.

    (P + diag(d) + A' W⁻¹ A) z = top + A' W⁻¹ bottom,    y = W⁻¹ (A z - bottom)

They lose as many digits as the least weight has zeros, so they are for a caller that refines.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array
from cvxpy_rls.linalg.kkt.sparse_factor import Costs, SolveBoth


def small_costs(rows: int, columns: int) -> Costs:
    solve = 2 * (rows + columns) * columns
    return Costs(costs.DENSE_FLOP * rows * columns**2 + 2 * costs.cholesky(columns) + solve, solve, 8.0 * solve)


class SmallFactor:
    def __init__(self, quadratic: sp.csr_array, matrix: sp.csr_array) -> None:
        """The values of `matrix` may change."""
        self._matrix = matrix
        self._quadratic = quadratic.toarray() if quadratic.nnz else 0.0

    def factor(self, diagonal: Array, weights: Array) -> SolveBoth:
        matrix = self._matrix.toarray()
        weighted = matrix.T / weights
        normal = weighted @ matrix + self._quadratic
        normal.flat[:: len(normal) + 1] += diagonal
        lu, pivots, singular = lapack.dgetrf(normal)  # d may have either sign
        if singular:
            raise np.linalg.LinAlgError("A pivot of a small factor is zero.")

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            z = lapack.dgetrs(lu, pivots, top + weighted @ bottom)[0]
            return z, (matrix @ z - bottom) / weights

        return solve
