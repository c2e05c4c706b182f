"""Solves of a `NewtonSystem`, which may be singular: a regularised factor, and iterative refinement.

The factor is kept, even from one solve of a problem to the next, for as long as the matrix stays the same.
"""

import math

import numpy as np

from cvxpy_rls.active_system import NewtonSystem, Pattern
from cvxpy_rls.arrays import Array
from cvxpy_rls.linalg.kkt.core_factor import CoreFactor
from cvxpy_rls.linalg.kkt.small_factor import SmallFactor, small_costs
from cvxpy_rls.linalg.kkt.sparse_factor import SolveBoth, SparseFactor
from cvxpy_rls.linalg.kkt.system import cheapest_factor
from cvxpy_rls.runtime.stopwatch import stage

# About the root of the rounding unit, so that a refinement gains as many digits as the factor's rounding leaves.
REGULARISATION = 1e-8

MOST_REFINEMENTS = 4

# Up to this cost a dense factor takes less time than the calls of a sparse one: some 70 variables and 200 rows.
SMALL = 2.5e5

# Refinement ends when it fails to cut the residual to this share: the equations then have no solution.
GOOD_FALL = 0.25


class RefinedSystem:
    @stage("factors")
    def __init__(self, pattern: Pattern, memory: float) -> None:
        self.pattern = pattern
        self._transposed = pattern.matrix.T  # which shares its entries
        self._factorisation: SmallFactor | SparseFactor | CoreFactor
        self.costs = small_costs(*pattern.matrix.shape)
        if self.costs.factor <= SMALL:
            self._factorisation = SmallFactor(pattern.quadratic, pattern.matrix)
        else:
            self.costs, self._factorisation = cheapest_factor(*pattern, memory)
        self._factored: tuple[NewtonSystem, SolveBoth] | None = None

    def solve(self, system: NewtonSystem, tolerance: float) -> tuple[Array, Array]:
        """It may raise `LinAlgError`."""
        solve, self._factored = self._solver(system), None  # a zero pivot may show only in a solve
        z, y = solve(system.top, system.bottom)
        last = math.inf
        for _ in range(MOST_REFINEMENTS):
            top = system.top - system.diagonal * z - self._transposed @ y
            if self.pattern.quadratic.nnz:
                top -= self.pattern.quadratic @ z
            bottom = system.bottom - self.pattern.matrix @ z + system.weights * y
            residual = max(np.abs(top).max(), np.abs(bottom).max(initial=0.0))
            if not tolerance < residual < GOOD_FALL * last:
                break
            dz, dy = solve(top, bottom)
            z, y, last = z + dz, y + dy, residual
            if residual * REGULARISATION**0.5 < tolerance:  # what is left is not worth measuring
                break
        self._factored = system, solve
        return z, y

    def _solver(self, system: NewtonSystem) -> SolveBoth:
        if self._factored is not None and _is_same_matrix(system, self._factored[0]):
            return self._factored[1]
        self._factored = None
        self.pattern.matrix.data[:] = system.entries
        diagonal = system.diagonal + np.where(system.diagonal < 0, -REGULARISATION, REGULARISATION)
        with stage("factors"):
            return self._factorisation.factor(diagonal, system.weights + REGULARISATION)


def _is_same_matrix(first: NewtonSystem, second: NewtonSystem) -> bool:
    if first.entries is not second.entries:
        return False
    return bool((first.weights == second.weights).all() and (first.diagonal == second.diagonal).all())
