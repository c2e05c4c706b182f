"""The default method's loop: "A round of the default method" in docs/method.md.

A round steps on the smoothed P(x; r) until its gradient is small. That gives a bound on f*, the ladder restarts from
the bound, and the smoothing is recentred on the new point.
"""

import math

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.engine.claims import termination
from cvxpy_rls.engine.claims.challenge import refuting_move
from cvxpy_rls.engine.claims.judge import SUSPECT, Goal, Judge
from cvxpy_rls.engine.claims.termination import NO_BOUND, Answer, Ending
from cvxpy_rls.engine.default.balance import Balance, has_lost_objective, is_crawling, is_informative
from cvxpy_rls.engine.default.descent import Descent, Model
from cvxpy_rls.engine.default.levels import Levels
from cvxpy_rls.engine.default.rays import RayWatch
from cvxpy_rls.engine.default.rescaling import Rescaling
from cvxpy_rls.engine.default.rounds import Rounds
from cvxpy_rls.engine.driver import Driver, Step
from cvxpy_rls.engine.ladder import Ladder
from cvxpy_rls.engine.simplex_qp import SimplexQP
from cvxpy_rls.metric.lbfgs import CarryOver, Metric
from cvxpy_rls.protocol import Point, Smoothed
from cvxpy_rls.records import Record

# Steps with neither a restart nor a bound before one more copy wakes.
PATIENCE = 150
COPIES = 2


class Memory(Record):
    """What a solve leaves for the next one."""

    problem: Smoothed  # with its smoothing as the solve left it
    duals: Array
    factors: Array
    metric: CarryOver


