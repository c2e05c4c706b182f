"""The accelerated prox-linear method of Section 4.2, Algorithms 3 and 4, for all the copies at once."""

from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.batched import Batched
from cvxpy_rls.engine.paper.copies import Copies, Evidence
from cvxpy_rls.engine.paper.ladder import Ladder
from cvxpy_rls.engine.paper.prox_step import ProxStep

# A line search may exceed its model by this share of the values, or rounding alone would shrink the step to nothing.
MODEL_SLACK = 2e-15

# A search that has failed this often goes on in the next round, so that the limits are looked at in between.
MOST_TRIALS = 25


class StepRule(NamedTuple):
    longest: float  # η_ini
    decrease: float  # β_dec
    increase: float  # β_inc
    first: float | None = None  # if given, a copy begins with this step, and after a restart with its last one


class ProxLinear(Copies):
    def __init__(self, problem: Batched, ladder: Ladder, rule: StepRule) -> None:
        super().__init__(problem, ladder)
        count, functions = len(ladder.levels), len(problem.equalities)
        self._rule, self._subproblem = rule, ProxStep(problem.region, functions)
        self._leads = np.empty(self.points.shape)  # z
        self._shares = np.ones(count)  # a
        self._steps = np.full(count, rule.first or rule.longest)  # η
        self._trials = self._steps.copy()  # the η to try next
        self._weights = np.zeros((count, functions))
        self._weights[:, 0] = 1.0

    @staticmethod
    def entries(problem: Batched) -> int:
        functions = len(problem.equalities)
        return (12 + 5 * functions) * len(problem.region.lower) + 5 * functions**2

    def _begin(self, copies: slice) -> None:
        self._leads[copies], self._shares[copies] = self.points[copies], 1.0
        if self._rule.first is None:
            self._steps[copies] = self._trials[copies] = self._rule.longest

    def _advance(self) -> Evidence | None:
        searching, found = np.flatnonzero(~self.resting[: self.ladder.awake]), []
        for _ in range(MOST_TRIALS):
            if not len(searching):
                break
            if (evidence := self._try(searching)) is not None:
                found.append(evidence)
                searching = np.setdiff1d(searching, evidence.copies, assume_unique=True)
            self._trials[searching] *= self._rule.decrease
        return Evidence(*map(np.concatenate, zip(*found, strict=True))) if found else None

    def _try(self, copies: Array) -> Evidence | None:
        """One turn of Algorithm 3's loop. The copies that pass its test take their step."""
        steps, x = self._trials[copies], self.points[copies]
        ratio = np.square(self._shares[copies]) * steps / self._steps[copies]
        shares = 2 * ratio / (ratio + np.sqrt(ratio * (ratio + 4)))  # the root of a² = ratio (1 - a)
        y = x + shares[:, None] * (self._leads[copies] - x)
        values, jacobians = self._linearise(y)
        inside = np.isfinite(values.sum(axis=1) + jacobians.sum(axis=(1, 2)))
        if not inside.all():
            copies, steps, x, shares, y, values, jacobians = (
                part[inside] for part in (copies, steps, x, shares, y, values, jacobians)
            )
            if not len(copies):
                return None
        shifts = np.zeros(values.shape)
        shifts[:, 0] = self.ladder.levels[copies]
        new, weights = self._subproblem.solve(y, values - shifts, jacobians, steps, self._weights[copies])
        self._weights[copies] = weights
        move, reached = new - y, self.problem.values(new)
        linear = values + (jacobians @ move[..., None])[..., 0]
        model = (linear - shifts).max(axis=1) + np.einsum("ij,ij->i", move, move) / (2 * steps)
        slack = MODEL_SLACK * (np.abs(values) + (np.abs(jacobians) @ np.abs(y)[..., None])[..., 0])
        passed = (reached - shifts - slack).max(axis=1) <= model
        if not passed.any():
            return None
        done = copies[passed]
        self._leads[done] = (x + (new - x) / shares[:, None])[passed]
        self.points[done], self._shares[done], self._steps[done] = new[passed], shares[passed], steps[passed]
        self._trials[done] = np.minimum(self._rule.increase * steps[passed], self._rule.longest)
        self.objectives[done] = reached[passed, 0]
        self.infeasibilities[done] = reached[passed, 1:].max(axis=1, initial=-np.inf)
        # The normal is what the projection took off; found from the move, it would drown in rounding at a short step.
        gradients = (weights[:, None] @ jacobians)[:, 0]
        free = y - steps[:, None] * gradients
        normals = (free - self.problem.region.project(free)) / steps[:, None]
        floors = np.einsum("ij,ij->i", weights, linear)
        evidence = Evidence(copies, weights, floors, gradients + normals, normals, reached, jacobians[:, 0])
        return Evidence(*(part[passed] for part in evidence))

    def _linearise(self, y: Array) -> tuple[Array, Array]:
        """After a restart, runs of copies stand at the same point."""
        distinct = np.append(True, (y[1:] != y[:-1]).any(axis=1))
        values, jacobians = self.problem.linearise(y[distinct])
        owners = distinct.cumsum() - 1
        return values[owners], jacobians[owners]
