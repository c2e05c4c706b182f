"""The test of a ray: the objective falls along it without end, and no constraint gets worse.

A slope counts as zero only within the rounding of its own terms. Two rows at an angle of 1e-9 do meet.
"""

import numpy as np

from cvxpy_rls.arrays import Array, inverse
from cvxpy_rls.oracles.cancelling import TRIES, cancelling_factors
from cvxpy_rls.oracles.program import Program, cone_of
from cvxpy_rls.oracles.tape import Affines, Role, advance
from cvxpy_rls.oracles.terms import slope_terms, value_terms
from cvxpy_rls.protocol import ROUNDING
from cvxpy_rls.sets.cones import Nonnegative

# Far enough that any curvature that a double can hold beside a linear term has shown itself.
HORIZON = 1e40

# A direction is worth sharpening if it would be a ray with slopes below this share of their terms taken as zero.
NEARLY_FLAT = 1e-6

# Entries below one of these shares of the largest may be what the variables that stay behind have moved.
STAYED_BEHIND = (1e-15, 1e-12, 1e-9, 1e-6)

# The objective must fall this many times faster than rounding could make it.
SURE_FALL = 10.0


def ray_near(program: Program, x: Array, direction: Array, scale: Array) -> Array | None:
    """A ray from x that is close to the direction, if there is one."""
    sizes = np.abs(direction / scale)
    direction, sizes = direction / sizes.max(), sizes / sizes.max()
    supports = {np.count_nonzero(sizes > share): sizes > share for share in STAYED_BEHIND}
    for is_moving in supports.values():
        ray = _Ray(program, x, direction * is_moving)
        for _ in range(TRIES if ray.recedes(NEARLY_FLAT) else 0):
            if ray.recedes(ROUNDING):
                return ray.direction
            ray = ray.sharpened()
    return None


class _Ray:
    def __init__(self, program: Program, x: Array, direction: Array) -> None:
        self._program, self._x, self.direction = program, x, direction
        tape = program.tape
        self._start, self._slopes = tape.affine(x), tape.linear(direction)
        self._terms = {
            index: slope_terms(tape, stage.layer, direction)
            for index, stage in enumerate(tape.stages)
            if self._slopes[index] is not None
        }

    def _is_flat(self, index: int, share: float) -> Array:
        return np.abs(self._slope(index)) <= share * self._terms[index]

    def _slope(self, index: int) -> Array:
        slope = self._slopes[index]
        assert slope is not None
        return slope

    def recedes(self, share: float) -> bool:
        """With slopes below this share of their terms taken as zero."""
        slopes: Affines = list(self._slopes)
        for index in self._terms:
            slopes[index] = np.where(self._is_flat(index, share), 0.0, self._slope(index))
        sweep, rows = self._program.evaluate(advance(self._start, slopes, HORIZON))
        if not sweep.outputs[0] < 0:
            return False
        outputs, groups = value_terms(self._program.tape, self._x + HORIZON * self.direction, sweep)
        near_sweep, near_rows = self._program.evaluate(self._start)
        if not sweep.outputs[0] < min(near_sweep.outputs[0], 0.0) - SURE_FALL * ROUNDING * outputs[0]:
            return False
        constraints = [(sweep.outputs[1:-1], near_sweep.outputs[1:-1], outputs[1:-1])]
        constraints += [(rows[index], near_rows[index], groups[index]) for index in rows]
        return all(_is_no_worse(far, near, share * terms) for far, near, terms in constraints)

    def sharpened(self) -> "_Ray":
        """With its nearly flat slopes cancelled. One that takes an inequality further inside may stay."""
        tape, weights = self._program.tape, {}
        for index, terms in self._terms.items():
            weights[index] = inverse(terms) * self._is_flat(index, NEARLY_FLAT)
            node = tape.nodes.get(index)
            if node is not None and node.role is not Role.ATOM and cone_of(node) == Nonnegative():
                weights[index] *= self._slope(index) >= -ROUNDING * terms
        ends = np.cumsum([len(each) for each in weights.values()])

        def forward(changes: Array) -> Array:
            slopes = tape.linear(changes * self.direction)
            return np.concatenate([[], *(each * slopes[index] for index, each in weights.items())])

        def adjoint(sums: Array) -> Array:
            parts = zip(weights.items(), np.split(sums, ends[:-1]), strict=True)
            return self.direction * tape.linear_adjoint({index: each * part for (index, each), part in parts})

        count = len(self.direction)
        factors = cancelling_factors(forward, adjoint, forward(np.ones(count)), count) if weights else 1.0
        return _Ray(self._program, self._x, self.direction * factors)


def _is_no_worse(far: Array, near: Array, rounding: Array) -> bool:
    """A convex function that rises at all does so in proportion to the distance, and so far beyond twice its start."""
    start = np.nan_to_num(np.maximum(near, 0.0), nan=0.0, posinf=0.0)
    return bool(np.all(far <= 2 * start + np.nan_to_num(rounding, nan=0.0, posinf=0.0)))
