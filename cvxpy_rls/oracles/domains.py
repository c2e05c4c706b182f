"""Moves a point into its bounds and into the atoms' domains, where the exact functions have values."""

import numpy as np

from cvxpy_rls.arrays import Array, compact, distance_in
from cvxpy_rls.oracles.program import Bounds, Program, cone_of
from cvxpy_rls.oracles.scales.calibration import Calibration
from cvxpy_rls.oracles.tape import Affines, Node, Role, Sweep

# A point is this far inside a domain, as a share of the argument's terms, so that CVXPY's rounding agrees that it is.
# A matrix goes further in, since its inverse magnifies that rounding.
DOMAIN_MARGIN = 1e-14
MATRIX_MARGIN = 1e-10
REPAIR_STEPS = 60

# A point that is inside, and lacks only its margin, is kept once so many steps have not bettered it.
FRUITLESS_STEPS = 4

# In a thin domain the steps overshoot ever further. They stop once the squared distance has grown by this factor.
RUNAWAY = 1e6

# Likewise for a domain on one variable, whose constants are taken to cancel by at most the second factor.
EDGE_MARGIN = 2e-15
MOST_CANCELLATION = 1e6


def _clearance(edges: Array | float, scale: Array) -> Array:
    """How far a variable stays inside its domain. An edge may be what is left of larger constants, as in x - 1 + 0.99.

    The compiler has added those up, so they are taken to be of the variable's scale, or 1 if that is more. An edge at
    zero has no rounding, and a root is too steep there to give anything away.
    """
    sizes = np.abs(edges) + np.minimum(np.maximum(scale, 1.0), MOST_CANCELLATION * np.abs(edges))
    return np.where(np.isfinite(edges), EDGE_MARGIN * sizes + 1e-30 * scale, 0.0)


class Domains:
    def __init__(
        self, program: Program, calibration: Calibration, offsets: dict[int, Array], loose: dict[int, Array]
    ) -> None:
        """By node: the size of each group's constants, and whether it has an inside that clipping does not settle."""
        self._program, self._tape, self._offsets, self._loose = program, program.tape, offsets, loose
        self._scale, self._row_norms = calibration.scales.variables, calibration.row_norms
        lower, upper = program.domain
        self._domain = program.domain
        if not any(node.role is Role.DOMAIN for node in program.cones.values()):
            return
        lower, upper = lower + _clearance(lower, self._scale), upper - _clearance(upper, self._scale)
        pinched = lower > upper
        self._domain = Bounds(*(compact(np.where(pinched, program.domain.lower, edges)) for edges in (lower, upper)))

    def clip(self, x: Array) -> Array:
        return x.clip(*self._program.bounds).clip(*self._domain)

    def surely_hold(self, x: Array) -> bool:
        """Whether `enter` would leave x as it is, where that can be told without evaluating it."""
        has_domains = any(node.role is Role.DOMAIN for node in self._program.cones.values())
        return not has_domains and np.array_equal(x, self.clip(x))

    def enter(self, x: Array) -> tuple[Array, Affines]:
        """A point near x that is inside, as far as a few steps can get, and its affine parts."""
        x = self.clip(x)
        affines = self._tape.affine(x)
        domains = {
            index: node
            for index, node in self._program.cones.items()
            if node.role is Role.DOMAIN and (node.width > 1 or node.lone is not True)
        }
        best, least = (x, affines), (True, np.inf)
        best_count = 0
        for count in range(REPAIR_STEPS if domains else 0):
            sweep, rows = self._program.evaluate(affines)
            step, distance = self._repair_step(x, sweep, rows, domains)
            # A point that is inside but short of its margin is better than any that is outside.
            rank = not all((rows[index] <= 0).all() for index in domains), distance
            if rank < least or (step is None and rank[0] <= least[0]):
                best, least, best_count = (x, affines), rank, count
            will_do = not least[0] and count - best_count >= FRUITLESS_STEPS
            if step is None or will_do or distance > RUNAWAY * least[1]:
                break
            x = self.clip(x - step)
            affines = self._tape.affine(x)
        return best

    def _repair_step(
        self, x: Array, sweep: Sweep, rows: dict[int, Array], domains: dict[int, Node]
    ) -> tuple[Array | None, float]:
        """A Polyak step on the squared distance to the domains, and that. It aims inside them, so few are needed."""
        gradients = {index: np.nan_to_num(gradient, posinf=0, neginf=0) for index, gradient in sweep.gradients.items()}
        seed, distance, outside, reach = {}, 0.0, False, max(distance_in(x, self._scale), 1e-3)
        for index, node in domains.items():
            cone, norms = cone_of(node), self._row_norms[index]
            margin = (DOMAIN_MARGIN if node.width == 1 else MATRIX_MARGIN) * (self._offsets[index] + norms * reach)
            movable = (norms > 0) & np.isfinite(rows[index]) & self._loose.get(index, True)
            outside |= bool(np.any(movable & (rows[index] > (-margin if index in self._loose else margin))))
            depth = 2 * margin + 0.5 * np.maximum(rows[index], 0.0)
            beyond = cone.project(np.where(movable, sweep.arguments[index] - depth * cone.inward(node.width), 0.0))
            gradients[index] = np.where(movable, beyond / np.square(norms), 0.0)
            distance += np.sum(gradients[index] * beyond)
            seed[index + 1] = np.ones(node.groups)
        if not outside:
            return None, distance
        gradient = self._tape.reverse(gradients, [seed])[0].get(0, 0.0) * self._scale
        step = gradient * self._scale * (distance / np.sum(np.square(gradient)))
        return step if np.isfinite(step).all() else None, distance
