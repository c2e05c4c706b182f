"""Every claim rests on this file: it judges points and rays on the user's own, unsmoothed functions."""

from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array, compact
from cvxpy_rls.oracles.atoms.support import Support
from cvxpy_rls.oracles.program import Bounds, Program
from cvxpy_rls.oracles.scales.calibration import Calibration
from cvxpy_rls.oracles.tape import Affines, Node, Role, Sweep, advance
from cvxpy_rls.protocol import Check
from cvxpy_rls.sets.base import MultiplierCone

# A constraint's size is at least this share of its terms, so that the default tolerance stays above their rounding.
ROUNDING_SHARE = 1e-7

# A point is this far inside a domain, as a share of the argument's terms, so that CVXPY's rounding agrees that it is.
# A matrix goes further in, since its inverse magnifies that rounding.
DOMAIN_MARGIN = 1e-14
MATRIX_MARGIN = 1e-10
REPAIR_STEPS = 60

# Likewise for a domain on one variable, whose constants are taken to cancel by at most the second factor.
EDGE_MARGIN = 2e-15
MOST_CANCELLATION = 1e6

# A start this many units of length away is dropped unless it beats the origin; a violation this small is forgiven.
FAR_START = 1e3
NEARLY_FEASIBLE = 1e-3

# Along a ray, a slope below this share of a random direction's counts as zero; the objective's must be 1000 times it.
FLAT = 1e-9

# Far enough that any curvature that a double can hold beside a linear term has shown itself.
HORIZON = 1e40


def cone_of(node: Node) -> MultiplierCone:
    assert isinstance(node.rule, Support)
    assert isinstance(node.rule.dual_set, MultiplierCone)
    return node.rule.dual_set


def _clearance(edges: Array | float, scale: Array) -> Array:
    """How far a variable stays inside its domain. An edge may be what is left of larger constants, as in x - 1 + 0.99.

    The compiler has added those up, so they are taken to be of the variable's scale, or 1 if that is more. An edge at
    zero has no rounding, and a root is too steep there to give anything away.
    """
    sizes = np.abs(edges) + np.minimum(np.maximum(scale, 1.0), MOST_CANCELLATION * np.abs(edges))
    return np.where(np.isfinite(edges), EDGE_MARGIN * sizes + 1e-30 * scale, 0.0)


class Exact(NamedTuple):
    outputs: Array
    rows: dict[int, Array]  # the violation of each group of the constraints' nodes


class _Sizes:
    """A constraint's constant side, but at least 1, or at least its slope where the constraint is that small."""

    def __init__(self, side: Array, slope: Array, offset: Array | float) -> None:
        self._slope, self._offset = slope, offset
        self._natural = np.maximum(side, np.minimum(np.maximum(slope, offset), 1.0)) + 1e-300
        self._safe_reach = np.fmin.reduce((self._natural / ROUNDING_SHARE - offset) / slope, initial=np.inf)

    def at(self, reach: float) -> Array:
        """For a point this many units of length from the origin."""
        if reach <= self._safe_reach:
            return self._natural
        return np.maximum(self._natural, ROUNDING_SHARE * (self._offset + self._slope * reach))


