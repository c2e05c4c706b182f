"""Stationarity entry by entry. A norm of the gradient hides a small term beside a large one.

An entry is judged against the terms that make it up. It is balanced if it is within their rounding, or too gentle to
matter: to the gap over a typical move, and beside the objective's gentlest term that has no floor.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.protocol import ROUNDING, Scales

# One entry may be this many times further from balance than the whole gradient is.
ENTRY_SLACK = 100.0

# An entry below this share of the gentlest term is not what is left of that term.
GENTLE_SHARE = 1e-2

# An entry that may be hiding that term counts as this many tolerances: nearly optimal, but not optimal.
DOUBT = 10.0


class Imbalance(NamedTuple):
    stationarity: float  # on the scale of `termination.stationarity`
    wanted_share: float  # of the gradient, at which every entry would be balanced; 1 if they are


def imbalance(residual: Array, terms: Callable[[], Array], scales: Scales, size: float, eps: float) -> Imbalance:
    """Of the Lagrangian's gradient, where the gap is relative to `size`. Its terms are asked for only if need be."""
    slopes, gentle = np.abs(residual) * scales.variables, GENTLE_SHARE * scales.gentlest
    negligible = min(ENTRY_SLACK * eps * size, gentle)
    if slopes.max() <= negligible:
        return Imbalance(0.0, 1.0)
    sizes = terms() * scales.variables
    is_off = slopes > np.maximum(negligible, ROUNDING * sizes)
    slopes, sizes = slopes[is_off], np.maximum(sizes, slopes)[is_off]
    stationarity = np.max((slopes - negligible) / sizes, initial=0.0) / ENTRY_SLACK
    if np.any(slopes > gentle):
        stationarity = max(stationarity, DOUBT * eps)
    return Imbalance(float(stationarity), float(negligible / slopes.max(initial=negligible)))