class QuasiNewton:
    def __init__(
        self,
        problem: Smoothed,
        x: Array,
        driver: Driver,
        memory: Memory | None = None,
        goal: Goal = Goal.OPTIMUM,
        anchor: Array | None = None,
    ) -> None:
        settings, self._out_of_time = driver.settings, driver.out_of_time
        self._eps, self._judge = settings.eps, Judge(problem, settings.eps, goal, anchor)
        self._qp = SimplexQP(len(problem.scales.slopes))
        self._rays, self._rescaling = RayWatch(x, problem.scales.variables), Rescaling()
        level = self._begin(problem, x, memory)
        if settings.initial_level is not None and not problem.constant_objective:
            level = settings.initial_level
        copies = settings.copies or (COPIES if len(self._balance.duals) else 1)
        start = self._balance.iterate(self._copies[0].point)
        self.ladder = Ladder(start, level, copies, settings.level_step, settings.restart_factor)

    def _begin(self, problem: Smoothed, x: Array, memory: Memory | None) -> float:
        """Set up everything that depends on the problem's scales. Returns the first level."""
        self.problem, scales, point = problem, problem.scales, problem.at(x)
        if not np.isfinite(point.values).all():
            point = problem.at(np.zeros_like(x))
        self._metric = Metric(problem, None if memory is None else memory.metric, self._out_of_time)
        self._rounds = Rounds(scales, self._eps, memory is not None, problem.constant_objective)
        self._levels = Levels(scales)
        if memory is None:
            self._balance = Balance.at_start(point, scales.slopes, self._levels.depth)
        else:
            self._balance = Balance(memory.factors, memory.duals)
        self._copies, self._quiet_steps = [self._descent(point)], 0
        return self._levels.first(point, None if memory is None else memory.duals)

    def step(self) -> Step:
        """Step every copy that is awake, unless one of them ends the round or moves the ladder."""
        rounds, balance = self._rounds, self._balance
        rounds.steps += 1
        if self._rescaling.is_due_in_round(self.problem, self._copies[0].point, rounds.steps):
            return self._rescale()
        self._wake_a_copy_if_quiet()
        for copy, level in zip(self._copies, self.ladder.levels, strict=False):
            before, model = copy.point.x, copy.model(level, balance.factors, rounds.tolerance)
            if has_lost_objective(model.weights) and self._levels.allow_correction():
                return self._correct(copy, model, level)
            is_over = rounds.is_over(copy, model, level, balance, self._metric.exact)
            if is_over or not (length := copy.move(model, level, balance.factors)):
                return self._end_round(copy, model, level)
            if ending := self._rays.ending(self.problem, before, copy.point.x):
                return self._report(ending=ending)
            if is_crawling(model.weights, length):
                return self._rebalance(copy, model, level)
        return self._report()

    def _end_round(self, copy: Descent, model: Model, level: float) -> Step:
        """Bound f*, and have the answer judged. Unless that ends the solve, move the level and recentre."""
        problem, point, balance = self.problem, copy.point, self._balance
        # A certificate needs the penalties, which go with the objective, to have their true weight, however small.
        unclipped = balance.duals_of(model.weights, 1e-30)
        minorant, bound = problem.minorant(point, unclipped), NO_BOUND
        if is_informative(model.weights):
            bound = self._rounds.bound(copy, model, minorant.value, minorant.priced_violation)
        answer, ending = self._judge.review(point, bound, unclipped, minorant)
        self._copies, balance.duals = [copy], balance.duals_of(model.weights)
        if ending is not None:
            return self._conclude(copy, answer, ending)
        if self._rescaling.is_due_after_round(problem, point):
            return self._rescale(answer)
        if is_informative(model.weights):
            level = self._levels.below(bound.value, model, point.x, answer, self._eps)
        balance.follow(balance.duals)
        self._recentre(copy, answer)
        self._rounds.begin_next(answer, bound)
        self._levels.begin_round()
        return self._report(answer, float(level))

    def _recentre(self, copy: Descent, answer: Answer) -> None:
        duals = self._balance.duals
        self._metric.end_round(finished=not self._rounds.is_overlong)
        # Sharper smoothing would make the next round harder still, unless the metric sees it all.
        aim = math.inf if self._rounds.was_hard and not self._metric.exact else self._eps
        moved = self.problem.recentre(copy.point, duals, aim, aim * answer.size)
        if moved is copy.point:
            copy.weights = self._balance.weights_of(duals)
        else:
            self._copies = [self._descent(moved)]

    def _conclude(self, copy: Descent, answer: Answer, ending: Ending) -> Step:
        """An optimum must survive a challenge, and a stall may be a matter of scales."""
        problem = self.problem
        if ending.status.startswith("optimal") and not problem.constant_objective:
            weights, allowance = np.append(1.0, self._balance.duals), max(self._eps, answer.error) * answer.size
            if (move := refuting_move(problem, copy.point, copy.jacobian, weights, allowance)) is not None:
                answer = self._judge.retract(answer)
                if not self._rescaling.is_possible:
                    return self._report(answer, ending=termination.REFUTED)
                return self._rescale(answer, np.where(move == 0, problem.scales.variables, np.abs(move)))
        if ending is not SUSPECT and ending.status == "user_limit" and self._rescaling.allow_retry():
            return self._rescale(answer)
        return self._report(answer, ending=ending)

    def _correct(self, copy: Descent, model: Model, level: float) -> Step:
        """The objective has lost its weight: either the level is above f*, or the constraints' scale is too small."""
        self._rounds.steps -= 1
        if self._balance.iterate(copy.point).at(level) >= 0:
            return self._rebalance(copy, model, level)
        self._copies = [copy]
        return self._report(level=self._levels.lowered(level, copy.point))

    def _rebalance(self, copy: Descent, model: Model, level: float) -> Step:
        duals = self._balance.duals_of(model.weights)
        self._balance.follow(duals)
        self._copies, copy.weights = [copy], self._balance.weights_of(duals)
        return self._report(level=level)

    def _rescale(self, answer: Answer | None = None, scale: Array | None = None) -> Step:
        x = self._copies[0].point.x
        level = self._begin(self._rescaling.apply(self.problem, x, scale), x, None)
        self._judge.rescale(self.problem)
        return self._report(answer, level)

    def _wake_a_copy_if_quiet(self) -> None:
        self._quiet_steps += 1
        if self._quiet_steps % PATIENCE == 0 and self.ladder.awake < len(self.ladder.levels):
            self.ladder.wake(1)
            self._copies.append(self._descent(self._copies[-1].point))

    def _descent(self, point: Point) -> Descent:
        return Descent(self.problem, self._metric, self._qp, point, self._balance.weights_of(self._balance.duals))

    def _report(self, answer: Answer | None = None, level: float | None = None, ending: Ending | None = None) -> Step:
        """With a level, the ladder restarts from there."""
        iterates = [self._balance.iterate(copy.point) for copy in self._copies]
        points, objectives, infeasibilities = map(np.array, zip(*iterates, strict=True))
        rebase = None if level is None else (iterates[0], level)
        return Step(points, objectives, infeasibilities, answer, rebase, ending)

    # The rest of `driver.Method`, and the warm start.

    def restart(self, first: int) -> None:
        """A copy keeps its point and its metric through a restart; only the ones above it start anew."""
        self._quiet_steps = 0
        self.ladder.awake = first + 1
        del self._copies[first + 1 :]

    def best(self) -> Answer:
        return self._judge.best(self._copies[0].point, self._balance.duals)

    @property
    def passes(self) -> int:
        return self.problem.passes

    @property
    def memory(self) -> Memory:
        return Memory(self.problem, self._balance.duals, self._balance.factors, self._metric.carry_over)
