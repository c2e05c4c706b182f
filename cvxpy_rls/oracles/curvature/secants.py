"""Curvature for entries that lie outside their smoothed kink, from a primal-dual Newton step.

Such an entry has no curvature, so Newton's method runs it through the kink, and the line search then frees or fixes a
few entries a step. Here each entry has an estimate of the gradient that it will end with, and its curvature is that of
the secant to where it would have that gradient. Only the metric changes, and it tends to the Hessian as the estimates
settle.
"""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.cones.nonnegative import Nonnegative
from cvxpy_rls.oracles.tape import Node
from cvxpy_rls.sets.box import Box

# A step leaves an estimate at least this share of its distance from either end, as in an interior-point method.
KEPT_DISTANCE = 0.25


def interval_of(node: Node) -> tuple[float, float] | None:
    """The range of each entry's gradient, if the node's entries are smoothed one by one."""
    dual_set = node.rule.dual_set if isinstance(node.rule, Support) else None
    if isinstance(dual_set, Box):
        return dual_set.lower, dual_set.upper
    return (0.0, np.inf) if isinstance(dual_set, Nonnegative) else None


class Secants:
    def __init__(self, interval: tuple[float, float], estimate: Array | float) -> None:
        self.interval = interval
        self._estimate = estimate
        self._last: tuple[Array, Array, Array] | None = None

    def curvature(self, u: Array, y: Array, centre: Array | float, mu: Array | float, length: float) -> Array:
        """At argument u with gradient y, which was reached by this share of a full step."""
        (lower, upper), estimate = self.interval, self._estimate
        if self._last is not None:
            u_before, y_before, curvature = self._last
            least = lower + KEPT_DISTANCE * (estimate - lower)
            most = upper - KEPT_DISTANCE * (upper - estimate) if upper < np.inf else upper
            predicted = y_before + curvature * (u - u_before) * (1 / min(length, 1.0))
            self._estimate = estimate = np.minimum(np.maximum(predicted, least), most)
        unclipped = u * (1.0 / mu) + centre
        share = (y - estimate) / (unclipped - estimate)
        share[~(share <= 1)] = 1.0
        share *= 1.0 / mu
        self._last = u, y, share
        return share
