"""The interior-point method on the rows that matter near a warm start. The judge then looks at them all."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from cvxpy_rls.engine.algorithm import Start, Step
from cvxpy_rls.engine.claims.judge import Candidate
from cvxpy_rls.engine.claims.termination import Answer
from cvxpy_rls.engine.interior_point.predictor_corrector import InteriorPoint
from cvxpy_rls.linalg.metric import MOST_BYTES
from cvxpy_rls.protocol import ConicSource, Point

# Working sets that are tried, each with the rows that the ones before it missed.
MOST_TRIES = 3


class _InOneRound(InteriorPoint):
    """A look at all the rows costs many of its steps."""

    round_steps = 2 * InteriorPoint.usual_steps


class NearRows:
    """An `Algorithm` each of whose rounds solves the problem on one working set."""

    name = InteriorPoint.name
    gives_up_by_itself = True
    level = -math.inf
    state = None  # the next solve has another working set

    def __init__(self, source: ConicSource[Point], eps: float, budget: float, out_of_time: Callable[[], bool]) -> None:
        """It gives up before the working sets together would cost more than the budget."""
        self._source, self._eps, self._budget, self._out_of_time = source, eps, budget, out_of_time
        self._points: list[Point] = []  # the start, and the solution on each working set
        self.spent = 0.0
        self.has_given_up = False

    def start(self, start: Start) -> None:
        self._start = start
        self._points.append(start.point)
        self._next_working_set()

    def _next_working_set(self) -> None:
        self.has_given_up = True
        if len(self._points) > MOST_TRIES:
            return
        if (form := self._source.thin_form(InteriorPoint.dialect, self._points)) is None:
            return
        self._inner = _InOneRound(self._source, form, self._eps, MOST_BYTES, self._out_of_time)
        self.spent += self._inner.expected_cost
        if self.spent <= self._budget:
            with suppress(np.linalg.LinAlgError):
                self._inner.start(Start(self._start.problem, self._start.x))
                self.has_given_up = False

    def step(self) -> Step:
        """Only its answer is passed on: a ray of a working set need not be one of the problem."""
        evidence = self._inner.step().evidence
        if evidence is not None:
            self._points.append(evidence.candidate.point)
        return Step(evidence)

    def candidate(self) -> Candidate:
        """An iterate may be far outside the rows that it does not see."""
        return Candidate(self._start.problem, self._start.point, self._start.duals)

    def next_round(self, answer: Answer, wanted_share: float) -> None:
        self._next_working_set()
