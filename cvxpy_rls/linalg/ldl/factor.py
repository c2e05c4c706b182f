"""The choice between the two ways to factor, from the true counts of the factor's columns."""

import math

from cvxpy_rls.arrays import Array
from cvxpy_rls.linalg.ldl.columnwise import ColumnwiseLDL, columnwise_costs
from cvxpy_rls.linalg.ldl.dissection import dissected_order
from cvxpy_rls.linalg.ldl.pattern import Costs, Triangle
from cvxpy_rls.linalg.ldl.supernodal import SupernodalLDL
from cvxpy_rls.linalg.ldl.supernodes import Supernodes, find_supernodes
from cvxpy_rls.linalg.ldl.symbolic import EliminationTree, analyse, minimum_degree_order

# With at most so many unknowns and entries, a trial factor takes less time than an analysis: usually a fifth of a
# millisecond, and on a random graph, which fills in the most, some tens.
TRIAL_UNKNOWNS = 2000
TRIAL_ENTRIES = 10_000

# Supernodes have never won where a factor by columns costs less than this, and this for each unknown.
HEAVY = 2.5e7
HEAVY_COLUMN = 2500.0

# They must be this many times cheaper, since laying them out takes as long as a factor or two.
ADVANTAGE = 1.3

# A tree of supernodes with more levels than this may be a chain. Those of linear programs have about ten.
DEEP = 16


class SparseLDL:
    """Factors of matrices that share one pattern. Nothing of the size of a large factor is allocated before the first.

    `factor` and `solve` may raise `ZeroPivot`. After that, another matrix may be factored.
    """

    def __init__(self, triangle: Triangle, is_negative: Array, memory: float = math.inf) -> None:
        """`is_negative` tells the signs of the diagonal. Supernodes are used only if they fit in `memory` bytes."""
        columnwise = ColumnwiseLDL(triangle)
        self._method: ColumnwiseLDL | SupernodalLDL = columnwise
        if triangle.size <= TRIAL_UNKNOWNS and len(triangle.columns) <= TRIAL_ENTRIES:
            self.costs = columnwise_costs(columnwise.count_by_trial())
            if not _is_heavy(self.costs, triangle.size):
                return
        tree = analyse(triangle, minimum_degree_order(triangle))
        self.costs = columnwise_costs(tree.counts)
        if not _is_heavy(self.costs, triangle.size) or self.costs.bytes > memory:
            return
        supernodes = _best_supernodes(triangle, tree, is_negative)
        if ADVANTAGE * supernodes.costs.step < self.costs.step and supernodes.costs.bytes <= memory:
            self._method = SupernodalLDL(triangle, supernodes)
            self.costs = supernodes.costs

    def factor(self, values: Array) -> None:
        """The values of the triangle's entries. They must not change while this factor is in use."""
        self._method.factor(values)

    def solve(self, right: Array) -> Array:
        return self._method.solve(right)


def _best_supernodes(triangle: Triangle, tree: EliminationTree, is_negative: Array) -> Supernodes:
    supernodes = find_supernodes(tree, is_negative)
    if supernodes.batches[-1].level <= DEEP or (order := dissected_order(triangle, tree)) is None:
        return supernodes
    dissected = find_supernodes(analyse(triangle, order), is_negative)
    return min(supernodes, dissected, key=lambda option: option.costs.step)


def _is_heavy(costs: Costs, size: int) -> bool:
    return costs.factor > max(HEAVY, HEAVY_COLUMN * size)
