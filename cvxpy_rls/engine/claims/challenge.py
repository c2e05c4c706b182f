"""An attempt to refute a lower bound before it is claimed, by a move that owes nothing to the variables' scales.

Stationarity is measured in those scales, and they are estimates. One that is far too short hides its variable's slope;
one that is far too long inflates the slope that all are compared with.
"""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.protocol import Point, Problem

# A variable's slope is ignored below this share of the parts that cancel in it, or this share of all variables' parts.
CANCELLED = 1e-3
LEAST_SLOPE = 1e-15

# A Newton step on the right active set cancels each slope to below this share of its terms. That leaves none to follow.
EXACT = 1e-11

# The move grows by this factor while it gains, at most so many times.
GROWTH = 10.0
MOST_TRIALS = 12

# A variable that has gone less than one of these shares of the way that the furthest has, did not run off with it.
LEFT_BEHIND = (1e-9, 1e-6, 1e-3)


def has_no_slope(problem: Problem, point: Point, duals: Array, residual: Array) -> bool:
    """Whether every entry of the Lagrangian's gradient is next to nothing beside its own terms, whatever its scale."""
    slope, terms, scale = np.abs(residual), problem.terms(point, duals), problem.scales.variables
    is_rounding = (slope <= CANCELLED * terms) & (slope * scale <= LEAST_SLOPE * (terms @ scale))
    return bool((is_rounding | (slope <= EXACT * terms)).all())


def refuting_move(problem: Problem, point: Point, jacobian: Array, weights: Array, allowance: float) -> Array | None:
    """A move that lowers weights · values by well over the allowance, if one is found."""
    residual, scale = weights @ jacobian, problem.scales.variables
    slope, parts = np.abs(residual), weights @ np.abs(jacobian)
    suspects = (slope > CANCELLED * parts) & (slope * scale > LEAST_SLOPE * (parts @ scale))
    if suspects.any():
        diagonal, terms = problem.curvature(point, weights)
        suspects &= slope > np.sqrt(GROWTH * allowance * sum((term.diagonal() for term in terms), diagonal))
    if suspects.any():
        # To first order, each suspect's move gains the same.
        direction = np.where(suspects, -4 * allowance / residual, 0.0) / np.count_nonzero(suspects)
        if (move := _follow(problem, point, direction, weights, allowance)) is not None:
            return move
    # An objective that falls like a logarithm has next to no slope far out, but gains as much with every doubling.
    distances = np.abs(point.x) / scale
    for share in LEFT_BEHIND:
        outward = np.where(distances > share * distances.max(), point.x, 0.0)
        if (gain := -residual @ outward) > 4 * allowance:
            move = _follow(problem, point, 4 * allowance / gain * outward, weights, allowance)
            if move is not None:
                return move
    return None


def _follow(problem: Problem, point: Point, direction: Array, weights: Array, allowance: float) -> Array | None:
    ray, lowest, move = problem.ray(point, direction), weights @ point.values - 2 * allowance, None
    ceilings = np.where(weights > 0, np.inf, np.maximum(point.values, 0.0))
    for length in GROWTH ** np.arange(MOST_TRIALS):
        values = ray(length)[0].values
        if not (weights @ values < lowest and np.all(values <= ceilings)):
            break
        lowest, move = weights @ values, length * direction
    return move
