"""The prox-linear step with a memory of earlier tangents, for functions whose kinks no rule describes.

One tangent a function cannot show a kink, but several can. This is a proximal bundle method on P(x; r), with the level
at the objective of its best point. The weights of the tangents give the multipliers that the subgradient method lacks.
"""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.batched import Batched, ExactFunctions
from cvxpy_rls.engine.claims import termination
from cvxpy_rls.engine.claims.termination import Answer
from cvxpy_rls.engine.paper.climb import Step
from cvxpy_rls.engine.paper.copies import Evidence
from cvxpy_rls.engine.paper.incumbent import Incumbent
from cvxpy_rls.engine.paper.ladder import Iterate, Ladder
from cvxpy_rls.engine.paper.prox_step import ProxStep
from cvxpy_rls.engine.paper.start import StartSearch
from cvxpy_rls.engine.settings import Settings

# A vertex takes n + 1 tangents to describe, and the dual QP has a line for each.
SPARE_TANGENTS = 12
MOST_TANGENTS = 80

# With very many variables, no more tangents are kept beyond the spare ones than have this many entries.
MOST_ENTRIES = 1e7

# The centre moves if P falls by this share of what the tangents promised, and the step doubles at the second share.
ENOUGH = 0.1
AMPLE = 0.5

# The step shrinks by this factor after a trial that was worse than the centre, within this range of its first value.
SHRINK = 0.85
STEP_RANGE = 1e6

# Steps with no better point and no better bound before the method gives up.
STALL_STEPS = 300


class Bundle:
    def __init__(
        self, problem: Batched, judge: ExactFunctions, search: StartSearch, best: Incumbent, settings: Settings
    ) -> None:
        self._problem, self._best, self._eps = problem, best, settings.eps
        x = search.given.x
        (values,), (jacobian,) = problem.linearise(x[None])
        self._centre, self._values, self._gradient = x, values, jacobian[0]
        count = min(SPARE_TANGENTS + int(min(1.5 * len(x), MOST_ENTRIES / len(x))), MOST_TANGENTS)
        self._subproblem = ProxStep(problem.region, count)
        # Tangent i is heights[i] + slopes[i] · (x - centre), a minorant of owners[i] · (f_0, ..., f_m).
        self._heights, self._slopes = np.full(count, values[0]), np.tile(jacobian[0], (count, 1))
        self._owners = np.tile(np.eye(1, len(values)), (count, 1))
        self._weights, self._ages = np.eye(count)[0], np.zeros(count)
        self._remember(x, values, jacobian)
        self._step = self._first_step = 0.1 * float(np.mean(np.square(judge.scales.variables))) / judge.scales.slopes[0]
        self._improvements = self._idle_steps = 0
        self.ladder = Ladder(self._iterate(), float(values[0]), 1, settings.level_step, settings.restart_factor)

    @property
    def passes(self) -> int:
        return self._problem.passes

    def _iterate(self) -> Iterate:
        return Iterate(self._centre, float(self._values[0]), float(self._values[1:].max(initial=-np.inf)))

    def step(self) -> Step:
        centre, best, level = self._iterate(), self._best, self._values[0]
        shifted = self._heights - level * self._owners[:, 0]
        (trial,), (self._weights,) = self._subproblem.solve(
            centre.x[None], shifted[None], self._slopes[None], np.array([self._step]), self._weights[None]
        )
        best.weigh(self._evidence(trial), centre.x[None])
        promised = centre.at(level) - (shifted + self._slopes @ (trial - centre.x)).max()
        (values,), (jacobian,) = self._problem.linearise(trial[None])
        reached = Iterate(trial, float(values[0]), float(values[1:].max(initial=-np.inf)))
        fall = centre.at(level) - reached.at(level)
        iterates = trial[None], values[:1], np.array([reached.infeasibility])
        best.offer(*iterates)
        if np.isfinite(fall):
            self._remember(trial, values, jacobian)
        factor = 2.0 if fall >= AMPLE * promised else 1.0 if fall >= 0 else SHRINK if np.isfinite(fall) else 0.1
        self._step = float(np.clip(self._step * factor, self._first_step / STEP_RANGE, self._first_step * STEP_RANGE))
        moved = fall > max(ENOUGH * promised, 0.0)
        if moved:
            self._heights += self._slopes @ (trial - centre.x)
            self._centre, self._values, self._gradient = trial, values, jacobian[0]
        self._idle_steps = self._idle_steps + 1 if best.improvements == self._improvements else 0
        self._improvements, answer = best.improvements, best.answer()
        stalled = termination.stalled(answer, self._eps) if self._idle_steps >= STALL_STEPS else None
        rebase = (reached, reached.objective) if moved else None
        return Step(*iterates, answer, rebase, termination.OPTIMAL if best.is_optimal else stalled)

    def _evidence(self, trial: Array) -> Evidence:
        slope = self._weights @ self._slopes
        free = self._centre - self._step * slope
        normal = (free - self._problem.region.project(free[None])[0]) / self._step
        floor = self._weights @ self._heights + normal @ (self._centre - trial)
        parts = 0, self._weights @ self._owners, floor, slope + normal, normal, self._values, self._gradient
        return Evidence(*(np.array([part]) for part in parts))

    def _remember(self, x: Array, values: Array, jacobian: Array) -> None:
        """The tangents of the objective and of the worst constraint replace those that have been idle longest."""
        self._ages = np.where(self._weights > 0, 0, self._ages + 1)
        functions = [0] if len(values) == 1 else [0, 1 + int(values[1:].argmax())]
        order = np.lexsort((self._weights, -self._ages))
        for function, slot in zip(functions, order, strict=False):
            if (weight := self._weights[slot]) > 0:
                # Every tangent is in use, so a light one is averaged into the next, which keeps the step as it is.
                heir = order[len(functions)]
                self._weights[heir], self._weights[slot] = self._weights[heir] + weight, 0.0
                for table in (self._heights, self._slopes, self._owners):
                    table[heir] += weight / self._weights[heir] * (table[slot] - table[heir])
            self._heights[slot] = values[function] + jacobian[function] @ (self._centre - x)
            self._slopes[slot], self._owners[slot] = jacobian[function], np.arange(len(values)) == function
            self._ages[slot] = 0

    def restart(self, first: int) -> None:
        """The tangents hold at every level."""

    def best(self) -> Answer:
        return self._best.answer()
