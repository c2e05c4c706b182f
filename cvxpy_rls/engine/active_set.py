"""Newton steps from the last solve's active set, for a problem whose Parameters have moved.

A step holds the rows that are at their limits or kinks, and solves the equations that remain. Rows that it violates
are then held, and those whose multipliers have the wrong sign are let go. This is the primal-dual active-set method,
which is a semismooth Newton method (Hintermüller, Ito and Kunisch, SIAM J. Optim. 13, 2002). It ends in a few steps
from a nearby solution, but may cycle from afar, so it gives up early and the usual algorithm stands behind it.

See `active_system` for the equations of a step.
"""

import math

import numpy as np

from cvxpy_rls import costs
from cvxpy_rls.active_system import NewtonSystem
from cvxpy_rls.backoff import Backoff
from cvxpy_rls.engine.algorithm import Start, Step
from cvxpy_rls.engine.claims.judge import Candidate, tangent_evidence
from cvxpy_rls.engine.claims.termination import Answer
from cvxpy_rls.engine.progress import AlgorithmName
from cvxpy_rls.linalg.kkt.refined import RefinedSystem
from cvxpy_rls.linalg.metric import MOST_BYTES
from cvxpy_rls.protocol import Conditions, Duals, Estimate

# The steps go on to this share of eps, and by this factor further if the judge is not content.
AIM = 1e-2
SHARPER = 1e-3

MOST_STEPS = 25

# Steps with no new least error before it gives up.
PATIENCE = 8

# After so many of them, the rows that are held may contradict each other or leave a direction free. The rows are then
# softened, and the variables held back, by these multiples of the error. That halves the failures in control with soft
# limits and in projections from afar. From the first step on, it would slow every other model.
UNDAMPED_STEPS = 2
ROW_DAMPING = 0.01
DAMPING = 0.1

# A step that leaves an atom's domain is halved, at most so many times.
MOST_HALVINGS = 8

# It is not begun unless its budget pays for this many steps.
USUAL_STEPS = 3


class Kept:
    """What the steps keep through the solves of one layout, whichever algorithm ends each."""

    def __init__(self) -> None:
        self.multipliers: Duals | None = None  # of the last solution
        self.budget: float | None = None  # for the steps of one solve, once it is known
        self.attempts = Backoff()
        self.conditions: Conditions | None = None
        self.system: RefinedSystem | None = None


class ActiveSet:
    """An `Algorithm`."""

    name: AlgorithmName = "active_set"
    gives_up_by_itself = True
    level = -math.inf
    state = None

    def __init__(self, kept: Kept, budget: float, eps: float) -> None:
        self._kept, self._budget, self._aim = kept, budget, AIM * eps
        self._steps = self._rounds = 0
        self._is_damped = self.has_given_up = False

    def start(self, start: Start) -> None:
        """It raises `LinAlgError` if it cannot take the problem, or not within its budget."""
        kept, self._source = self._kept, start.problem.conic
        assert self._source is not None
        earlier, kept.conditions = kept.conditions, None
        try:
            self._conditions = self._source.conditions(earlier)
        except np.linalg.LinAlgError:
            kept.budget, kept.system = 0.0, None
            raise
        if kept.system is None or kept.system.pattern is not self._conditions.pattern:
            kept.system = RefinedSystem(self._conditions.pattern, MOST_BYTES)
        self._system = kept.system
        self._step_cost = self._system.costs.step + costs.level_set_step(start.problem.work, 0.0) / 3
        # A factor is made on this thread, so the time limit must be able to wait for it.
        is_long = self._step_cost > costs.LONG_METRIC or self._system.costs.bytes > MOST_BYTES
        if is_long or USUAL_STEPS * self._step_cost > self._budget:
            kept.budget, kept.system = 0.0, None
            raise np.linalg.LinAlgError("The factor would cost too much.")
        kept.conditions = self._conditions
        self._estimate = self._conditions.first(start.x, kept.multipliers)
        if self._estimate.error == math.inf:
            raise np.linalg.LinAlgError("The start is outside an atom's domain.")
        self._least_error, self._last_headway = math.inf, 0

    @property
    def spent(self) -> float:
        return self._steps * self._step_cost

    def step(self) -> Step:
        self._steps += 1
        if self._estimate.error > self._aim:
            try:
                self._estimate = self._next_estimate()
            except np.linalg.LinAlgError:
                return self._give_up()
        error = self._estimate.error
        if error <= self._aim:
            self._kept.attempts.succeeded()
            return Step(tangent_evidence(self.name, self.candidate()))
        if error < self._least_error:
            self._least_error, self._last_headway = error, self._steps
        is_lost = self._steps - self._last_headway >= PATIENCE or self._steps >= MOST_STEPS
        return self._give_up() if is_lost or self.spent > self._budget else Step()

    def _next_estimate(self) -> Estimate:
        system = self._conditions.system(self._estimate)
        self._is_damped |= self._steps - self._last_headway > UNDAMPED_STEPS
        z, y = self._system.solve(self._damped(system) if self._is_damped else system, SHARPER * self._aim)
        for halvings in range(MOST_HALVINGS):
            if (estimate := self._conditions.after(self._estimate, z, y, 0.5**halvings)).error < math.inf:
                return estimate
        raise np.linalg.LinAlgError("The step leaves an atom's domain.")

    def _damped(self, system: NewtonSystem) -> NewtonSystem:
        """With proximal terms that fade with the error, so that the last steps are still Newton's."""
        error = min(self._estimate.error, 1.0)
        weights = system.weights + ROW_DAMPING * error * ~self._conditions.pattern.is_equality
        return system._replace(weights=weights, diagonal=system.diagonal + DAMPING * error * (system.diagonal >= 0))

    def _give_up(self) -> Step:
        self.has_given_up = True
        return Step()

    def candidate(self) -> Candidate:
        assert self._source is not None
        return Candidate(*self._source.tangent_point(self._estimate), self._estimate.duals)

    def next_round(self, answer: Answer, wanted_share: float) -> None:
        self._rounds += 1
        self._aim = SHARPER * min(self._aim, self._estimate.error)
        self.has_given_up = self._rounds > 1
