"""Barrier steps on the rows that matter near a warm start. The judge then looks at them all."""

from cvxpy_rls.engine.interior_point.predictor_corrector import Barrier
from cvxpy_rls.linalg.metric import MOST_BYTES
from cvxpy_rls.protocol import Point, Smoothed

# Working sets that are tried, each with the rows that the ones before it missed.
MOST_TRIES = 3


class ThinBarrier(Barrier):
    """A look at all the rows costs many of these steps, so a working set has one round."""

    round_steps = 2 * Barrier.usual_steps


class NearRows:
    def __init__(self, problem: Smoothed, decompositions: float, budget: float) -> None:
        """The budget is for all the working sets together, in dense entries read."""
        self._problem, self._decompositions, self._budget = problem, decompositions, budget
        self._points: list[Point] = []

    def steps(self, point: Point) -> ThinBarrier | None:
        """The point is the start, and after that the solution on the last working set. None if no more would pay."""
        self._points.append(point)
        if len(self._points) <= MOST_TRIES and (form := self._problem.thinned(self._points)) is not None:
            steps = ThinBarrier(form, self._decompositions, MOST_BYTES)
            self._budget -= steps.usual_steps * steps.step_cost
            if self._budget >= 0:
                return steps
        self._points.clear()
        return None
