"""A smooth term f of the objective, as a block of the Newton system.

Its multiplier is always its slope, y = f'(-s). Newton's method on that equation gives ds + dy / f'' = 0.
"""

import math

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.cones.cone import Scaling, reciprocal
from cvxpy_rls.conic_form import SmoothTerm

# Keeps W finite where the term is straight.
LEAST_CURVATURE = 1e-12


class SmoothScaling(Scaling):
    def __init__(self, term: SmoothTerm, s: Array) -> None:
        self._term, self._s = term, s
        self.diagonal = 1 / np.maximum(term.derivatives(-s)[2], LEAST_CURVATURE)

    def correction(self, target: Array | float, ds: Array, dy: Array) -> Array:
        return np.zeros(ds.shape)

    def longest_steps(self, ds: Array, dy: Array) -> tuple[float, float]:
        rates = -ds / self._s if self._term.is_singular else np.abs(ds) / self._term.stride
        return reciprocal(rates.max()), math.inf
