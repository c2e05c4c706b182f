"""The default method. A round lowers the smoothed P(x; r) until its gradient is small; that gives a bound on f*, the
ladder restarts from the bound, and the smoothing moves to the new point."""

import math

import numpy as np

from cvxpy_rls.arrays import Array, norm
from cvxpy_rls.engine.claims import termination
from cvxpy_rls.engine.claims.challenge import refuting_move
from cvxpy_rls.engine.claims.judge import EXCLUDED_RADIUS, SUSPECT, Goal, Judge
from cvxpy_rls.engine.claims.termination import NO_BOUND, Answer, Bound, Ending
from cvxpy_rls.engine.default.descent import Descent, Model
from cvxpy_rls.engine.driver import Driver, Step
from cvxpy_rls.engine.ladder import Iterate, Ladder
from cvxpy_rls.engine.simplex_qp import SimplexQP
from cvxpy_rls.metric.lbfgs import Lessons, Metric
from cvxpy_rls.protocol import Point, Smoothed, excluded_radius
from cvxpy_rls.records import Record

# A round ends at this stationarity at first; after that at a share of the last or a power of the error, if smaller.
FIRST_TOLERANCE = 0.1
WARM_TOLERANCE = 1e-3
TOLERANCE_SHARE = 0.7
TOLERANCE_POWER = 0.75

# A round also goes on while its bound is in more doubt than this share of the last round's gap or violation.
DOUBT_SHARE = 0.3

# The constraints are scaled so that the objective keeps this weight, the paper's θ.
OBJECTIVE_WEIGHT = 0.8

# Below this weight a round mends its level or its scales, at most so many times.
LOW_WEIGHT = 0.4
MOST_RETUNES = 3

# Above this weight, a step this short is creeping along a curved constraint whose scale is too large.
HIGH_WEIGHT = 0.95
CRAWL = 0.2

# With less weight on the objective, the weights say nothing about f*.
LEAST_WEIGHT = 1e-3

# How far one estimate of a dual may move its constraint's scale; early estimates are mostly too small.
SCALE_MOVES = (1 / 3, 30.0)

# Steps with neither a restart nor a bound before one more copy wakes, and before a round ends regardless.
PATIENCE = 150
LONGEST_ROUND = 200
COPIES = 2

# Steps that a round may spend on a certificate of infeasibility.
PROOF_STEPS = 40

# The step that the metric predicts is trusted, up to this factor, to tell how far the Lagrangian can still fall.
DISTRUST = 1e5

# The ray is tested whenever the point has gone this many times further out; beyond the last distance it has diverged.
RUNAWAY = 1e3
DIVERGED = 1e30

# A point this many units of length from the origin shows that the unit is wrong. It is measured again once a round
# has taken so many steps, by which a ray would have shown itself; after a quick round, only at the square of that.
OUT_OF_SCALE = 1e3
OUT_OF_SCALE_STEPS = 30
MOST_RESCALES = 8

# A point with a larger relative violation may be far out only because the penalties are still soft.
NEARLY_FEASIBLE = 0.1


