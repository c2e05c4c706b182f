"""Newton steps under an atom that is infinitely steep at zero, such as the entropy.

Its argument may be 1e-20 at the solution and 1e-7 at the solver's point, and a Newton step in u then lands below zero.
So the atom is linearised at an anchor of its own, which follows the Newton step of the slope and stays positive. The
argument's distance from the anchor is a misfit like a kink's, and the next step removes it.
"""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Rule

# The exponent of a curvature that falls as 1 / u, within rounding.
LOGARITHMIC = 1e-9


def is_steep(rule: Rule, width: int) -> bool:
    return rule.is_singular and not rule.finite and width == 1


def next_anchors(rule: Rule, anchors: Array, u: Array, floor: Array) -> Array:
    """Where the slope is what its linearisation at the anchors gives for u. Below the floor the atom is a parabola."""

    def curvature(at: Array) -> Array:
        return rule.curvature(at, 0.0, floor).diagonal

    start = np.maximum(anchors, floor)
    fall = np.minimum(u / start - 1, 0.0)
    excess = np.log2(curvature(start) / curvature(2 * start)) - 1  # the curvature is a multiple of 1 / u^(1 + excess)
    excess = np.maximum(excess, LOGARITHMIC)
    matched = start * np.exp(-np.log1p(-excess * fall) / excess)
    slope = rule.smoothed(start, 0.0, floor)[1] + curvature(start) * fall * start
    lowest = np.broadcast_to(floor, u.shape)
    on_parabola = floor + (slope - rule.smoothed(lowest, 0.0, floor)[1]) / curvature(lowest)
    return np.where((u >= anchors) | (anchors <= floor), u, np.where(matched > floor, matched, on_parabola))
