"""The derivative of a solution and its adjoint.

Changes of the constants shift the atoms' arguments and put a force on x, and the Newton system turns those into a move
of x. The system is symmetric, so the adjoint is one solve too, with the gradient in x as its force.
"""

from collections.abc import Iterator, Sequence
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array, Matrix, random_numbers
from cvxpy_rls.derivatives.augmented import WEAK, is_idle
from cvxpy_rls.derivatives.kkt_point import KktPoint
from cvxpy_rls.derivatives.network import PERTURBATIONS, VARIABLES, ByStage, Vectors
from cvxpy_rls.derivatives.newton_system import Step
from cvxpy_rls.derivatives.polish import polish
from cvxpy_rls.derivatives.steep_atoms import is_steep
from cvxpy_rls.derivatives.units import extension

# Of a derivative's system, as a share of its right-hand side. A forward one's is mostly that of its stiffest rows. A
# probe only has to show what is wrong.
TOLERANCE = 1e-7
FORWARD_TOLERANCE = 1e-9
PROBE_TOLERANCE = 1e-6

# A system is inconsistent if its least residual is above the first, and unsolved if it stops above the second.
DOUBTFUL = 1e-6
UNSOLVED = 1e-4

# A point with a larger residual is not polished.
ROUGH_POINT = 1e-8

# A slope has a corner if its second difference is this share of the step. A smooth one's is about the step itself.
CORNER = 1e-3


class Cause(Enum):
    NOT_UNIQUE = auto()
    DEPENDENT_ROWS = auto()  # the change asks contradictory things of them
    CORNER = auto()  # the active set changes at this very point
    FLAT = auto()
    ROUGH_POINT = auto()
    UNSOLVED = auto()


class Doubt(NamedTuple):
    cause: Cause
    detail: str = ""


class Sensitivity:
    """Each method adds to `doubts` what is wrong with its answer."""

    def __init__(self, start: KktPoint) -> None:
        network = start.network
        self._system, self._is_flat = polish(start)
        self.point = point = self._system.point
        self.loose = self._system.null_space.loose
        self._operands = network.operands.linear(point.values) + network.operands.offset
        self._weights = point.adjoints[PERTURBATIONS]

    @property
    def is_smooth(self) -> bool:
        """Whether the solution is plainly differentiable in every direction, given that it is unique."""
        if self._system.has_active_rows:
            return False
        point = self.point
        moves = {stage: np.broadcast_to(point.units.arguments[stage], u.shape) for stage, u in point.arguments.items()}
        return not any(self._corners(moves, {}))

    @property
    def keeps_domains(self) -> bool:
        """Whether the point is polished, with every steep atom's argument positive but for its parabola's dip."""
        point = self.point
        steep = (stage for stage in point.arguments if is_steep(stage.rule, stage.width))
        inside = all((point.arguments[stage] > -DOUBTFUL * point.units.arguments[stage]).all() for stage in steep)
        return inside and point.residual <= ROUGH_POINT

    @cached_property
    def yields_to_a_force(self) -> bool:
        """Whether the solution is not unique in a way that `loose` cannot show, since the factor leaves terms out."""
        if self._system.null_space.is_exact:
            return False
        force = self.point.units.forces * random_numbers().standard_normal(len(self.point.x))
        step = self._system.solve(force, {}, TOLERANCE)
        return step.is_least and step.residual > DOUBTFUL

    def forward(self, deltas: Sequence[Matrix | None], doubts: list[Doubt], is_probe: bool) -> Array:
        """The move of x, given the change of each perturbation's constant."""
        point = self.point
        network = point.network
        values = np.zeros(network.perturbed_entries)
        slopes = np.zeros(len(self._operands))
        for (form, outputs, operand), delta in zip(network.perturbations, deltas, strict=True):
            if delta is not None:
                values[outputs] = form.value(delta, self._operands[operand])
                slopes[operand] = form.slope(delta, self._operands[operand], self._weights[outputs])
        seed: Vectors = {}
        network.operands.scatter(slopes, seed)
        shifts = point.push({PERTURBATIONS: values})[0]
        tolerance = PROBE_TOLERANCE if is_probe else FORWARD_TOLERANCE
        step = self._system.solve(point.pull({}, seed)[VARIABLES], shifts, tolerance, is_checked=not is_probe)
        doubts += self._doubts(step, Cause.DEPENDENT_ROWS)
        moves = {stage: move + shifts[stage] for stage, move in step.du.items()}
        doubts += [Doubt(Cause.CORNER, name) for name in self._corners(moves, step.dy)]
        return step.dx

    def backward(self, gradient: Array, doubts: list[Doubt]) -> Iterator[Matrix]:
        """The gradient in each perturbation's constant, given that in x."""
        point = self.point
        network = point.network
        step = self._system.solve(gradient, {}, TOLERANCE, is_checked=True)
        doubts += self._doubts(step, Cause.NOT_UNIQUE)
        weights = point.pull(step.forces, {PERTURBATIONS: np.zeros(network.perturbed_entries)})[PERTURBATIONS]
        operands = network.operands.linear(step.blocks)
        for form, outputs, operand in network.perturbations:
            yield form.gradient(self._operands[operand], operands[operand], self._weights[outputs], weights[outputs])

    def _doubts(self, step: Step, if_inconsistent: Cause) -> Iterator[Doubt]:
        if self._is_flat:
            yield Doubt(Cause.FLAT)
        if not self.point.residual <= ROUGH_POINT:
            yield Doubt(Cause.ROUGH_POINT, f"{self.point.residual:.0e}")
        if step.is_least and step.residual > DOUBTFUL:
            yield Doubt(if_inconsistent)
        if not step.is_least and not step.residual <= UNSOLVED:
            yield Doubt(Cause.UNSOLVED, f"{step.residual:.0e}")

    def _corners(self, du: ByStage, dy: ByStage) -> Iterator[str]:
        """The atoms and constraints whose slopes do not follow this move and its opposite alike."""
        point = self.point
        units = point.units
        moves = {}
        for stage, move in du.items():
            if stage.has_multipliers:
                moves[stage] = (dy.get(stage, 0.0) + move / point.mu[stage]) / units.multipliers[stage]
            else:
                moves[stage] = move / units.arguments[stage]
        largest = max((np.abs(move).max() for move in moves.values()), default=0.0)
        length = 10 * WEAK
        for stage, move in moves.items() if largest > 0 else ():
            u = point.arguments[stage]
            move = move * (length / largest)
            if stage.has_multipliers:
                size = units.multipliers[stage]
                centre, mu = point.centres[stage], point.mu[stage]
                sides = [stage.rule.smoothed(u, centre + sign * size * move, mu)[1] for sign in (-1.0, 1.0)]
                counts = ~is_idle(point, stage)
            elif not stage.rule.is_singular:
                size = units.arguments[stage]
                sides = [
                    stage.rule.smoothed(u + sign * size * move, 0.0, extension(stage, size))[1] for sign in (-1, 1)
                ]
                size = np.maximum(np.abs(sides[1] - sides[0]).max() / length, np.abs(point.slopes[stage]).max())
                counts = point.weights(stage) > 0
            else:
                continue
            bend = np.abs(sides[0] + sides[1] - 2 * point.slopes[stage]).max(axis=0)
            if len(groups := np.flatnonzero((bend > CORNER * length * size) & counts)):
                yield stage.name_of(groups[0])