class Memory(Record):
    """What a solve leaves for the next one."""

    problem: Smoothed  # with its smoothing as the solve left it
    duals: Array
    factors: Array
    lessons: Lessons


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
        self._origin, self._first_scale = x, problem.scales.variables
        self._watched = max(norm(x / self._first_scale), 1.0)
        self._rescales, self._second_wind = 0, True
        level = self._begin(problem, x, memory)
        if settings.initial_level is not None and not problem.constant_objective:
            level = settings.initial_level
        copies = settings.copies or (COPIES if len(self._duals) else 1)
        start = self._iterate(self._copies[0].point)
        self.ladder = Ladder(start, level, copies, settings.level_step, settings.restart_factor)

    def _begin(self, problem: Smoothed, x: Array, memory: Memory | None) -> float:
        """Set up everything that depends on the problem's scales. Returns the first level."""
        self.problem, slopes, root = problem, problem.scales.slopes, math.sqrt(len(x))
        self._metric = Metric(problem, None if memory is None else memory.lessons, self._out_of_time)
        point = problem.at(x)
        if not np.isfinite(point.values).all():
            point = problem.at(np.zeros_like(x))
        self._drop = float(slopes[0] * root)
        if memory is None:
            # A constraint may be exceeded by P / s, which should not be more than its value at the start.
            sizes = np.clip(np.abs(point.values[1:]), 0.1 * slopes[1:], root * slopes[1:])
            self._factors, self._duals = np.append(1.0, 2 * self._drop / sizes), np.zeros(len(sizes))
        else:
            self._factors, self._duals = memory.factors, memory.duals
        self._copies = [self._descent(point)]
        self._tolerance = FIRST_TOLERANCE if memory is None else WARM_TOLERANCE
        self._allowed_doubt, self._polished = math.inf, False
        self._round_steps = self._quiet_steps = self._retunes = 0
        return float(point.values[0] + (-self._drop if memory is None else self._duals @ point.values[1:]))

    @property
    def passes(self) -> int:
        return self.problem.passes

    @property
    def memory(self) -> Memory:
        return Memory(self.problem, self._duals, self._factors, self._metric.lessons)

    def _descent(self, point: Point) -> Descent:
        return Descent(self.problem, self._metric, self._qp, point, self._weights(self._duals))

    def _weights(self, duals: Array) -> Array:
        weights = np.append(1.0, duals) / self._factors
        return weights / weights.sum()

    def _duals_of(self, model: Model, least_weight: float = LEAST_WEIGHT) -> Array:
        return (model.weights * self._factors)[1:] / max(model.weights[0], least_weight)

    def _iterate(self, point: Point) -> Iterate:
        scaled = (point.values * self._factors).tolist()
        return Iterate(point.x, scaled[0], max(scaled[1:], default=-math.inf))

    def restart(self, first: int) -> None:
        """A copy keeps its point and its metric through a restart; only the ones above it start anew."""
        self._quiet_steps = 0
        self.ladder.awake = first + 1
        del self._copies[first + 1 :]

    def step(self) -> Step:
        self._round_steps += 1
        self._quiet_steps += 1
        if self._round_steps % OUT_OF_SCALE_STEPS == 0 and self._is_out_of_scale(self._copies[0].point, OUT_OF_SCALE):
            return self._rescale(None)
        if self._quiet_steps % PATIENCE == 0 and self.ladder.awake < len(self.ladder.levels):
            self.ladder.wake(1)
            self._copies.append(self._descent(self._copies[-1].point))
        for copy, level in zip(self._copies, self.ladder.levels, strict=False):
            before, model = copy.point.x, copy.model(level, self._factors, self._tolerance)
            if model.weights[0] < LOW_WEIGHT and self._retunes < MOST_RETUNES:
                return self._retune(copy, model, level)
            settled = self._round_steps > 1 and self._is_settled(copy, model, level)
            if settled or self._round_steps > LONGEST_ROUND or not (length := copy.move(model, level, self._factors)):
                return self._end_round(copy, model, level)
            if ending := self._runaway(before, copy.point.x):
                return self._report(ending=ending)
            if length < CRAWL and HIGH_WEIGHT < model.weights[0] < 1:
                return self._rebalance(copy, model, level)
        return self._report()

    def _retune(self, copy: Descent, model: Model, level: float) -> Step:
        """The objective has lost its weight: either the level is above f*, or the constraints' scale is too small."""
        self._retunes += 1
        self._round_steps -= 1
        if self._iterate(copy.point).at(level) >= 0:
            return self._rebalance(copy, model, level)
        level = min(level, copy.point.values[0]) - self._drop
        self._copies, self._drop = [copy], 4 * self._drop
        return self._report(level=level)

    def _rebalance(self, copy: Descent, model: Model, level: float) -> Step:
        duals = self._duals_of(model)
        self._balance(duals)
        self._copies, copy.weights = [copy], self._weights(duals)
        return self._report(level=level)

    def _balance(self, duals: Array) -> None:
        factors = self._factors[1:]
        wanted = duals * np.count_nonzero(duals) * OBJECTIVE_WEIGHT / (1 - OBJECTIVE_WEIGHT)
        wanted = np.clip(wanted, factors * SCALE_MOVES[0], factors * SCALE_MOVES[1])
        self._factors = np.append(1.0, np.where(duals > 0, wanted, factors))

    def _report(self, answer: Answer | None = None, level: float | None = None, ending: Ending | None = None) -> Step:
        iterates = [self._iterate(copy.point) for copy in self._copies]
        points, objectives, infeasibilities = map(np.array, zip(*iterates, strict=True))
        rebase = None if level is None else (iterates[0], level)
        return Step(points, objectives, infeasibilities, answer, rebase, ending)

    def _is_settled(self, copy: Descent, model: Model, level: float) -> bool:
        scales = self.problem.scales
        if self.problem.constant_objective and self._round_steps <= PROOF_STEPS:
            # A certificate is easiest to sharpen now, before sharper smoothing has made the gradient noisy.
            value = (model.weights * self._factors) @ copy.point.values
            radius = excluded_radius(value, model.gradient, copy.point.x, self.problem.scales.variables)
            if 1 < radius < 10 * EXCLUDED_RADIUS:
                return False
        if model.weights[0] < LEAST_WEIGHT:
            reference = (model.weights * self._factors) @ scales.slopes
            flat = norm(model.gradient * scales.variables) <= self._tolerance * reference
            return flat or self._iterate(copy.point).at(level) < 0
        bound = self._bound(copy, model, 0.0, 0.0)
        size = termination.objective_size(copy.point.values[0], scales)
        doubt = (bound.doubt + model.imbalance / model.weights[0]) / size
        if bound.stationarity > self._tolerance or doubt > max(self._allowed_doubt, DOUBT_SHARE * self._eps):
            return False
        if self._metric.exact and not self._polished and max(bound.stationarity, doubt) <= self._eps:
            # Users compare points too. On a nearly flat objective, one more Newton step buys the missing digits.
            reach = max(norm(copy.point.x / scales.variables), 1.0)
            self._polished = norm(model.direction / scales.variables) > self._eps * reach
            return not self._polished
        return True

    def _bound(self, copy: Descent, model: Model, value: float, debt: float) -> Bound:
        residual = model.gradient / model.weights[0]
        predicted = abs(residual @ model.direction)
        doubt = max(min(np.abs(residual) @ np.abs(copy.point.x), DISTRUST * predicted), predicted)
        stationarity = termination.stationarity(residual, copy.jacobian[0], self.problem.scales)
        return Bound(value, float(doubt), debt, stationarity)

    def _end_round(self, copy: Descent, model: Model, level: float) -> Step:
        problem, point, eps = self.problem, copy.point, self._eps
        informative, duals = model.weights[0] >= LEAST_WEIGHT, self._duals_of(model)
        # A certificate needs the penalties, which go with the objective, to have their true weight, however small.
        unclipped = self._duals_of(model, 1e-30)
        minorant = problem.minorant(point, unclipped)
        bound = self._bound(copy, model, minorant.value, minorant.debt) if informative else NO_BOUND
        answer, ending = self._judge.review(point, bound, unclipped, minorant)
        self._copies, self._duals = [copy], duals
        if ending is not None and ending.status.startswith("optimal") and not problem.constant_objective:
            allowance = max(eps, answer.error) * answer.size
            move = refuting_move(problem, point, copy.jacobian, np.append(1.0, duals), allowance)
            if move is not None:
                answer = self._judge.retract(answer)
                if self._rescales >= MOST_RESCALES:
                    return self._report(answer, ending=termination.REFUTED)
                return self._rescale(answer, np.where(move == 0, problem.scales.variables, np.abs(move)))
        if ending is not None and ending is not SUSPECT and ending.status == "user_limit" and self._second_wind:
            self._second_wind = False
            return self._rescale(answer)
        if ending is not None:
            return self._report(answer, ending=ending)
        if self._is_out_of_scale(point, OUT_OF_SCALE**2):
            return self._rescale(answer)
        distance = abs(answer.check.objective - bound.value) / answer.size
        self._allowed_doubt = DOUBT_SHARE * max(answer.check.violation, distance)
        wanted = min(TOLERANCE_SHARE * self._tolerance, answer.error**TOLERANCE_POWER)
        self._tolerance = min(max(wanted, 0.3 * eps), eps if self._allowed_doubt < eps else math.inf)
        if informative:
            level = bound.value - 0.1 * abs(model.gradient @ point.x) / model.weights[0]
            if answer.gap < math.inf:
                self._drop = max(abs(answer.check.objective - level), eps * answer.size)
        self._balance(duals)
        self._metric.end_round(finished=self._round_steps <= LONGEST_ROUND)
        # Sharper smoothing would make the next round harder still, unless the metric sees it all.
        aim = math.inf if 2 * self._round_steps > LONGEST_ROUND and not self._metric.exact else eps
        self._round_steps = self._retunes = 0
        moved = problem.recentre(point, duals, aim, aim * answer.size)
        if moved is point:
            copy.weights = self._weights(duals)
        else:
            self._copies = [self._descent(moved)]
        return self._report(answer, float(level))

    def _is_out_of_scale(self, point: Point, most_units: float) -> bool:
        units = norm(point.x / self.problem.scales.variables) / math.sqrt(len(point.x))
        # A solution may well be near the origin, so only a unit that came from an earlier point is held to be too long.
        wrong = units > most_units or (self._rescales > 0 and 0 < units < 1 / OUT_OF_SCALE)
        return wrong and self._rescales < MOST_RESCALES and self.problem.check(point).violation <= NEARLY_FEASIBLE

    def _rescale(self, answer: Answer | None, scale: Array | None = None) -> Step:
        self._rescales += 1
        x = self._copies[0].point.x
        level = self._begin(self.problem.rescaled(x, scale), x, None)
        self._judge.rescale(self.problem)
        return self._report(answer, level)

    def _runaway(self, before: Array, x: Array) -> Ending | None:
        distance = norm(x / self._first_scale)
        if distance < RUNAWAY * self._watched or self.problem.constant_objective:
            return None
        self._watched = distance
        if self.problem.recedes(self._origin, x - before) or self.problem.recedes(self._origin, x):
            return termination.UNBOUNDED
        return termination.DIVERGED if distance > DIVERGED else None

    def best(self) -> Answer:
        return self._judge.best(self._copies[0].point, self._duals)
