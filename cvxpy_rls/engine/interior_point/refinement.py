"""Iterative refinement by the generalised conjugate residual method.

Each correction is what an inexact solver makes of the present residual. The combination of them all that leaves the
least residual is taken, so a few bad directions of the solver cost a few more corrections, and never a divergence.
"""

from collections.abc import Callable

import numpy as np

from cvxpy_rls.arrays import Array, norm

# A correction after the first that leaves this share of the residual ends the refinement.
STAGNANT = 0.7


def refine(
    solution: Array, residual: Array, correct: Callable[[Array], tuple[Array, Array]], tolerance: float, most: int
) -> tuple[Array, float]:
    """The refined solution, and its residual's largest entry.

    `correct` takes a residual to a change of the solution, and to what that change adds to the residual.
    """
    basis: list[tuple[Array, Array]] = []
    while np.abs(residual).max() > tolerance and len(basis) < most:
        change, effect = correct(residual)
        for earlier_change, earlier_effect in basis:
            overlap = earlier_effect @ effect
            change = change - overlap * earlier_change
            effect = effect - overlap * earlier_effect
        if not (length := norm(effect)) > 0:
            break
        change, effect = change / length, effect / length
        basis.append((change, effect))
        share = effect @ residual
        before = norm(residual)
        solution = solution - share * change
        residual = residual - share * effect
        if len(basis) > 1 and norm(residual) > STAGNANT * before:
            break
    return solution, float(np.abs(residual).max())
