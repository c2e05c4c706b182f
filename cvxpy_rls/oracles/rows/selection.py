"""Which rows of a tall atom a thin tape keeps.

Row i is drawn with a chance c_i and gets the weight 1 / c_i, so that sums keep their expected values. At first the
chances follow the rows' leverage, so that a rare column or a heavy tail is not missed. Near a point they also follow
the atom: its curvature if it is smooth, and the nearness of its kink if not. The nearest rows are then certain.
"""

import math

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Smoothing
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.cones.nonnegative import Nonnegative
from cvxpy_rls.oracles.rows.thin_tape import Kept, height
from cvxpy_rls.oracles.tape import Node
from cvxpy_rls.sets.balls import L1Ball
from cvxpy_rls.sets.base import ConvexSet
from cvxpy_rls.sets.box import Box
from cvxpy_rls.sets.simplex import CappedSimplex, Simplex

# A row's curvature is raised by this share of the mean, since it will not stay what it is at one point.
LEAST_CURVATURE = 0.1

# This share of the rows that are kept are those nearest their kinks. Chances fall as the square of the distance beyond.
CERTAIN_SHARE = 0.5

# However far its kink, a row keeps this share of its first chance, which holds back a step that would cross many.
FAR_SHARE = 0.1

# A row with this much leverage is one of a handful in some column. A heavy tail's largest has a quarter of it.
NEEDED = 0.03

# A quantile of the rows' distances is read off about so many of them.
QUANTILE_ROWS = 20_000


def dual_set_of(node: Node) -> ConvexSet | None:
    return node.rule.dual_set if isinstance(node.rule, Support) else None


def is_tail(node: Node) -> bool:
    """Whether it is the largest of its rows, or a sum of the largest."""
    return node.groups == 1 and isinstance(dual_set_of(node), CappedSimplex | Simplex | L1Ball)


def is_sum(node: Node) -> bool:
    """Whether it has many groups, each of which is smooth or the largest of some linear pieces."""
    is_smooth = node.rule.smoothing is Smoothing.NONE and node.rule.finite and not node.rule.data_work
    return node.groups > 1 and (is_smooth or isinstance(dual_set_of(node), Box | Simplex))


def heights(kind: ConvexSet, u: Array) -> Array:
    """Of the rows of a tail or of a block of inequalities, above the threshold."""
    if isinstance(kind, CappedSimplex):
        return u - kind.pivot(u)
    u = np.abs(u) if isinstance(kind, L1Ball) else u
    return u if kind == Nonnegative() else u - u.max()


def holding(node: Node, rows: Array, slopes: Array) -> Kept | None:
    """These rows, where the others hold their slopes. None if so many tie that a tail has lost its edge."""
    if not isinstance(dual_set_of(node), CappedSimplex):
        return Kept(rows, 1.0, node.rule)
    total = float(slopes[rows].sum())
    return Kept(rows, 1.0, Support(CappedSimplex(total))) if total > 0 else None


class Selector:
    def __init__(
        self, node: Node, count: int, leverage: Array | None, prices: Array, random: np.random.Generator
    ) -> None:
        """It keeps about `count` rows. `prices` are the sizes of the node's weights in the outputs."""
        self._node = node
        self.count = count
        self._random = random
        self._height = height(node)
        if leverage is not None and len(leverage) > self._height:
            leverage = node.grouped(leverage).sum(axis=0)
        self._lengths = None if leverage is None else np.sqrt(leverage)
        self._importance = leverage
        if prices.min() < prices.max():
            self._importance = prices if leverage is None else prices * leverage

    def first(self) -> Kept:
        """With no point to go by."""
        node = self._node
        if not is_tail(node):
            return self._drawn(self._chances(self._importance))
        # A tail's rows have no weights of their own, so only the few that a column cannot do without are favoured.
        chances = self._chances(None)
        rows = self._drawn(chances if self._lengths is None else np.where(self._lengths**2 > NEEDED, 1.0, chances)).rows
        if not isinstance(kind := dual_set_of(node), CappedSimplex):
            return Kept(rows, 1.0, node.rule)
        weight = self._height / len(rows)
        return Kept(rows, weight, Support(CappedSimplex(kind.total / weight)))

    def by_curvature(self, u: Array, multiple: float = 1.0) -> Kept:
        """For a smooth atom at u, this multiple of the usual number of rows."""
        diagonal = self._node.rule.curvature(u, 0.0, 0.0).diagonal
        importance = diagonal[0] if len(diagonal) == 1 else diagonal.sum(axis=0)
        importance = importance + (LEAST_CURVATURE * importance.mean() or 1.0)
        if self._importance is not None:
            importance *= self._importance
        return self._drawn(self._chances(importance, multiple))

    def near_kinks(self, u: Array, slopes: Array, is_undecided: Array) -> Kept | None:
        """For a kinked atom at u. The rows that are between two pieces are certain to be kept."""
        node = self._node
        distances = self._distances(u)
        distances[is_undecided] = 0.0
        if is_tail(node):
            return holding(node, np.flatnonzero(distances <= self._nearest(distances, self.count)), slopes)
        reach = self._nearest(distances, CERTAIN_SHARE * self.count)
        chances = np.divide(reach, distances, out=distances)
        chances *= chances
        chances += FAR_SHARE * self._chances(self._importance)
        return self._drawn(np.fmin(chances, 1.0, out=chances))

    def _distances(self, u: Array) -> Array:
        """How far the variables must move to bring each row to a kink, up to a common factor."""
        kind = dual_set_of(self._node)
        assert kind is not None
        if is_tail(self._node):
            distances = np.abs(heights(kind, u)[:, 0])
        elif isinstance(kind, Box):
            distances = np.abs(u).min(axis=0)
        else:
            second, first = np.partition(u, -2, axis=0)[-2:]
            distances = first - second
        if self._lengths is not None:
            distances /= self._lengths
        return distances

    def _nearest(self, distances: Array, count: float) -> float:
        """The distance within which about so many rows lie."""
        some = distances[self._random.integers(self._height, size=QUANTILE_ROWS)]
        place = math.ceil(count / self._height * QUANTILE_ROWS)
        return float(np.partition(some, place)[place])

    def _chances(self, importance: Array | None, multiple: float = 1.0) -> Array | float:
        if importance is None:
            return multiple * self.count / self._height
        chances = importance * (multiple * self.count / importance.sum())
        return np.minimum(chances, 1.0, out=chances)

    def _drawn(self, chances: Array | float) -> Kept:
        """Each row has a draw of its own: every kth row would be fooled by data that repeats with a period."""
        rows = np.flatnonzero(self._random.random(self._height, dtype=np.float32) < chances)
        weights = 1 / chances[rows] if isinstance(chances, np.ndarray) else np.full(len(rows), 1 / chances)
        return Kept(rows, weights, self._node.rule)
