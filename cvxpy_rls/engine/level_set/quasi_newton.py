"""The level-set method, with quasi-Newton steps. See "The level-set method" in docs/method.md.

For a level r below the optimum f*, it minimises a smoothing of

    P(x; r) = max(f_0(x) - r, s_1 f_1(x), ..., s_m f_m(x)),

as Lin, Soheili, Ma and Nadarajah (JMLR 26, 2025) do. The rest is not the paper's. A round steps until the gradient is
small, which gives a bound on f*. The level then moves to that bound, and the smoothing is recentred on the new point.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array
from cvxpy_rls.engine.algorithm import Start, Step
from cvxpy_rls.engine.claims.judge import Candidate, Evidence
from cvxpy_rls.engine.claims.termination import NO_BOUND, Answer
from cvxpy_rls.engine.level_set.balance import Balance, has_lost_objective, is_crawling, is_informative
from cvxpy_rls.engine.level_set.descent import Descent, ProxLinearStep
from cvxpy_rls.engine.level_set.levels import Levels, is_beaten
from cvxpy_rls.engine.level_set.rounds import Rounds
from cvxpy_rls.engine.level_set.working_set import WorkingSet
from cvxpy_rls.engine.progress import AlgorithmName
from cvxpy_rls.engine.rescaling import Rescaling
from cvxpy_rls.engine.settings import Settings
from cvxpy_rls.engine.simplex_qp import SimplexQP
from cvxpy_rls.linalg.metric import CarryOver, Metric
from cvxpy_rls.protocol import Point

# A certificate needs the penalties, which go with the objective, to have their true weight, however small.
LEAST_TRUE_WEIGHT = 1e-30


class _State(NamedTuple):
    factors: Array
    metric: CarryOver
    qp: SimplexQP  # OSQP takes as long to set up as a small step does


class LevelSet:
    name: AlgorithmName = "level_set"
    gives_up_by_itself = has_given_up = False

    def __init__(self, settings: Settings, rescaling: Rescaling, out_of_time: Callable[[], bool]) -> None:
        self._eps, self._initial_level = settings.eps, settings.initial_level
        self._rescaling, self._out_of_time = rescaling, out_of_time
        self._level: float | None = None
        self.level = -math.inf
        self.restarts = 0

    def start(self, start: Start) -> None:
        """Set up everything that depends on the problem's scales."""
        self._problem = problem = start.problem
        state = start.memory.state if start.memory and isinstance(start.memory.state, _State) else None
        self._qp = state.qp if state else SimplexQP(len(problem.scales.slopes))
        self._metric = Metric(problem, state.metric if state else None, self._out_of_time)
        self._working = WorkingSet(problem, self._metric, self._qp)
        self._levels = Levels(problem.scales)
        self._rounds = Rounds(self._eps, start.memory is not None, problem.constant_objective)
        self._steps = 0
        if state:
            self._balance = Balance(state.factors, start.duals)
        else:
            self._balance = Balance.at_start(start.point, problem.scales.slopes, self._levels.depth)
            self._balance.duals = start.duals
            self._balance.follow(start.duals)
        if start.answer is not None:
            self._rounds.begin_next(start.answer, start.answer.bound, 1.0)
        self._descend_from(start.point).jacobian = start.jacobian
        self._restart_at(self._first_level(start))

    def _first_level(self, start: Start) -> float:
        if start.answer is not None:
            return start.answer.bound.value - start.answer.bound.uncertainty
        if self._level is None and self._initial_level is not None and not start.problem.constant_objective:
            return self._initial_level
        return self._levels.first(start.point, None if start.memory is None else start.duals)

    def _descend_from(self, point: Point) -> Descent:
        descent = Descent(self._problem, self._metric, self._qp, point, self._balance.weights_of(self._balance.duals))
        self._working.begin_round(descent)
        return descent

    @property
    def _has_level(self) -> bool:
        """With the objective alone in P, the level is a constant that changes no step."""
        return len(self._balance.duals) > 0

    def _restart_at(self, level: float) -> None:
        if self._has_level and self._level not in (None, level):
            self.restarts += 1
        self._level = float(level)

    def step(self) -> Step:
        rounds, balance, working, level = self._rounds, self._balance, self._working, self._level
        assert level is not None
        self.level = level if self._has_level else -math.inf
        self._steps += 1
        rounds.steps += 1
        if self._rescaling.is_due(self._problem, working.x, rounds.steps):
            return Step(is_out_of_scale=True)

        before = working.x
        descent = working.descent(balance.factors)
        model = descent.model(level, balance.factors, rounds.tolerance)
        if has_lost_objective(model.weights) and self._levels.allow_correction():
            self._correct(descent, model, level)
            return Step()

        is_settled = working.is_due(model) and rounds.is_settled(descent, model, level, balance, self._metric.exact)
        length = 0.0 if is_settled or rounds.is_overlong else descent.move(model, level, balance.factors)
        if not length:
            whole = working.check(model, balance.factors, math.inf if rounds.is_overlong else rounds.tolerance)
            return Step() if whole is None else Step(self._evidence(whole))

        if is_crawling(model.weights, length):
            self._rebalance(descent, model)
        return Step(move=(before, working.x))

    def _evidence(self, model: ProxLinearStep) -> Evidence:
        descent = self._working.whole
        duals = self._balance.duals_of(model.weights, LEAST_TRUE_WEIGHT)
        minorant = self._problem.minorant(descent.point, duals)
        self._balance.duals = self._balance.duals_of(model.weights)
        self._bound = NO_BOUND
        if is_informative(model.weights):
            self._bound = self._rounds.bound(descent, model, minorant.value, minorant.priced_violation)
        candidate = Candidate(self._problem, descent.point, duals)
        return Evidence(self.name, candidate, self._bound, minorant, descent.jacobian, is_smoothed=True)

    def next_round(self, answer: Answer, wanted_share: float) -> None:
        """Move the level to the bound, and recentre the smoothing."""
        duals, descent = self._balance.duals, self._working.whole
        if self._bound is not NO_BOUND:
            self._restart_at(self._levels.at_bound(self._bound.value, answer, self._eps))
        self._balance.follow(duals)
        self._metric.end_round(finished=not self._rounds.is_overlong)
        moved = self._problem.recentre(descent.point, duals, self._eps, self._eps * answer.size)
        if moved is descent.point:  # its gradients still hold
            descent.weights = self._balance.weights_of(duals)
            self._working.begin_round(descent)
        else:
            self._descend_from(moved)
        self._rounds.begin_next(answer, self._bound, wanted_share)
        self._levels.begin_round()

    def _correct(self, descent: Descent, model: ProxLinearStep, level: float) -> None:
        """The objective has lost its weight: either the level is above f*, or the constraints' scale is too small."""
        self._rounds.steps -= 1
        if is_beaten(level, descent.point):
            self._restart_at(self._levels.lowered(level, descent.point))
        else:
            self._rebalance(descent, model)

    def _rebalance(self, descent: Descent, model: ProxLinearStep) -> None:
        duals = self._balance.duals_of(model.weights)
        self._balance.follow(duals)
        descent.weights = self._balance.weights_of(duals)

    def step_against(self, gradient: Array) -> Array | None:
        """In the last step's metric, if that is still at hand."""
        return -self._metric.solve(gradient[None])[0] if self._metric.is_at_hand else None

    def candidate(self) -> Candidate:
        return Candidate(self._problem, self._working.whole.point, self._balance.duals)

    @property
    def spent(self) -> float:
        return self._steps * self._step_cost + self._metric.spent

    @cached_property
    def _step_cost(self) -> float:
        if (conic := self._problem.conic) is None:
            return costs.level_set_step(self._problem.work)
        return costs.level_set_step(self._problem.work, conic.outline.decompositions, conic.outline.quadratic_entries)

    @property
    def state(self) -> _State:
        return _State(self._balance.factors, self._metric.carry_over, self._qp)
