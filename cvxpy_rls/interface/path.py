"""A start for the next solve of a sweep, by the secant predictor of continuation methods.

While the Parameters move along one line, the solution moves along a curve. The chord through its last two points is
then a better start than the last point: its error is of second order in the step.
"""

from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array, norm
from cvxpy_rls.interface.warm import Snapshot

# A move of the Parameters is on the line of the last one if it leaves that by at most this share of its length.
OFF_LINE = 0.1

# The chord is followed for at most this many times its length.
FARTHEST = 2.0


class _Solved(NamedTuple):
    parameters: Array
    x: Array


class Path:
    """The last two solutions of programs with one layout."""

    def __init__(self) -> None:
        self._points: list[_Solved] = []

    def add(self, snapshot: Snapshot, x: Array) -> None:
        parameters = snapshot.real_values
        self._points = [] if parameters is None else [*self._points[-1:], _Solved(parameters, x)]

    def predict(self, snapshot: Snapshot, x: Array) -> Array:
        """From the start x, which stays if it is not the last solution or the Parameters have left their line."""
        parameters = snapshot.real_values
        if len(self._points) < 2 or parameters is None:
            return x
        before, last = self._points
        chord, move = last.parameters - before.parameters, parameters - last.parameters
        share = (chord @ move) / (chord @ chord)
        is_on_line = norm(move - share * chord) <= OFF_LINE * norm(move)
        if not (is_on_line and 0 < abs(share) <= FARTHEST and np.allclose(x, last.x, rtol=1e-6, atol=0.0)):
            return x
        return last.x + share * (last.x - before.x)
