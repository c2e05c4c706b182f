"""When the problem's scales are measured again."""

from cvxpy_rls.arrays import Array, distance_in
from cvxpy_rls.protocol import Problem
from cvxpy_rls.runtime.stopwatch import stage

# A point this many units of length from the origin shows that the unit is wrong. It is measured again once a round
# has taken so many steps, by which a ray would have shown itself.
OUT_OF_SCALE = 1e3
OUT_OF_SCALE_STEPS = 30
MOST_RESCALES = 8

# A point with a larger relative violation may be far out only because the penalties are still soft.
NEARLY_FEASIBLE = 0.1


class Rescaling:
    def __init__(self) -> None:
        self._count = 0

    @property
    def is_possible(self) -> bool:
        return self._count < MOST_RESCALES

    def is_due(self, problem: Problem, x: Array, steps: int) -> bool:
        """After so many steps of a round."""
        if steps % OUT_OF_SCALE_STEPS or not self.is_possible:
            return False
        units = distance_in(x, problem.scales.variables)
        # A solution may well be near the origin, so only a unit that came from an earlier point is held to be too long.
        is_wrong = units > OUT_OF_SCALE or (self._count > 0 and 0 < units < 1 / OUT_OF_SCALE)
        return is_wrong and problem.check(problem.at(x)).violation <= NEARLY_FEASIBLE

    @stage("scales")
    def apply(self, problem: Problem, x: Array, scale: Array | None) -> Problem:
        self._count += 1
        return problem.rescaled(x, scale)
