"""The default method's loop: "Three kinds of step" in docs/method.md.

Quasi-Newton steps go on the smoothed P(x; r) until its gradient is small. That gives a bound on f*, the level moves to
the bound, and the smoothing is recentred on the new point.
"""

import math

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.engine.claims import termination
from cvxpy_rls.engine.claims.challenge import refuting_move
from cvxpy_rls.engine.claims.judge import Goal, Judge
from cvxpy_rls.engine.claims.rays import RayWatch
from cvxpy_rls.engine.claims.termination import NO_BOUND, Answer, Bound, Ending
from cvxpy_rls.engine.conic_algorithm import PROMISING, Carried, UnfoldedSteps
from cvxpy_rls.engine.driver import Driver, Outcome
from cvxpy_rls.engine.level_set.balance import Balance, has_lost_objective, is_crawling, is_informative
from cvxpy_rls.engine.level_set.descent import Descent, Model
from cvxpy_rls.engine.level_set.levels import Levels, is_beaten
from cvxpy_rls.engine.level_set.rounds import Rounds
from cvxpy_rls.engine.level_set.working_set import WorkingSet
from cvxpy_rls.engine.rescaling import Rescaling
from cvxpy_rls.engine.simplex_qp import SimplexQP
from cvxpy_rls.engine.strategy import Choice
from cvxpy_rls.linalg.metric import CarryOver, Metric
from cvxpy_rls.protocol import Point, Smoothed
from cvxpy_rls.records import Record


class Memory(Record):
    """What a solve leaves for the next one."""

    problem: Smoothed  # with its smoothing as the solve left it
    duals: Array
    factors: Array
    metric: CarryOver
    carried: Carried | None  # if it ended in barrier or splitting steps
    is_solved: bool


