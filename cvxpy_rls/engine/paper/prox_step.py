"""The prox-linear subproblem, min over x in X of max(v + J (x - y)) + |x - y|² / 2η, for many copies at once.

Its dual has weights λ on the simplex, with x(λ) = Proj(y - η J'λ). Where X is the whole space the dual is one QP with
the matrix η J J'. Otherwise it is solved by a few such QPs, each with the projection's derivative between J and J'.
"""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.engine.simplex_qp import SimplexQP
from cvxpy_rls.sets.region import Region

MOST_QPS = 40

# The subproblem counts as solved at a duality gap of this share of its proximal term, or at rounding.
GAP_SHARE = 1e-6
LEAST_GAP = 4e-16

# The share of η J J' that is added to a QP whose answer did not raise the dual. A share of one always raises it.
FIRST_DAMPING = 1e-4
LEAST_DAMPING = 1e-11  # at a vertex of X the derivative is zero, but for rounding of either sign

# Keeps the optimality conditions solvable when two gradients coincide.
RIDGE = 1e-13


class ProxStep:
    def __init__(self, region: Region, functions: int) -> None:
        self._region, self._qp = region, SimplexQP(functions)

    def solve(self, y: Array, values: Array, jacobians: Array, steps: Array, weights: Array) -> tuple[Array, Array]:
        """The minimisers and their weights, from a guess of the weights."""

        def at(rows: Array, trial: Array) -> tuple[Array, Array, Array, Array]:
            """The point before and after its projection, the linearisations there, and the proximal term."""
            free = y[rows] - steps[rows, None] * (trial[:, None] @ jacobians[rows])[:, 0]
            x = self._region.project(free)
            move = x - y[rows]
            linear = values[rows] + (jacobians[rows] @ move[..., None])[..., 0]
            return free.copy(), x, linear, np.einsum("ij,ij->i", move, move) / (2 * steps[rows])

        rows, weights = np.arange(len(y)), weights.copy()
        state = free, x, linear, proximal = at(rows, weights)
        damping = np.full(len(y), LEAST_DAMPING)
        squares = np.einsum("kij,kij->ki", jacobians, jacobians).max(axis=1)
        noise = LEAST_GAP * (np.abs(values.max(axis=1)) + steps * squares + np.sqrt(squares * np.square(y).sum(axis=1)))
        for _ in range(MOST_QPS):
            dual = np.einsum("ij,ij->i", weights, linear)
            rows = np.flatnonzero((linear.max(axis=1) - dual > GAP_SHARE * proximal + noise) & (damping < 100))
            if not len(rows):
                break
            chosen = jacobians[rows]
            bent = self._region.tangents(free[rows], chosen) + damping[rows, None, None] * chosen
            quadratics = steps[rows, None, None] * (bent @ chosen.transpose(0, 2, 1))
            trial = self._minimise(0.5 * (quadratics + quadratics.transpose(0, 2, 1)), -linear[rows], weights[rows])
            found = at(rows, trial)
            rise = np.einsum("ij,ij->i", trial, found[2]) + found[3] - (dual + proximal)[rows]
            better = (rise >= -noise[rows]) & (trial != weights[rows]).any(axis=1)
            for kept, new in zip((*state, weights), (*found, trial), strict=True):
                kept[rows[better]] = new[better]
            damping[rows[better]] = np.maximum(damping[rows[better]] / 10, LEAST_DAMPING)
            damping[rows[~better]] = np.maximum(damping[rows[~better]] * 100, FIRST_DAMPING)
        return x, weights

    def _minimise(self, quadratics: Array, gradients: Array, starts: Array) -> Array:
        """The QPs, given their gradients at the starts.

        Most keep their positive weights from one step to the next, which one batched linear solve confirms. OSQP gets
        the others.
        """
        count, size = starts.shape
        unit = np.maximum(np.einsum("kii->ki", quadratics).max(axis=1), 1e-300)[:, None]
        positive = starts > 0
        system = np.zeros((count, size + 1, size + 1))
        system[:, :-1, :-1] = quadratics / unit[..., None] * (positive[:, None] & positive[..., None])
        system[:, np.arange(size), np.arange(size)] += np.where(positive, RIDGE, 1.0)
        system[:, -1, :-1] = system[:, :-1, -1] = positive
        centred = (gradients - np.einsum("ij,ij->i", gradients, starts)[:, None]) / unit
        right = np.column_stack([np.where(positive, -centred, 0.0), np.zeros(count)])
        solution = np.linalg.solve(system, right[..., None])
        prices = centred + (quadratics @ solution[:, :-1])[..., 0] / unit + solution[:, -1]
        weights = starts + solution[:, :-1, 0]
        for k in np.flatnonzero(~(np.where(positive, weights, prices) >= 0).all(axis=1)):
            weights[k] = self._qp.solve(quadratics[k], gradients[k], starts[k])
        return weights / weights.sum(axis=1, keepdims=True)
