"""Splitting steps (ADMM): one projection, and one full step in a metric that is factored once and counts every row."""

import numpy as np

from cvxpy_rls.arrays import norm
from cvxpy_rls.cones.linear import Free
from cvxpy_rls.cones.scaling import on_path
from cvxpy_rls.conic_form import Unfolded
from cvxpy_rls.engine.admm.anderson import Anderson
from cvxpy_rls.engine.conic_algorithm import Carried, Iterate, UnfoldedSteps
from cvxpy_rls.linalg.kkt.system import System

# The weight of the quadratic terms around the last point and the last multipliers of equalities.
DAMPING = 1e-6

RELAXATION = 1.6

# Each span's mu follows the ratio in which its slacks and its multipliers have moved. It is read after this many steps,
# then whenever their number has grown by half, and is changed if it is off by more than the first of these factors.
FIRST_READING = 5
MU_CHANGES = (2.0, 30.0)

# What a step costs for each row, and in any case, in dense entries read.
ROW_COST = 50.0
STEP_COST = 2e5


class Splitting(UnfoldedSteps):
    usual_steps, round_steps, sharpness, patience = 250, 25, 0.5, 500

    def __init__(self, form: Unfolded, decompositions: float, memory: float) -> None:
        system = System(form, [], memory)
        cost = system.costs.solve + system.costs.factor / self.round_steps + ROW_COST * len(form.offsets) + STEP_COST
        super().__init__(form, system, cost + decompositions)
        self._spans = [span for span in form.spans if span.dual_set != Free()]

    def _start(self, carried: Carried | None) -> Iterate:
        zeros = np.zeros(len(self.form.offsets))
        self._anchor = start = carried.iterate if carried else Iterate(0 * self.form.costs, zeros, zeros)
        self._mu, self._reading = np.where(self.form.softness > 0, 0.0, DAMPING), self.steps + FIRST_READING
        for span in self._spans:
            slacks, multipliers = norm(start.s[span.rows]), norm(start.y[span.rows])
            self._mu[span.rows] = slacks / multipliers if slacks and multipliers else 1 / np.mean(span.weights)
        self._anderson = Anderson(len(zeros))
        self._factor(start)
        return start

    def _factor(self, iterate: Iterate) -> None:
        self._solve, self._roots = self._system.factor(DAMPING, self._mu + self.form.softness, []), np.sqrt(self._mu)
        self._unprojected = iterate.y - iterate.s / np.where(self._mu > 0, self._mu, 1.0)
        self._anderson.forget()

    def _advance(self) -> Iterate:
        form, z = self.form, self.iterate.z
        y = self._unprojected.copy()
        for span in self._spans:
            v = span.of(y)
            if span.logs is None:
                v[:] = span.weights * span.dual_set.project(v / span.weights)
            else:
                v[:] = on_path(v, span.logs / self._mu[span.rows.start])
        s = self._mu * (y - self._unprojected)
        if self.steps >= self._reading:
            self._rebalance(Iterate(z, s, y))
        z, balancing = self._solve(DAMPING * z - form.costs, -form.offsets - s - self._mu * y)
        move = balancing - y
        self._unprojected = self._anderson.following(move * self._roots, self._unprojected + RELAXATION * move)
        for span in self._spans:
            balancing[span.rows] = y[span.rows]
        return Iterate(z, s, balancing)

    def _rebalance(self, iterate: Iterate) -> None:
        slacks, multipliers = iterate.s - self._anchor.s, iterate.y - self._anchor.y
        self._anchor, self._reading = iterate, self.steps + max(FIRST_READING, self.steps // 2)
        moves = [
            (norm(slacks[span.rows]), norm(multipliers[span.rows]) * self._mu[span.rows.start]) for span in self._spans
        ]
        changes = np.clip([s / y if s and y else 1.0 for s, y in moves], 1 / MU_CHANGES[1], MU_CHANGES[1]) ** 0.7
        if np.maximum(changes, 1 / changes).max() > MU_CHANGES[0]:
            for span, change in zip(self._spans, changes, strict=True):
                self._mu[span.rows] *= change
            self._factor(iterate)
