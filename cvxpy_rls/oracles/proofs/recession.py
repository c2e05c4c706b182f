"""The test of a ray: the objective falls along it without end, and no constraint gets worse.

A slope counts as zero only within the rounding of its own terms. Two rows at an angle of 1e-9 do meet.
"""

from functools import cached_property

import numpy as np

from cvxpy_rls.arrays import Array, inverse
from cvxpy_rls.cones.nonnegative import Nonnegative
from cvxpy_rls.oracles.program import Program, cone_of
from cvxpy_rls.oracles.proofs.cancelling import TRIES, cancelling_changes, changed
from cvxpy_rls.oracles.proofs.tangents import Tangents, is_affine
from cvxpy_rls.oracles.tape import advance
from cvxpy_rls.oracles.terms import slope_terms, value_terms
from cvxpy_rls.protocol import ROUNDING, SURE

# Far enough that any curvature that a double can hold beside a linear term has shown itself.
HORIZON = 1e40

# A direction is worth sharpening if it would be a ray with slopes below one of these shares of their terms taken as
# zero. Under a square, an interior point's slopes fall only like the root of its distance.
NEARLY_FLAT = (1e-6, 1e-3)

# Entries below one of these shares of the largest may be what the variables that stay behind have moved. Under a
# paraboloid, they move like the root of the largest.
STAYED_BEHIND = (1e-15, 1e-12, 1e-9, 1e-6, 1e-3)

# On the second half of the way it must fall by this share of the first half's fall, unlike a root or a logarithm.
STEADY = 0.99


def ray_near(program: Program, x: Array, direction: Array, scale: Array) -> Array | None:
    """A ray from x that is close to the direction, if there is one."""
    sizes = np.abs(direction / scale)
    direction, sizes = direction / sizes.max(), sizes / sizes.max()
    supports = {np.count_nonzero(sizes > share): sizes > share for share in STAYED_BEHIND}
    for is_moving in supports.values():
        candidate = direction * is_moving
        for tries_left in reversed(range(TRIES + 1)):
            line = _Line(program, x, candidate)
            if _FarEnd(line, ROUNDING).recedes():
                return candidate
            ends = (_FarEnd(line, share) for share in NEARLY_FLAT if tries_left)
            if (nearly := next((end for end in ends if end.recedes()), None)) is None:
                break
            candidate = _sharpened(line, nearly, is_last=tries_left == 1)
    return None


class _Line:
    """The tape's affine parts along a direction: their start, their slopes, and by stage the slopes' terms."""

    def __init__(self, program: Program, x: Array, direction: Array) -> None:
        self.program, self.x, self.direction = program, x, direction
        tape = program.tape
        self.start, self.parts = tape.affine(x), tape.linear(direction)
        self.slopes = {index: part for index, part in enumerate(self.parts[:-1]) if part is not None}
        self.terms = {index: slope_terms(tape, tape.stages[index].layer, direction) for index in self.slopes}


class _FarEnd:
    """The line at the horizon, with slopes below a share of their terms taken as zero."""

    def __init__(self, line: _Line, share: float) -> None:
        self._line, self._share = line, share
        self.is_flat = {index: np.abs(slope) <= share * line.terms[index] for index, slope in line.slopes.items()}
        self._parts = list(line.parts)
        for index, slope in line.slopes.items():
            self._parts[index] = np.where(self.is_flat[index], 0.0, slope)
        self.sweep, self._rows = line.program.evaluate(advance(line.start, self._parts, HORIZON))
        self.tangents = Tangents(line.program, self.sweep)

    @cached_property
    def terms(self) -> tuple[float, Array]:
        """Of the objective's value there, and of each constraint's."""
        line = self._line
        outputs, nodes = value_terms(line.program.tape, line.x + HORIZON * line.direction, self.sweep)
        return outputs[0], np.nan_to_num(self.tangents.join(outputs, nodes), posinf=0.0)

    def recedes(self) -> bool:
        """A convex function that does not rise on the second half of the way has not risen before."""
        if not self.sweep.outputs[0] < 0:
            return False
        half, half_rows = self._line.program.evaluate(advance(self._line.start, self._parts, HORIZON / 2))
        fall = half.outputs[0] - self.sweep.outputs[0]
        rises = self.tangents.join(self.sweep.outputs, self._rows) - self.tangents.join(half.outputs, half_rows)
        if not fall > max(-STEADY * half.outputs[0], SURE * self.terms[0]):
            return False
        return bool(np.all(rises <= self._share * self.terms[1]))


def _sharpened(line: _Line, end: _FarEnd, is_last: bool) -> Array:
    """The direction with its nearly flat slopes cancelled.

    One that takes an inequality further inside may stay, but for the last try: the changes may keep tipping such rows.
    """
    program, tape, direction = line.program, line.program.tape, line.direction
    units = {index: inverse(terms) * end.is_flat[index] for index, terms in line.terms.items()}
    for index, node in program.cones.items():
        if is_affine(node) and cone_of(node) == Nonnegative() and index in units and not is_last:
            units[index] *= line.slopes[index] >= -ROUNDING * line.terms[index]
    # A cone, or a limit on atoms, is kept by a step of Newton's method on its tangent at the horizon.
    terms = end.terms[1] / HORIZON
    nodes = {index: np.full(node.groups, not is_affine(node)) for index, node in program.cones.items()}
    is_curved = end.tangents.join(np.ones(tape.outputs.size, dtype=bool), nodes)
    curved_units = inverse(terms) * (is_curved & (end.tangents.rates(line.parts) >= -ROUNDING * terms))
    ends = np.cumsum([len(each) for each in units.values()], dtype=np.intp)

    def forward(changes: Array) -> Array:
        parts = tape.linear(changes * direction)
        flat = [each * parts[index] for index, each in units.items()]
        return np.concatenate([*flat, curved_units * end.tangents.rates(parts)])

    def adjoint(sums: Array) -> Array:
        *flat, curved = np.split(sums, ends)
        layers = {index: units[index] * part for index, part in zip(units, flat, strict=True)}
        return direction * end.tangents.adjoints(curved_units * curved, layers, is_affine_only=True)[0]

    changes = cancelling_changes(forward, adjoint, forward(np.ones(len(direction))), len(direction))
    return changed(direction, changes)
