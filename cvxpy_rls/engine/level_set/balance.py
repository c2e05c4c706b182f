"""The scale of each constraint in P, and the dual estimates that set it.

The step's QP puts weights on f_0 - r and on each s_i f_i. A constraint's dual is its weight times s_i, over the
objective's weight. The scales s_i follow the duals, so that the objective keeps most of the weight.
"""

import math

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.protocol import Point

# The constraints are scaled so that the objective keeps this weight, the paper's θ.
OBJECTIVE_WEIGHT = 0.8

# Below this weight, the level is above f* or the constraints' scale is too small.
LOW_WEIGHT = 0.4

# With less weight on the objective, the weights say nothing about f*.
LEAST_WEIGHT = 1e-3

# Above this weight, a step this short is creeping along a curved constraint whose scale is too large.
HIGH_WEIGHT = 0.95
CRAWL = 0.2

# How far one estimate of a dual may move its constraint's scale; early estimates are mostly too small.
SCALE_MOVES = (1 / 3, 30.0)


class Balance:
    def __init__(self, factors: Array, duals: Array) -> None:
        """`factors` is (1, s_1, ..., s_m), and `duals` are those of the last round."""
        self.factors, self.duals = factors, duals

    @classmethod
    def at_start(cls, point: Point, slopes: Array, depth: float) -> "Balance":
        """For a level this far below the objective. A constraint may be exceeded by P / s: no more than it is now."""
        sizes = np.clip(np.abs(point.values[1:]), 0.1 * slopes[1:], math.sqrt(len(point.x)) * slopes[1:])
        return cls(np.append(1.0, 2 * depth / sizes), np.zeros(len(sizes)))

    def weights_of(self, duals: Array) -> Array:
        weights = np.append(1.0, duals) / self.factors
        return weights / weights.sum()

    def duals_of(self, weights: Array, least_weight: float = LEAST_WEIGHT) -> Array:
        return (weights * self.factors)[1:] / max(weights[0], least_weight)

    def follow(self, duals: Array) -> None:
        """Move the scales towards those at which these duals leave the objective its weight."""
        factors = self.factors[1:]
        wanted = duals * np.count_nonzero(duals) * OBJECTIVE_WEIGHT / (1 - OBJECTIVE_WEIGHT)
        wanted = np.clip(wanted, factors * SCALE_MOVES[0], factors * SCALE_MOVES[1])
        self.factors = np.append(1.0, np.where(duals > 0, wanted, factors))


def is_informative(weights: Array) -> bool:
    return bool(weights[0] >= LEAST_WEIGHT)


def has_lost_objective(weights: Array) -> bool:
    return bool(weights[0] < LOW_WEIGHT)


def is_crawling(weights: Array, length: float) -> bool:
    return bool(length < CRAWL and HIGH_WEIGHT < weights[0] < 1)
