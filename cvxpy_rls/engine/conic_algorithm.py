"""What the interior-point method and ADMM share: an iterate of a conic form, their rounds, and when they give up."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from cvxpy_rls import costs
from cvxpy_rls.arrays import norm
from cvxpy_rls.conic_form import ConicForm, Dialect, Iterate
from cvxpy_rls.engine.algorithm import Start, Step
from cvxpy_rls.engine.claims.judge import SUSPECT_RADIUS, Candidate, Evidence, tangent_evidence
from cvxpy_rls.engine.claims.termination import Answer
from cvxpy_rls.engine.progress import AlgorithmName
from cvxpy_rls.engine.residuals import Errors, Residuals, measure
from cvxpy_rls.linalg.kkt.system import System
from cvxpy_rls.protocol import ConicSource, Point
from cvxpy_rls.runtime.stopwatch import stage
from cvxpy_rls.runtime.waiting import wait_for

T = TypeVar("T")

# Within this error an iterate is worth going on from, by another algorithm or in a nearby problem.
PROMISING = 1e-3

# The steps make headway when their error falls to this share.
HEADWAY = 0.8

# The judge is shown the multipliers once they exclude every point within this many typical moves, and again each time
# that their reach has grown by the second factor. Near 1e8 the regularisation starts to hold them back and blur them.
FIRST_RADIUS = 1e6
RADIUS_GROWTH = 30.0


def in_time(work: Callable[[], T], cost: float, out_of_time: Callable[[], bool]) -> T:
    """Long work goes to another thread, so that the time limit and Ctrl-C need not wait for it."""
    return wait_for(work, out_of_time) if cost > costs.LONG_STEP else work()


class State(NamedTuple):
    iterate: Iterate
    residuals: Residuals

    @property
    def error(self) -> float:
        return self.residuals.errors.worst


class ConicAlgorithm(ABC):
    """An `Algorithm`. Making one analyses its factor, which gives its cost; nothing is factored before `start`."""

    name: ClassVar[AlgorithmName]
    dialect: ClassVar[Dialect]
    usual_steps: ClassVar[int]
    round_steps: ClassVar[int]
    aim: float  # the share of eps to which it goes on, since users compare points too
    patience: ClassVar[int]  # steps with no headway before it gives up

    gives_up_by_itself = True
    level = -math.inf

    def __init__(
        self, source: ConicSource[Point], form: ConicForm, eps: float, memory: float, out_of_time: Callable[[], bool]
    ) -> None:
        """A step costs infinity if its factor needs more bytes than `memory`."""
        self._source, self._form, self._eps, self._out_of_time = source, form, eps, out_of_time
        self._system, self.step_cost = self._analyse(memory, source.outline.decompositions)
        self._steps = 0
        self.has_given_up = False

    @abstractmethod
    def _analyse(self, memory: float, decompositions: float) -> tuple[System, float]:
        """Its linear system, and the cost of a step."""

    @abstractmethod
    def _first_iterate(self, earlier: State | None) -> Iterate: ...

    @abstractmethod
    def _next_iterate(self, state: State) -> Iterate: ...

    def _merit(self, state: State) -> float:
        """What must fall for the steps to count as making headway."""
        return state.error

    @property
    def expected_cost(self) -> float:
        return self.usual_steps * self.step_cost

    @property
    def spent(self) -> float:
        return self._steps * self.step_cost

    @property
    def bytes(self) -> float:
        return self._system.costs.bytes

    def start(self, start: Start) -> None:
        self._origin, self._next_radius = start.x, FIRST_RADIUS
        earlier = start.memory.state if start.memory and start.memory.algorithm == self.name else None
        fits = (
            isinstance(earlier, State) and (len(earlier.iterate.y), len(earlier.iterate.z)) == self._form.matrix.shape
        )
        self._begin(earlier if isinstance(earlier, State) and fits else None)

    def _begin(self, earlier: State | None) -> None:
        self.state = self._best = self._measured(partial(self._first_iterate, earlier))
        self._is_warm = earlier is not None
        self._least_merit, self._last_headway = math.inf, self._steps
        self.has_given_up = False

    def _measured(self, make: Callable[[], Iterate]) -> State:
        iterate = in_time(make, self.step_cost, self._out_of_time)
        return State(iterate, measure(self._form, iterate))

    def step(self) -> Step:
        before = self.state
        if self._steps or not before.error <= self.aim * self._eps:
            try:
                self.state = self._measured(partial(self._next_iterate, before))
            except np.linalg.LinAlgError:  # rounding has taken a matrix out of its cone, or a pivot to zero
                self.state = before._replace(residuals=before.residuals._replace(errors=Errors(*[math.inf] * 3)))
        self._steps += 1
        self._watch_progress(before)
        move = self._form.x(before.iterate.z), self._form.x(self.state.iterate.z)
        evidence = self._evidence() if self._is_round_over(before) else None
        return Step(evidence, move, self._conflict())

    def _conflict(self) -> Candidate | None:
        """Farkas's lemma: a y in the cones with A'y = 0 and b·y > 0 proves that no point is feasible."""
        form, (iterate, residuals) = self._form, self.state
        radius = SUSPECT_RADIUS if self.has_given_up else self._next_radius
        if not form.offsets @ iterate.y > radius * norm(residuals.pull):  # a first look, which costs no product
            return None
        y = iterate.y * (form.softness == 0)
        for block in form.blocks:
            if block.smooth or not (block.cone or block.is_free):  # terms of the objective
                y[block.rows] = 0.0
        value, pull = form.offsets @ y, norm(form.transposed @ y)
        if not value > radius * pull:
            return None
        self._next_radius *= RADIUS_GROWTH
        # The multipliers that play no part have stayed behind as the others ran off. None is left to cancel them.
        noise = np.abs(y).max() * math.sqrt(pull / value)
        for block in form.blocks:
            block.of(y)[:, np.abs(block.of(y)).max(axis=0) < noise] = 0.0
        duals, tangents = form.recover(iterate._replace(y=y), 1 / value)
        # The tangents hold everywhere, and the iterate's own point may have run off with the multipliers.
        return Candidate(*self._source.touching(self._origin, tangents), duals)

    def _watch_progress(self, before: State) -> None:
        has_failed = self.state.error == math.inf
        if self.state.error < self._best.error:
            self._best = self.state
        if (merit := self._merit(self.state)) < HEADWAY * self._least_merit:
            self._least_merit, self._last_headway = merit, self._steps
        if has_failed or self._steps - self._last_headway >= self.patience:
            self.has_given_up = True
            # Far from a solution, the last multipliers are the ones that may prove that there is none.
            last = before if has_failed else self.state
            self.state = self._best if self._best.error <= PROMISING else last

    def _is_round_over(self, before: State) -> bool:
        error = self.state.error
        if self.has_given_up or error <= self.aim * self._eps:
            return True
        if error <= self._eps:
            return error > HEADWAY * before.error
        return self._steps % self.round_steps == 0 and error > self._eps / self.aim

    def candidate(self) -> Candidate:
        duals, tangents = self._form.recover(self.state.iterate, 1.0)
        return Candidate(*self._source.touching(self._form.x(self.state.iterate.z), tangents), duals)

    def _evidence(self) -> Evidence:
        with stage("checks"):
            return tangent_evidence(self.name, self.candidate())

    def next_round(self, answer: Answer, wanted_share: float) -> None:
        """A stall from a warm start may be that start's fault."""
        if self.has_given_up and self._is_warm:
            with suppress(np.linalg.LinAlgError):
                self._begin(None)
