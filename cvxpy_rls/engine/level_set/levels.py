"""Where the level goes: to a bound on f*, and by a guess while there is none."""

import math

from cvxpy_rls.arrays import Array
from cvxpy_rls.engine.claims.termination import Answer
from cvxpy_rls.protocol import Point, Scales

# A round corrects its level or its constraints' scales at most this many times.
MOST_CORRECTIONS = 3

# A guess that turns out too high is followed by one this many times deeper.
DEEPER = 4


class Levels:
    def __init__(self, scales: Scales) -> None:
        # How far below the objective a guess goes: at first, its fall if every variable makes a typical move downhill.
        self.depth = float(scales.slopes[0] * math.sqrt(len(scales.variables)))
        self._corrections = 0

    def first(self, point: Point, duals: Array | None) -> float:
        """Given the duals of a nearby problem, their Lagrangian is a better guess."""
        return float(point.values[0] + (-self.depth if duals is None else duals @ point.values[1:]))

    def allow_correction(self) -> bool:
        """It counts the one that it allows."""
        self._corrections += 1
        return self._corrections <= MOST_CORRECTIONS

    def lowered(self, level: float, point: Point) -> float:
        """For a level that the point has shown to be above f*."""
        level = min(level, point.values[0]) - self.depth
        self.depth *= DEEPER
        return level

    def at_bound(self, bound: float, answer: Answer, eps: float) -> float:
        """The bound itself is the level. A later guess goes as far below the objective as that is."""
        if answer.gap < math.inf:
            self.depth = max(abs(answer.check.objective - bound), eps * answer.size)
        return bound

    def begin_round(self) -> None:
        self._corrections = 0


def is_beaten(level: float, point: Point) -> bool:
    """Whether P is negative at the point, which shows that the level is above f*."""
    return bool(point.values[0] < level and (point.values[1:] < 0).all())