class QuasiNewton:
    copies = 1

    def __init__(
        self,
        problem: Smoothed,
        x: Array,
        driver: Driver,
        memory: Memory | None = None,
        goal: Goal = Goal.OPTIMUM,
        anchor: Array | None = None,
        is_warm: bool = False,
    ) -> None:
        settings, self._out_of_time = driver.settings, driver.out_of_time
        self._eps, self._judge = settings.eps, Judge(problem, settings.eps, goal, anchor)
        self._qp = SimplexQP(len(problem.scales.slopes))
        self._rays, self._rescaling = RayWatch(x, problem.scales.variables, settings.eps), Rescaling()
        self._level, self.restarts = self._begin(problem, x, memory, is_warm), 0
        if settings.initial_level is not None and not problem.constant_objective:
            self._level = settings.initial_level
        self.level = -math.inf  # of the last step, if P holds a constraint

    def _begin(self, problem: Smoothed, x: Array, memory: Memory | None, is_warm: bool) -> float:
        """Set up everything that depends on the problem's scales. Returns the first level."""
        self.problem, scales, point = problem, problem.scales, problem.at(x)
        if not np.isfinite(point.values).all():
            point = problem.at(np.zeros_like(x))
        self._metric = Metric(problem, None if memory is None else memory.metric, self._out_of_time)
        self._rounds = Rounds(self._eps, memory is not None, problem.constant_objective)
        self._levels = Levels(scales)
        if memory is None:
            self._balance = Balance.at_start(point, scales.slopes, self._levels.depth)
        else:
            self._balance = Balance(memory.factors, memory.duals)
        self._working = WorkingSet(problem, self._metric, self._qp)
        self._descend_from(point)
        error, carried = self._working.whole.error(self._balance.duals), memory.carried if memory else None
        self._choice = Choice(problem, self._eps, is_warm, carried, error, self._out_of_time)
        self._may_thin = memory is not None and memory.is_solved and error > self._rounds.tolerance
        return self._levels.first(point, None if memory is None else memory.duals)

    def _descend_from(self, point: Point) -> None:
        weights = self._balance.weights_of(self._balance.duals)
        self._working.begin_round(Descent(self.problem, self._metric, self._qp, point, weights))

    def _restart_at(self, level: float) -> None:
        """With the objective alone in P, the level is a constant that changes no step."""
        self.restarts += bool(len(self._balance.duals) and level != self._level)
        self._level = float(level)

    def step(self) -> Outcome:
        if self._may_thin:
            self._may_thin = False
            self._choice.thin(self._working.whole.point)
        if (steps := self._choice.turn(self._metric.spent)) is not None:
            return self._step_unfolded(steps)
        rounds, balance, level, working = self._rounds, self._balance, self._level, self._working
        self.level = level if len(balance.duals) else -math.inf
        rounds.steps += 1
        if self._rescaling.is_due(self.problem, working.x, rounds.steps):
            return self._rescale()
        before, descent = working.x, working.descent(balance.factors)
        model = descent.model(level, balance.factors, rounds.tolerance)
        if has_lost_objective(model.weights) and self._levels.allow_correction():
            return self._correct(descent, model)
        is_settled = working.is_due(model) and rounds.is_settled(descent, model, level, balance, self._metric.exact)
        is_over = is_settled or rounds.is_overlong
        if is_over or not (length := descent.move(model, level, balance.factors)):
            whole = working.check(model, balance.factors, math.inf if rounds.is_overlong else rounds.tolerance)
            return Outcome() if whole is None else self._end_round(whole)
        if ending := self._rays.ending(self.problem, before, working.x):
            return Outcome(ending=ending)
        if is_crawling(model.weights, length):
            self._rebalance(descent, model)
        return Outcome()

    def _step_unfolded(self, steps: UnfoldedSteps) -> Outcome:
        """If these steps cannot finish, the quasi-Newton steps go on: from their point, if it is any good."""
        self.level = -math.inf
        if not self._choice.step():
            return Outcome()
        problem, point, duals = self._folded(steps)
        jacobian, minorant = problem.jacobian(point), problem.minorant(point, duals)
        residual = np.append(1.0, duals) @ jacobian
        stationarity = termination.stationarity(residual, point.values[0], jacobian[0], problem.scales)
        bound = Bound(minorant.value, np.abs(residual) @ np.abs(point.x), minorant.priced_violation, stationarity)
        answer, ending = self._judge.weigh(point, bound, duals, minorant, residual)
        is_spent = self._choice.is_spent
        if ending is not None or (is_spent and answer.error <= PROMISING):
            self.problem, self._balance.duals = problem, duals
            self._metric = Metric(problem, None, self._out_of_time)
            self._working = WorkingSet(problem, self._metric, self._qp)
            self._rounds.begin_next(answer, bound, self._judge.wanted_share)
            self._balance.follow(duals)
            self._level = bound.value - bound.uncertainty
            self._descend_from(problem.at(point.x))
        if ending is not None:
            return self._conclude(answer, ending)
        if is_spent:
            self._choice.move_on(point)
        return Outcome(answer)

    def _folded(self, steps: UnfoldedSteps) -> tuple[Smoothed, Point, Array]:
        x, duals, tangents = steps.form.fold(*steps.iterate)
        return *self.problem.touching(x, tangents), duals

    def _end_round(self, model: Model) -> Outcome:
        """Bound f*, and have the answer judged. Unless that ends the solve, move the level and recentre."""
        problem, point, balance = self.problem, self._working.whole.point, self._balance
        # A certificate needs the penalties, which go with the objective, to have their true weight, however small.
        unclipped = balance.duals_of(model.weights, 1e-30)
        minorant, bound = problem.minorant(point, unclipped), NO_BOUND
        if is_informative(model.weights):
            bound = self._rounds.bound(self._working.whole, model, minorant.value, minorant.priced_violation)
        residual = np.append(1.0, unclipped) @ self._working.whole.jacobian
        answer, ending = self._judge.review(point, bound, unclipped, minorant, residual)
        balance.duals, self._choice.error = balance.duals_of(model.weights), answer.error
        if ending is not None:
            return self._conclude(answer, ending)
        # A later stall would return this answer as nearly optimal, and could not challenge it here.
        is_near = answer.error <= termination.INACCURATE_WITHIN * self._eps
        if is_near and self._rays.has_run_off and (outcome := self._refuted(answer)):
            return outcome
        if is_informative(model.weights):
            self._restart_at(self._levels.at_bound(bound.value, answer, self._eps))
        balance.follow(balance.duals)
        self._recentre(answer)
        self._rounds.begin_next(answer, bound, self._judge.wanted_share)
        self._levels.begin_round()
        return Outcome(answer)

    def _recentre(self, answer: Answer) -> None:
        duals, descent = self._balance.duals, self._working.whole
        self._metric.end_round(finished=not self._rounds.is_overlong)
        moved = self.problem.recentre(descent.point, duals, self._eps, self._eps * answer.size)
        if moved is descent.point:  # its gradients still hold
            descent.weights = self._balance.weights_of(duals)
            self._working.begin_round(descent)
        else:
            self._descend_from(moved)

    def _refuted(self, answer: Answer) -> Outcome | None:
        """What follows if the answer does not survive a challenge."""
        problem, descent = self.problem, self._working.whole
        if problem.constant_objective:
            return None
        weights, allowance = np.append(1.0, self._balance.duals), max(self._eps, answer.error) * answer.size
        if (move := refuting_move(problem, descent.point, descent.jacobian, weights, allowance)) is None:
            return None
        answer = self._judge.retract(answer)
        if not self._rescaling.is_possible:
            return Outcome(answer, termination.REFUTED)
        return self._rescale(answer, np.where(move == 0, problem.scales.variables, np.abs(move)))

    def _conclude(self, answer: Answer, ending: Ending) -> Outcome:
        """An optimum must survive a challenge."""
        if ending.status.startswith("optimal") and (outcome := self._refuted(answer)):
            return outcome
        return Outcome(answer, ending)

    def _correct(self, descent: Descent, model: Model) -> Outcome:
        """The objective has lost its weight: either the level is above f*, or the constraints' scale is too small."""
        self._rounds.steps -= 1
        if is_beaten(self._level, descent.point):
            self._restart_at(self._levels.lowered(self._level, descent.point))
        else:
            self._rebalance(descent, model)
        return Outcome()

    def _rebalance(self, descent: Descent, model: Model) -> None:
        duals = self._balance.duals_of(model.weights)
        self._balance.follow(duals)
        descent.weights = self._balance.weights_of(duals)

    def _rescale(self, answer: Answer | None = None, scale: Array | None = None) -> Outcome:
        x = self._working.x
        self._restart_at(self._begin(self._rescaling.apply(self.problem, x, scale), x, None, is_warm=False))
        self._judge.rescale(self.problem)
        return Outcome(answer)

    def best(self) -> Answer:
        if (steps := self._choice.current) is not None and self._choice.carried and not self._judge.has_ruled:
            return self._judge.best(*self._folded(steps)[1:])
        return self._judge.best(self._working.whole.point, self._balance.duals)

    @property
    def passes(self) -> int:
        return self.problem.passes

    @property
    def memory(self) -> Memory:
        balance, metric, carried = self._balance, self._metric.carry_over, self._choice.carried
        return Memory(self.problem, balance.duals, balance.factors, metric, carried, self._judge.has_ruled)
