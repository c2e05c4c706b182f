"""What the algorithms' rounds have shown: the best answer so far, and whether the solve is over."""

import math
from collections.abc import Callable
from enum import Enum, auto
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.batched import RegionDuals
from cvxpy_rls.engine.claims import termination
from cvxpy_rls.engine.claims.challenge import EXACT
from cvxpy_rls.engine.claims.entries import imbalance
from cvxpy_rls.engine.claims.termination import NO_BOUND, Answer, Bound, Ending
from cvxpy_rls.protocol import EXCLUDED_RADIUS, ROUNDING, Check, Duals, Minorant, Point, Problem, excluded_radius
from cvxpy_rls.runtime.stopwatch import stage
from cvxpy_rls.sets.groups import EPS

# Rounds with no clearly better answer before the method gives up.
STALL_ROUNDS = 40

# Rounds that an answer waits while large terms that cancel may be hiding a small one. If they are, it runs away.
PROBATION_ROUNDS = 3

# The Lagrangian's rounding is measured once a rough bound on it is this share of the tolerance.
NOTICEABLE = 0.1

# A certificate that reaches this far is worth a run with no objective, which can sharpen it or find a feasible point.
SUSPECT_RADIUS = 30.0

# So are multipliers that price the violations at this many times the objective.
SUSPECT_PRICE = 100.0

# The written model has other scales than the presolved one, so its stationarity may be this many times the error.
WRITTEN_SLACK = 100.0

# Exact feasibility aims this far inside, relative to each constraint's size, so that CVXPY's rounding agrees.
CLEARANCE = 1e-10


# Not an end but a pause, after which the method can go on.
SUSPECT = Ending("user_limit", "The constraints may contradict each other.")


class Goal(Enum):
    OPTIMUM = auto()
    INTERIOR = auto()  # a point strictly inside the inequalities


class Candidate(NamedTuple):
    problem: Problem  # with the smoothing under which the point was evaluated
    point: Point
    duals: Array  # of f_1 to f_m


class Evidence(NamedTuple):
    """What speaks for a candidate at the end of a round."""

    algorithm: str
    candidate: Candidate
    bound: Bound
    minorant: Minorant
    jacobian: Array  # of the point's values
    is_smoothed: bool  # whether those are the smoothed functions' values, rather than their tangents'

    @property
    def residual(self) -> Array:
        """The Lagrangian's gradient."""
        return np.append(1.0, self.candidate.duals) @ self.jacobian


@stage("checks")
def tangent_evidence(algorithm: str, candidate: Candidate) -> Evidence:
    """For a point that was evaluated on its atoms' tangents."""
    problem, point, duals = candidate
    jacobian = problem.jacobian(point)
    minorant = problem.minorant(point, duals)
    residual = np.append(1.0, duals) @ jacobian
    stationarity = termination.stationarity(residual, point.values[0], jacobian[0], problem.scales)
    bound = Bound(minorant.value, np.abs(residual) @ np.abs(point.x), minorant.priced_violation, stationarity)
    return Evidence(algorithm, candidate, bound, minorant, jacobian, is_smoothed=False)


def is_interior(check: Check, eps: float) -> bool:
    return check.margin < -2 * CLEARANCE and check.violation <= eps and math.isfinite(check.objective)