class Auditor:
    def __init__(self, program: Program, calibration: Calibration) -> None:
        self._program, self._tape = program, program.tape
        self._scale, self._slopes = calibration.scales.variables, calibration.scales.slopes
        self._row_norms = calibration.row_norms
        self._offsets = {
            index: np.abs(node.grouped(node.layer.offset * np.ones(node.layer.size))).max(axis=0)
            for index, node in program.cones.items()
        }
        self._function_sizes = _Sizes(program.function_sides, self._slopes[1:], 0.0)
        self._row_sizes = {i: _Sizes(program.sides[i], self._row_norms[i], self._offsets[i]) for i in program.cones}
        # The rows that have an inside, less the constant ones and those that clipping settles.
        self.loose = {
            index: (~np.broadcast_to(node.lone, node.layer.size)[: node.groups] | (node.width > 1))
            & ((self._row_norms[index] > 0) | bool(node.layer.nonlinear))
            for index, node in program.cones.items()
            if cone_of(node).inward(node.width).any()
        }
        lower, upper = program.domain
        lower, upper = lower + _clearance(lower, self._scale), upper - _clearance(upper, self._scale)
        pinched = lower > upper
        self._domain = Bounds(*(compact(np.where(pinched, program.domain.lower, edges)) for edges in (lower, upper)))

    def sizes(self, x: Array) -> tuple[Array, dict[int, Array]]:
        """What violations are relative to, for f_1 to f_m and for each group of the constraints' nodes."""
        reach = self._reach(x)
        return self._function_sizes.at(reach), {index: sizes.at(reach) for index, sizes in self._row_sizes.items()}

    def _reach(self, x: Array) -> float:
        return float(np.linalg.norm(x / self._scale) / np.sqrt(len(x)))

    def evaluate(self, affines: Affines) -> tuple[Sweep, dict[int, Array]]:
        """The exact sweep, and the violation of each group of the constraints' nodes."""
        rows = {}

        def kernel(index: int, node: Node, u: Array) -> tuple[Array, Array]:
            value, gradient = node.rule.exact(u)
            if node.role is Role.ATOM:
                return value, gradient
            rows[index] = value
            return np.zeros(node.groups), gradient

        return self._tape.forward(affines, kernel), rows

    def measure(self, affines: Affines) -> Exact:
        sweep, rows = self.evaluate(affines)
        return Exact(sweep.outputs, rows)

    def check(self, x: Array, exact: Exact) -> Check:
        (outputs, rows), (function_sizes, row_sizes) = exact, self.sizes(x)
        functions = outputs[1:-1]
        relative = {index: values / row_sizes[index] for index, values in rows.items()}
        inequalities = [functions / function_sizes, *(relative[index][loose] for index, loose in self.loose.items())]
        violation = max(_worst([inequalities[0], *relative.values()]), 0.0)
        excess = max(_worst([functions, *rows.values()]), 0.0)
        return Check(x, _worst([outputs[:1]]), violation, excess, _worst(inequalities))

    def clip(self, x: Array) -> Array:
        return x.clip(*self._program.bounds).clip(*self._domain)

    def start(self, x: Array) -> Array:
        """Where to begin, given the variables' values. Those may be left over from quite another problem."""
        if not self._reach(x) <= FAR_START:
            given, origin = self.settle(x), self.settle(np.zeros_like(x))
            as_feasible = given.violation <= max(origin.violation, NEARLY_FEASIBLE)
            if not (as_feasible and (given.objective <= origin.objective or given.violation < origin.violation)):
                x = origin.x
        # Outside an atom's domain its extension is steep, and the exponential of that would overflow.
        fragile = any(node.rule.steep and node.layer.nonlinear for node in self._tape.nodes.values())
        return self.settle(x).x if fragile else self.clip(x)

    def settle(self, x: Array) -> Check:
        x = self.clip(x)
        affines = self._tape.affine(x)
        domains = {
            index: node
            for index, node in self._program.cones.items()
            if node.role is Role.DOMAIN and (node.width > 1 or node.lone is not True)
        }
        for _ in range(REPAIR_STEPS if domains else 0):
            step = self._repair_step(x, affines, domains)
            if step is None:
                break
            x = self.clip(x - step)
            affines = self._tape.affine(x)
        return self.check(x, self.measure(affines))

    def _repair_step(self, x: Array, affines: Affines, domains: dict[int, Node]) -> Array | None:
        """A Polyak step on the squared distance to the domains. It aims inside them, so few steps are needed."""
        sweep, rows = self.evaluate(affines)
        gradients = {index: np.nan_to_num(gradient, posinf=0, neginf=0) for index, gradient in sweep.gradients.items()}
        seed, distance, outside, reach = {}, 0.0, False, max(self._reach(x), 1e-3)
        for index, node in domains.items():
            cone, norms = cone_of(node), self._row_norms[index]
            margin = (DOMAIN_MARGIN if node.width == 1 else MATRIX_MARGIN) * (self._offsets[index] + norms * reach)
            movable = (norms > 0) & np.isfinite(rows[index]) & self.loose.get(index, True)
            outside |= bool(np.any(movable & (rows[index] > (-margin if index in self.loose else margin))))
            depth = 2 * margin + 0.5 * np.maximum(rows[index], 0.0)
            beyond = cone.project(np.where(movable, sweep.arguments[index] - depth * cone.inward(node.width), 0.0))
            gradients[index] = np.where(movable, beyond / np.square(norms), 0.0)
            distance += np.sum(gradients[index] * beyond)
            seed[index + 1] = np.ones(node.groups)
        if not outside:
            return None
        gradient = self._tape.reverse(gradients, [seed])[0].get(0, 0.0) * self._scale
        step = gradient * self._scale * (distance / np.sum(np.square(gradient)))
        return step if np.isfinite(step).all() else None

    def recedes(self, x: Array, direction: Array) -> bool:
        tape, random = self._tape, np.random.default_rng(0)
        direction = direction / np.abs(direction / self._scale).max()
        slopes = tape.linear(direction)
        probes = [tape.linear(self._scale * random.standard_normal(len(x))) for _ in range(2)]
        for slope, *noise in zip(slopes[:-1], *probes, strict=False):
            if slope is not None:
                slope[np.abs(slope) <= FLAT * np.abs(noise).max(axis=0)] = 0.0
        sweep, rows = self.evaluate(advance(tape.affine(x), slopes, HORIZON))
        rates = sweep.outputs[:-1] / HORIZON / self._slopes
        flat = all(np.all(values / HORIZON <= FLAT * self._row_norms[index]) for index, values in rows.items())
        return bool(rates[0] < -1e3 * FLAT and np.all(rates[1:] <= FLAT) and flat)


def _worst(arrays: list[Array]) -> float:
    """The largest entry, where NaN, which comes only from outside a domain, counts as infinite."""
    worst = np.concatenate(arrays).max(initial=-np.inf)
    return np.inf if np.isnan(worst) else float(worst)
