"""The best ε-feasible point of Algorithm 2, and the best bound that the copies' multipliers have given."""

import math
from functools import partial

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.batched import ExactFunctions, RegionDuals
from cvxpy_rls.engine.claims import termination
from cvxpy_rls.engine.claims.entries import imbalance
from cvxpy_rls.engine.claims.termination import NO_BOUND, Answer, Bound
from cvxpy_rls.engine.paper.copies import Evidence
from cvxpy_rls.engine.paper.ladder import Iterate
from cvxpy_rls.engine.paper.start import StartSearch
from cvxpy_rls.engine.settings import Settings
from cvxpy_rls.protocol import Check

# With less weight on the objective, the multipliers say nothing about f*.
LEAST_WEIGHT = 1e-4

# A point that is made feasible goes this much further towards the start than convexity asks, to outweigh rounding.
EXTRA_PULL = 1e-11


class Incumbent:
    def __init__(self, judge: ExactFunctions, settings: Settings, tolerance: float) -> None:
        self._judge, self._settings, self.tolerance = judge, settings, tolerance
        self._rank = (math.inf, math.inf)
        self._check: Check | None = None
        self._bound, self._error = NO_BOUND, math.inf
        self._duals: RegionDuals | None = None
        self._optimal: Answer | None = None
        self.improvements = 0  # of the point or of the bound
        self.ceiling = math.inf  # the least objective of a point that is feasible with no tolerance

    def begin(self, search: StartSearch, equalities: bool) -> None:
        self.tolerance *= search.balance()
        self.iterate = self._anchor = search.found
        self._slack, self._equalities = search.slack, equalities
        for x, objective, infeasibility in (search.found, search.given):
            self.offer(x[None], np.array([objective]), np.array([infeasibility]))

    @property
    def is_optimal(self) -> bool:
        return self._optimal is not None

    def is_exact(self, check: Check) -> bool:
        return check.margin <= 0 and check.violation <= self._settings.eps

    def _pull(self, infeasibilities: Array) -> Array:
        """The share of the way to the strictly feasible start after which convexity makes the inequalities hold."""
        excess = np.maximum(infeasibilities, 0.0)
        if not self._slack:
            return np.zeros(excess.shape)
        needed = self._settings.feasible | ((excess > self.tolerance) & (not self._equalities))
        return needed * (excess / (excess + self._slack) + EXTRA_PULL)

    def offer(self, points: Array, objectives: Array, infeasibilities: Array) -> None:
        """Keep the ε-feasible point of least objective or, until there is one, the point nearest to feasible.

        A point that is further out competes with what its objective can be at most, once it is pulled back in.
        """
        allowed = 0.0 if self._settings.feasible and not self._slack else self.tolerance
        pulls = self._pull(infeasibilities)
        costs = objectives + pulls * (self._anchor.objective - objectives)
        exact = (infeasibilities <= 0) | ((pulls > 0) & (not self._equalities))
        self.ceiling = float(costs.min(where=exact & (costs < np.inf), initial=self.ceiling))
        excess = np.where(costs < np.inf, np.where(exact | (infeasibilities <= allowed), 0.0, infeasibilities), np.inf)
        best = np.lexsort((costs, excess))[0]
        if (excess[best], costs[best]) < self._rank:
            self._rank, self._check = (excess[best], costs[best]), None
            self.improvements += 1
            self.iterate = Iterate(points[best].copy(), float(objectives[best]), float(infeasibilities[best]))

    def weigh(self, evidence: Evidence, points: Array) -> None:
        """Keep the multipliers that come nearest to proving their own point optimal, and test them if they might."""
        scales, x, values = self._judge.scales, points[evidence.copies], evidence.values
        weight = np.maximum(evidence.weights[:, :1], LEAST_WEIGHT)
        duals, residuals = evidence.weights[:, 1:] / weight, evidence.residuals / weight
        floors = evidence.floors / weight[:, 0]
        # Nothing here knows the curvature, so each variable may still be as far from the solution as it is large.
        uncertainties = np.einsum("ij,ij->i", np.abs(residuals), np.abs(x) + scales.variables)
        priced_violations = np.einsum("ij,ij->i", duals, np.maximum(values[:, 1:], 0.0))
        size = termination.objective_size(self.iterate.objective, scales)
        infeasibilities = values[:, 1:].max(axis=1, initial=0.0)
        errors = np.maximum(np.abs(values[:, 0] - floors) + uncertainties, priced_violations) / size
        errors = np.maximum(errors, self._settings.eps * infeasibilities / self.tolerance)
        best = int(np.where(evidence.weights[:, 0] >= LEAST_WEIGHT, errors, np.inf).argmin())
        if evidence.weights[best, 0] < LEAST_WEIGHT or not errors[best] < max(self._error, self._settings.eps):
            return
        stationarity = termination.stationarity(residuals[best], values[best, 0], evidence.gradients[best], scales)
        # Where an entry cancels, the constraints' terms are of the size of the objective's.
        terms = partial(np.abs, evidence.gradients[best])
        if errors[best] <= termination.INACCURATE_WITHIN * self._settings.eps:
            by_entry = imbalance(residuals[best], terms, scales, size, self._settings.eps)
            stationarity = max(stationarity, by_entry.stationarity)
        self.improvements += errors[best] < self._error
        self._error = errors[best]
        self._bound = Bound(
            float(floors[best]), float(uncertainties[best]), float(priced_violations[best]), stationarity
        )
        self._duals = RegionDuals(x[best], duals[best], evidence.normals[best] / weight[best])
        if self._error <= self._settings.eps:
            self._claim(self._answer(self._settle(x[best], infeasibilities[best])))

    def _settle(self, x: Array, infeasibility: float) -> Check:
        return self._judge.settle(x + self._pull(np.array(infeasibility)) * (self._anchor.x - x))

    def _answer(self, check: Check) -> Answer:
        size = termination.objective_size(check.objective, self._judge.scales)
        if self._judge.constant_objective:
            return Answer(check, Bound(check.objective, 0.0, 0.0, 0.0), size)
        return Answer(check, self._bound, size, self._duals)

    def _claim(self, answer: Answer) -> None:
        exactly = self._settings.feasible and self._slack > 0
        if answer.error <= self._settings.eps and (not exactly or self.is_exact(answer.check)):
            self._optimal = answer

    def judge(self, x: Array) -> Answer:
        return self._answer(self._judge.settle(x))

    def answer(self) -> Answer:
        if self._optimal is None and self._check is None:
            self._check = self._settle(self.iterate.x, self.iterate.infeasibility)
            if self._judge.constant_objective:
                self._claim(self._answer(self._check))
        if self._optimal is not None:
            return self._optimal
        assert self._check is not None
        return self._answer(self._check)