class Judge:
    def __init__(self, problem: Problem, eps: float, goal: Goal, anchor: Array | None) -> None:
        """Given an `anchor`, an interior point, every final answer is drawn towards it until it is feasible."""
        self._eps, self._goal = eps, goal
        self._anchor = None if anchor is None else problem.settle(anchor)
        self._best: Answer | None = None
        self._final: Answer | None = None
        self._trusting = problem.constant_objective or anchor is not None
        self._problem, self._idle_rounds = problem, 0
        self._probation = 0  # rounds in a row whose answers passed but for the rounding of some entry
        self.wanted_share = 1.0  # of the last round's gradient, to which the next must bring it for a claim

    def rescale(self, problem: Problem) -> None:
        self._problem, self._idle_rounds = problem, 0
        self._anchor = None if self._anchor is None else problem.settle(self._anchor.x)

    def _answer(self, check: Check, bound: Bound, multipliers: Duals | RegionDuals | None) -> Answer:
        size = termination.objective_size(check.objective, self._problem.scales)
        if self._problem.constant_objective:
            return Answer(check, Bound(check.objective, 0.0, 0.0, 0.0), size)
        return Answer(check, bound, size, multipliers)

    def _settled(self, x: Array) -> Check:
        """The point to return in place of x, evaluated afresh."""
        check, anchor = self._problem.settle(x), self._anchor
        if anchor is None or check.margin <= -CLEARANCE:
            return check
        # By convexity, this share of the way to the anchor is enough.
        share = (check.margin + CLEARANCE) / (check.margin - anchor.margin)
        if share < 1 and (drawn := self._problem.settle(check.x + share * (anchor.x - check.x))).margin < 0:
            return drawn
        return anchor

    def _confirmed(self, answer: Answer) -> Answer:
        """For a settled answer. Its bound stands only if its duals also balance the model as it was written."""
        if not isinstance(answer.multipliers, Duals) or answer.error > termination.INACCURATE_WITHIN * self._eps:
            return answer
        residual = self._problem.written_residual(answer.check, answer.multipliers)
        share = residual / max(self._problem.scales.slopes[0], answer.size)
        is_balanced = share <= max(termination.BOUND_STATIONARITY, WRITTEN_SLACK * answer.error)
        return answer if is_balanced else answer._replace(bound=NO_BOUND)

    def _by_entry(self, answer: Answer, evidence: Evidence) -> Answer:
        """For an answer that is nearly optimal as a whole: its bound, with each entry judged against its own terms."""
        problem, bound = self._problem, answer.bound
        _, point, duals = evidence.candidate
        terms = cache(partial(problem.terms, point, duals))
        stationarity, self.wanted_share = imbalance(evidence.residual, terms, problem.scales, answer.size, self._eps)
        bound = bound._replace(stationarity=max(bound.stationarity, stationarity))
        # Huge multipliers can cancel to the last bit, and take the objective's own slope with them.
        if EPS * evidence.minorant.size > NOTICEABLE * self._eps * answer.size:
            bound = bound._replace(uncertainty=bound.uncertainty + EPS * float(terms() @ np.abs(point.x)))
        return answer._replace(bound=bound)

    def weigh(self, evidence: Evidence) -> tuple[Answer, Ending | None]:
        """A round's answer. One that would pass is judged again, on a fresh evaluation of the point to be returned."""
        problem, eps, bound = self._problem, self._eps, evidence.bound
        _, point, duals = evidence.candidate
        multipliers = problem.multipliers(point, duals)
        # The first look only saves the fresh evaluation, which an exact Newton step is all but sure to need.
        is_exact = not evidence.is_smoothed and bound.stationarity <= EXACT
        answer = None if is_exact else self._answer(problem.check(point), bound, multipliers)
        if answer is None or answer.error <= eps or math.isinf(answer.check.objective + answer.check.violation):
            answer = self._confirmed(self._answer(self._settled(point.x), bound, multipliers))
        answer = answer._replace(algorithm=evidence.algorithm)
        self.wanted_share = 1.0
        if answer.error <= termination.INACCURATE_WITHIN * eps and not problem.constant_objective:
            answer = self._by_entry(answer, evidence)
        self._probation = self._probation + 1 if answer.error <= eps else 0
        passes = answer.error <= eps and (self.wanted_share == 1 or self._probation > PROBATION_ROUNDS)
        if is_interior(answer.check, eps) if self._goal is Goal.INTERIOR else passes:
            self._final = answer
            return answer, termination.OPTIMAL
        if self._excluded(answer, evidence) > EXCLUDED_RADIUS:
            self.wanted_share = ROUNDING
            if self.proof_of_conflict(evidence.algorithm, evidence.candidate):
                return answer, termination.INFEASIBLE
        self._idle_rounds = 0 if self._best is None or answer.error < 0.9 * self._best.error else self._idle_rounds + 1
        if self._best is None or answer.error <= self._best.error:
            self._best = answer
        return answer, None

    @stage("checks")
    def proof_of_conflict(self, algorithm: str, candidate: Candidate) -> Answer | None:
        """The final answer, if multipliers near the candidate's prove the constraints infeasible."""
        _, point, duals = candidate
        if (multipliers := self._problem.certificate(point, duals)) is None:
            return None
        check = self._problem.check(point)
        size = termination.objective_size(check.objective, self._problem.scales)
        self._final = Answer(check, Bound(math.inf, 0.0, 0.0, 0.0), size, multipliers, algorithm)
        return self._final

    def _excluded(self, answer: Answer, evidence: Evidence) -> float:
        if answer.check.violation <= self._eps and self._goal is Goal.OPTIMUM:
            return 0.0
        minorant, x = evidence.minorant, evidence.candidate.point.x
        return excluded_radius(minorant.constraints, minorant.gradient, x, self._problem.scales.variables)

    def review(self, evidence: Evidence) -> tuple[Answer, Ending | None]:
        """As `weigh`, where the algorithm never gives up: it also ends a stall, and suspects infeasibility."""
        answer, ending = self.weigh(evidence)
        if self._final is not None or self._best is None:
            return answer, ending
        self._trusting |= answer.check.violation <= self._eps
        stalled = self._idle_rounds >= STALL_ROUNDS
        is_dear = evidence.minorant.priced_violation > SUSPECT_PRICE * answer.size
        if (stalled or is_dear or self._excluded(answer, evidence) > SUSPECT_RADIUS) and self.suspects():
            return answer, SUSPECT
        return answer, self.stalled() if stalled else None

    def suspects(self) -> bool:
        """Given signs of a conflict: whether to pause for a run with no objective. That happens once at most."""
        was_trusting, self._trusting = self._trusting, True
        return not was_trusting

    def stalled(self) -> Ending:
        """How the solve ends if no round can get closer."""
        if self._best is None:
            return termination.NO_PROGRESS
        if self._best.error <= termination.INACCURATE_WITHIN * self._eps:
            self._best = self._confirmed(self._best._replace(check=self._settled(self._best.check.x)))
        return termination.stalled(self._best, self._eps)

    def retract(self, answer: Answer) -> Answer:
        """The bounds so far were measured in wrong scales."""
        self._final = self._best = None
        return answer._replace(bound=NO_BOUND)

    @property
    def has_ruled(self) -> bool:
        return self._final is not None

    def best(self, candidate: Callable[[], Candidate]) -> Answer:
        """What to return if the solve ends now. The candidate may cost a pass, and is asked for only if need be."""
        if self._final is not None:
            return self._final
        _, point, duals = candidate()
        if (best := self._best) is None:
            return self._answer(self._settled(point.x), NO_BOUND, self._problem.multipliers(point, duals))

        def rank(check: Check) -> tuple[float, ...]:
            return self._answer(check, best.bound, None).error, check.violation, check.objective

        # Settling costs a pass, so both are settled only where that may change their order.
        checks = [self._problem.check(point), best.check]
        if self._anchor is None and math.isfinite(checks[0].objective + checks[0].violation):
            checks = [min(checks, key=rank)]
        check = min((self._settled(check.x) for check in checks), key=rank)
        return self._answer(check, best.bound, best.multipliers)._replace(algorithm=best.algorithm)
