"""Preconditioned MINRES, for a symmetric system K s = b that may be indefinite, singular or inconsistent.

The method is Paige and Saunders's: the Lanczos process on K in the preconditioner's inner product, and Givens rotations
that keep the least-squares solution of its tridiagonal matrix. SciPy's `minres` stops on the residual beside |K| |s|,
which a large multiplier makes meaningless, and does not say why it stopped.

Source: Paige and Saunders, Solution of sparse indefinite systems of linear equations, SIAM J. Numer. Anal. 12 (1975),
as the documentation of `scipy.sparse.linalg.minres` cites it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from cvxpy_rls.arrays import Array

Operator: TypeAlias = Callable[[Array], Array]

# A residual r lies in the null space once |K r| is this share of |r|. Rounding undoes the iterates from about 1e-8.
NULL_RESIDUAL = 1e-7

# The true residual may be this many times that of the recurrences.
DRIFT = 10.0


class Solved(NamedTuple):
    solution: Array
    residual: float  # as a share of b, in the norm of the preconditioner's inverse
    is_least: bool  # whether it stopped short of the tolerance since no solution does better


def minres(product: Operator, precondition: Operator, b: Array, tolerance: float, most_steps: int) -> Solved:
    """The preconditioned matrix should have a norm near 1."""
    solution = np.zeros(len(b))
    basis, last_basis = b, np.zeros(len(b))
    preconditioned = precondition(b)
    start = length = math.sqrt(max(float(b @ preconditioned), 0.0))
    if start == 0:
        return Solved(solution, 0.0, False)
    direction = last_direction = np.zeros(len(b))
    residual = start
    cosine, sine = -1.0, 0.0
    carried = far = 0.0  # the next column's two entries above the diagonal, after the earlier rotations
    for _ in range(most_steps):
        basis = basis / length
        vector = preconditioned / length
        image = product(vector) - length * last_basis
        diagonal = float(vector @ image)
        last_basis, basis = basis, image - diagonal * basis
        preconditioned = precondition(basis)
        length = math.sqrt(max(float(basis @ preconditioned), 0.0))

        near = cosine * carried + sine * diagonal
        unrotated = sine * carried - cosine * diagonal
        carried = -cosine * length
        if not math.hypot(unrotated, carried) > NULL_RESIDUAL:
            return Solved(solution, residual / start, math.isfinite(unrotated + carried))
        pivot = math.hypot(unrotated, length)
        last_direction, direction = direction, (vector - near * direction - far * last_direction) / pivot
        far = sine * length
        cosine, sine = unrotated / pivot, length / pivot
        solution += cosine * residual * direction
        residual *= sine
        if residual <= tolerance * start:
            break
    return Solved(solution, residual / start, False)


def refined(
    product: Operator, precondition: Operator, b: Array, solved: Solved, tolerance: float, most_steps: int
) -> Solved:
    """With the true residual, from which rounding parts that of the recurrences, and one more solve if it is large."""

    def length(vector: Array) -> float:
        return math.sqrt(abs(vector @ precondition(vector)))

    if (start := length(b)) == 0:
        return solved
    missed = b - product(solved.solution)
    residual = length(missed) / start
    if residual <= DRIFT * tolerance:
        return Solved(solved.solution, residual, False)
    correction = minres(product, precondition, missed, tolerance / residual, most_steps)
    solution = solved.solution + correction.solution
    return Solved(solution, length(b - product(solution)) / start, correction.is_least)
