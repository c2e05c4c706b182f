"""The alternating direction method of multipliers (ADMM), as Douglas-Rachford splitting on the multipliers.

With a penalty μ for each block of rows and an unprojected vector v, a step is

    y = the projection of v onto the multipliers' sets,      s = μ (y - v),
    [P + δI   A'] [z]   [δ z - q      ]
    [A        -μ] [w] = [-b - s - μ y ],                     v += RELAXATION (w - y).

The matrix is factored only when μ changes. Anderson's mixing speeds the iteration on v.
"""

import numpy as np

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array, norm
from cvxpy_rls.conic_form import Block, Dialect, Iterate
from cvxpy_rls.engine.admm.anderson import Anderson
from cvxpy_rls.engine.conic_algorithm import ConicAlgorithm, State
from cvxpy_rls.linalg.kkt.system import System

# δ, which is also μ on equalities.
REGULARISATION = 1e-6

RELAXATION = 1.6

# Each block's μ follows the ratio in which its slacks and its multipliers have moved. That is read after this many
# steps, and then whenever their number has grown by half.
FIRST_READING = 5

# A reading counts up to the first of these factors, to this power, and changes μ if it is off by the second.
MOST_READING = 30.0
READING_POWER = 0.7
LEAST_CHANGE = 2.0


class ADMM(ConicAlgorithm):
    name = "admm"
    dialect = Dialect(has_kinks=True, has_smooth_terms=False)
    usual_steps = costs.ADMM_STEPS
    round_steps = 25
    aim = 0.5
    patience = 500

    def _analyse(self, memory: float, decompositions: float) -> tuple[System, float]:
        self._blocks = [block for block in self._form.blocks if not block.is_free]
        system = System(self._form, [], memory)
        linear_algebra = system.costs.solve + system.costs.factor / costs.ADMM_STEPS_PER_FACTOR
        projections = costs.ADMM_ROW * len(self._form.offsets) + costs.ADMM_BLOCK * max(len(self._blocks), 1)
        return system, linear_algebra + projections + decompositions

    def _first_iterate(self, earlier: State | None) -> Iterate:
        form = self._form
        zeros = np.zeros(len(form.offsets))
        first = earlier.iterate if earlier else Iterate(np.zeros(len(form.costs)), zeros, zeros)
        self._mu = np.where(form.softness > 0, 0.0, REGULARISATION)
        for block in self._blocks:
            slacks, multipliers = norm(first.s[block.rows]), norm(first.y[block.rows])
            self._mu[block.rows] = slacks / multipliers if slacks and multipliers else 1 / np.mean(block.weights)
        self._last_read, self._next_reading = first, self._steps + FIRST_READING
        self._anderson = Anderson(len(zeros))
        self._factor(first)
        return first

    def _factor(self, iterate: Iterate) -> None:
        self._solve = self._system.factor(REGULARISATION, self._mu + self._form.softness, [])
        self._root_mu = np.sqrt(self._mu)
        self._v = iterate.y - iterate.s / np.where(self._mu > 0, self._mu, 1.0)
        self._anderson.forget()

    def _next_iterate(self, state: State) -> Iterate:
        form, z = self._form, state.iterate.z
        y = self._v.copy()
        for block in self._blocks:
            block.of(y)[:] = self._projected(block, block.of(y))
        s = self._mu * (y - self._v)
        if self._steps >= self._next_reading:
            self._rebalance(Iterate(z, s, y))

        z, w, _ = self._solve(REGULARISATION * z - form.costs, -form.offsets - s - self._mu * y)
        move = w - y
        self._v = self._anderson.following(move * self._root_mu, self._v + RELAXATION * move)
        for block in self._blocks:
            w[block.rows] = y[block.rows]
        return Iterate(z, s, w)

    def _projected(self, block: Block, v: Array) -> Array:
        if block.logs is not None:
            return block.log_cone.barrier_prox(v, block.logs / self._mu[block.rows.start])
        return block.weights * block.dual_set.project(v / block.weights)

    def _rebalance(self, iterate: Iterate) -> None:
        ds, dy = iterate.s - self._last_read.s, iterate.y - self._last_read.y
        self._last_read = iterate
        self._next_reading = self._steps + max(FIRST_READING, self._steps // 2)
        readings = np.ones(len(self._blocks))
        for number, block in enumerate(self._blocks):
            slacks, multipliers = norm(ds[block.rows]), norm(dy[block.rows]) * self._mu[block.rows.start]
            if slacks and multipliers:
                readings[number] = slacks / multipliers
        changes = readings.clip(1 / MOST_READING, MOST_READING) ** READING_POWER
        if np.maximum(changes, 1 / changes).max(initial=1.0) > LEAST_CHANGE:
            for block, change in zip(self._blocks, changes, strict=True):
                self._mu[block.rows] *= change
            self._factor(iterate)
