"""One run on one problem: the strategy's algorithm steps, the judge weighs its rounds, and an optimum is challenged."""

import math

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.engine.active_set import Kept
from cvxpy_rls.engine.algorithm import Algorithm, Memory, Start
from cvxpy_rls.engine.claims import termination
from cvxpy_rls.engine.claims.challenge import EXACT, has_no_slope, refuting_move
from cvxpy_rls.engine.claims.judge import SUSPECT, Candidate, Evidence, Goal, Judge
from cvxpy_rls.engine.claims.rays import RayWatch
from cvxpy_rls.engine.claims.termination import Answer, Ending
from cvxpy_rls.engine.driver import Driver, Outcome
from cvxpy_rls.engine.level_set.thin_rounds import ThinRounds
from cvxpy_rls.engine.progress import Turn
from cvxpy_rls.engine.rescaling import Rescaling
from cvxpy_rls.engine.strategy import Choice, Strategy
from cvxpy_rls.runtime.stopwatch import stage

# Near the edge of a domain, a refuted claim may lack only more conic steps. The scales are blamed after so many.
SECOND_CHANCES = 12


class Run:
    """A `driver.Method`."""

    copies = 1

    def __init__(
        self,
        start: Start,
        driver: Driver,
        goal: Goal = Goal.OPTIMUM,
        anchor: Array | None = None,
        kept: Kept | None = None,
    ) -> None:
        """See `Judge` for the anchor, and `Strategy` for what is kept."""
        self._driver, self._eps = driver, driver.settings.eps
        self._judge = Judge(start.problem, self._eps, goal, anchor)
        self._rays = RayWatch(start.x, start.problem.scales.variables, self._eps)
        self._rescaling = Rescaling()
        self._level_set = ThinRounds(driver.settings, self._rescaling, driver.out_of_time)
        self.turn: Turn | None = None
        self._plan(start, kept)

    def _plan(self, start: Start, kept: Kept | None = None) -> None:
        self._start = start
        self._strategy = Strategy(start, self._driver.settings, self._level_set, self._driver.out_of_time, kept)
        self._current: Algorithm | None = None
        self._refutations = 0

    def step(self) -> Outcome:
        if (choice := self._strategy.before_step(self._current)) is not None:
            self._hand_over(choice)
        assert self._current is not None
        step = self._current.step()
        if step.is_out_of_scale:
            self._rescale(self._current.candidate(), None)
            return Outcome()
        if step.move is not None:
            is_descent = self._current is self._level_set
            if ending := self._rays.ending(self._start.problem, *step.move, is_descent):
                return Outcome(ending=ending)
        if step.conflict is not None:
            if answer := self._judge.proof_of_conflict(self._current.name, step.conflict):
                self._last = step.conflict
                return Outcome(answer, termination.INFEASIBLE)
            if self._judge.suspects():
                return Outcome(ending=SUSPECT)
        if step.evidence is None:
            return Outcome(ending=self._out_of_patience(self._current))
        with stage("checks"):
            outcome = self._judged(self._current, step.evidence)
        if outcome.ending is None and self._current is not None and outcome.answer is not None:
            return self._go_on(self._current, step.evidence.candidate, outcome.answer)
        return outcome

    def _hand_over(self, choice: Choice) -> None:
        self._current = choice.algorithm
        has_objective = not self._start.problem.constant_objective
        reason = choice.reason if has_objective else f"{choice.reason}; it seeks only a feasible point"
        self.turn = Turn(choice.algorithm.name, reason, has_objective)

    def _judged(self, algorithm: Algorithm, evidence: Evidence) -> Outcome:
        weigh = self._judge.weigh if algorithm.gives_up_by_itself else self._judge.review
        answer, ending = weigh(evidence)
        if self._judge.has_ruled:
            self._last = evidence.candidate
        if ending is not None:
            is_claimed = ending.status.startswith("optimal")
        else:  # a later stall would return this answer as nearly optimal, and could not challenge it then
            is_near = answer.error <= termination.INACCURATE_WITHIN * self._eps
            is_claimed = is_near and (self._rays.has_run_off or algorithm.has_given_up)
        if not is_claimed or (move := self._refuting_move(evidence, answer)) is None:
            return Outcome(answer, ending)
        answer = self._judge.retract(answer)
        self._refutations += 1
        if algorithm.gives_up_by_itself and not algorithm.has_given_up and self._refutations <= SECOND_CHANCES:
            return Outcome(answer)
        if not self._rescaling.is_possible:
            return Outcome(answer, termination.REFUTED)
        scale = np.where(move == 0, evidence.candidate.problem.scales.variables, np.abs(move))
        self._rescale(evidence.candidate, scale)
        return Outcome(answer)

    def _refuting_move(self, evidence: Evidence, answer: Answer) -> Array | None:
        (problem, point, duals), jacobian = evidence.candidate, evidence.jacobian
        if problem.constant_objective:
            return None
        if not evidence.is_smoothed:
            if answer.bound.stationarity <= EXACT and has_no_slope(problem, point, duals, evidence.residual):
                return None
            point = problem.at(point.x)
            jacobian = problem.jacobian(point)
        allowance = max(self._eps, answer.error) * answer.size
        return refuting_move(problem, point, jacobian, np.append(1.0, duals), allowance)

    def _go_on(self, algorithm: Algorithm, candidate: Candidate, answer: Answer) -> Outcome:
        algorithm.next_round(answer, self._judge.wanted_share)
        if not self._strategy.after_round(algorithm, candidate, answer):
            return Outcome(answer, self._judge.stalled())
        return Outcome(answer, self._out_of_patience(algorithm))

    def _out_of_patience(self, algorithm: Algorithm) -> Ending | None:
        if not self._strategy.is_grinding(algorithm):
            return None
        return SUSPECT if self._judge.suspects() else self._judge.stalled()

    def _rescale(self, candidate: Candidate, scale: Array | None) -> None:
        x = candidate.point.x
        problem = self._rescaling.apply(candidate.problem, x, scale)
        self._judge.rescale(problem)
        self._plan(Start(problem, x))

    def candidate(self) -> Candidate:
        if self._current is None:
            return Candidate(self._start.problem, self._start.point, self._start.duals)
        return self._last if self._judge.has_ruled else self._current.candidate()

    @stage("checks")
    def best(self) -> Answer:
        return self._judge.best(self.candidate)

    @property
    def memory(self) -> Memory | None:
        if self._current is None:
            return self._start.memory
        return self._strategy.memory(self._current, self.candidate(), self._judge.has_ruled)

    @property
    def passes(self) -> int:
        return self._start.problem.passes

    @property
    def level(self) -> float:
        return -math.inf if self._current is None else self._current.level

    @property
    def restarts(self) -> int:
        return self._level_set.restarts
