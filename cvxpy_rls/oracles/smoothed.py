"""A compiled model in all the roles of `protocol`, which says what each method promises."""

import copy
import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from cvxpy_rls.arrays import Array, norm
from cvxpy_rls.atoms.rule import Smoothing
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.conic_form import ConicForm, Dialect, Outline, Tangents
from cvxpy_rls.oracles.audit import Auditor, Exact
from cvxpy_rls.oracles.conic.from_tape import Tightening, obstacle, write_conic_form
from cvxpy_rls.oracles.conic.outline import outline
from cvxpy_rls.oracles.conic.thinning import split_rows, write_thin_form
from cvxpy_rls.oracles.curvature.hessian import Hessian
from cvxpy_rls.oracles.narrowing import narrow
from cvxpy_rls.oracles.newton.conditions import Estimate, TapeConditions, Unsuitable, is_curved, takes
from cvxpy_rls.oracles.pins import Holding, Pin, find_pins
from cvxpy_rls.oracles.program import Program, Written, cone_of
from cvxpy_rls.oracles.proofs.certificate import Combination, certificate_near
from cvxpy_rls.oracles.proofs.recession import ray_near
from cvxpy_rls.oracles.rows.blocked import blocked_sweep
from cvxpy_rls.oracles.rows.sampler import Anchor, Sampler, Thin, counts_to_keep, widened
from cvxpy_rls.oracles.rows.thin_tape import gradients_of
from cvxpy_rls.oracles.scales.calibration import Calibration, calibrate
from cvxpy_rls.oracles.scales.softening import after_atom, after_penalty, resumed, touched
from cvxpy_rls.oracles.tape import Adjoints, Node, Role, Tape
from cvxpy_rls.oracles.tape_surface import SmoothedPoint, TapeSurface
from cvxpy_rls.oracles.terms import gradient_terms
from cvxpy_rls.protocol import Check, Duals, Minorant, Pinned, Thinned
from cvxpy_rls.runtime.stopwatch import stage
from cvxpy_rls.sets.groups import dot

# Steps through points this many times further out have cost the affine parts three of their digits.
COME_BACK = 1e3

# A slope from an interior point counts as on a face of its set within this share of its size.
NEXT_TO_FACE = 1e-6


def _left(values: Any, places: Array | None) -> Any:
    return values if places is None or not np.ndim(values) else values[..., places]


class SmoothedOracle(TapeSurface):
    def __init__(
        self, program: Program, calibration: Calibration, written: Written | None = None, earlier: Auditor | None = None
    ) -> None:
        hessian = Hessian(program.tape, calibration.multipliers)
        super().__init__(program.tape, calibration.scales, dict(calibration.softenings), hessian)
        self.program, self.calibration, self._written = program, calibration, written
        self.constant_objective = program.constant_objective
        self.auditor = Auditor(program, calibration, earlier)
        self._margin: float | None = None
        self._part: Tape | None = None

    def resume(self, earlier: "SmoothedOracle") -> None:
        """Take over the multipliers and the smoothing of a problem with the same layout."""
        for index, state in self.softenings.items():
            self.softenings[index] = resumed(state, earlier.softenings[index])
        self._hessian.resume({index: state.centre for index, state in self.softenings.items()})

    @property
    def passes(self) -> int:
        self._count_part()
        return (self._tape.sweeps + (self._written.tape.sweeps if self._written else 0) + 1) // 2

    def _count_part(self) -> None:
        """Sweeps over a part count by its share of the data, rounded up."""
        if (tape := self._part) is not None:
            share = sum(matrix.work for matrix in tape.maps) / sum(matrix.work for matrix in self._tape.maps)
            self._tape.sweeps, tape.sweeps = self._tape.sweeps + math.ceil(share * tape.sweeps), 0

    def at(self, x: Array) -> SmoothedPoint:
        return self._point(x, self._tape.affine(x))

    def jacobian(self, point: SmoothedPoint) -> Array:
        """Affine parts are summed along the steps, so a point that has come back from afar is evaluated afresh."""
        if point.farthest > COME_BACK * max(norm(point.x / self.scales.variables), 1.0):
            fresh = self.at(point.x)
            point.affines, point.sweep, point.values = fresh.affines, fresh.sweep, fresh.values
            point.farthest, point.partial, point.exact = 0.0, (), None
        return super().jacobian(point)

    def _resmoothed(self, point: SmoothedPoint) -> SmoothedPoint:
        """The same point under the present smoothing, at the cost of no pass."""
        again = self._point(point.x, point.affines)
        again.farthest = point.farthest
        return again

    def minorant(self, point: SmoothedPoint, duals: Array) -> Minorant:
        sweep, weights = point.sweep, np.concatenate([[1.0], duals, [1.0]])
        values = sweep.outputs.copy()
        values[:-1] += self._function_shifts
        priced_violation = duals @ np.maximum(values[1:-1], 0.0)
        for index, lift in self._lifts(point):
            values += [adjoints[index + 1] @ lift if index + 1 in adjoints else 0.0 for adjoints in point.adjoints]
        slope = duals @ self.scales.slopes[1:]
        for index in self.program.cones:
            slope += np.abs(sweep.gradients[index]).sum(axis=0) @ self.calibration.row_norms[index]
            priced_violation += dot(sweep.gradients[index], sweep.arguments[index]).clip(min=0.0).sum()
        gradient = np.zeros(len(point.x))
        for weight, adjoints in zip(weights[1:], point.adjoints[1:], strict=True):
            gradient += weight * adjoints.get(0, 0.0)
        constraints = float(weights[1:] @ values[1:])
        value, size = constraints + self._mixing[0, 0] * values[0], slope * norm(point.x / self.scales.variables)
        return Minorant(value, constraints, gradient, float(priced_violation), float(size))

    def _lifts(self, point: SmoothedPoint) -> Iterator[tuple[int, Array]]:
        """By node, how far each tangent is above the smoothed value: the term that the smoothing subtracts."""
        for index, state in () if point.is_tangent else self.softenings.items():
            if (rule := self._tape.nodes[index].rule).smoothing is Smoothing.CENTRED:
                u, y = point.sweep.arguments[index], point.sweep.gradients[index]
                yield index, rule.smoothing_term(u, y, state.centre, state.mu)

    def check(self, point: SmoothedPoint) -> Check:
        return self.auditor.check(point.x, self._exact(point))

    def _exact(self, point: SmoothedPoint) -> Exact:
        if not (self.softenings or point.is_tangent):  # nothing is smoothed, and no constraint has a node
            return Exact(point.sweep.outputs, {})
        point.exact = point.exact or self.auditor.measure(point.affines)
        return point.exact

    def clip(self, x: Array) -> Array:
        return self.auditor.clip(x)

    def settle(self, x: Array) -> Check:
        check = self.auditor.settle(x)
        return self._written.confirm(check, self.scales.variables) if self._written else check

    def recedes(self, x: Array, direction: Array) -> bool:
        if (ray := ray_near(self.program, x, direction, self.scales.variables)) is None:
            return False
        return self._written is None or self._written.recedes(x, ray, self.scales.variables)

    def written_residual(self, check: Check, multipliers: Duals) -> float:
        return self._written.residual(check, multipliers, self.scales.variables) if self._written else 0.0

    def certificate(self, point: SmoothedPoint, duals: Array) -> Duals | None:
        if self._margin:  # tightened constraints are not the user's, and nothing is claimed about them
            return self.multipliers(point, duals)
        lifts = {index: lift for index, lift in self._lifts(point) if self._tape.nodes[index].role is Role.ATOM}
        combination = Combination.of(self.program, point.sweep, duals, lifts)
        found = certificate_near(combination, point.x, self.scales.variables, self._normals(point))
        if found is None or self._written is None:
            return found
        return found if self._written.excludes(point.x, found, self.scales.variables) else None

    def _normals(self, point: SmoothedPoint) -> dict[int, Array]:
        """A smoothed slope is a projection, which gives its normal. A tangent's is on the face that it is next to."""
        normals = {}
        for index, node in self._tape.nodes.items():
            if not isinstance(node.rule, Support):
                continue
            y = point.sweep.gradients[index]
            if not point.is_tangent:
                normals[index] = point.sweep.arguments[index] / self.softenings[index].mu
            elif node.role is Role.ATOM:
                normals[index] = NEXT_TO_FACE * (y - node.rule.dual_set.project(np.zeros(y.shape)))
            else:
                normals[index] = NEXT_TO_FACE * np.sqrt(dot(y, y)) * cone_of(node).inward(node.width)
        return normals

    def terms(self, point: SmoothedPoint, duals: Array) -> Array:
        return gradient_terms(self._tape, np.concatenate([[1.0], duals, [1.0]]), point.sweep.gradients)

    def recentre(self, point: SmoothedPoint, duals: Array, eps: float, allowance: float) -> SmoothedPoint:
        if not self.softenings:
            return point
        tape, sweep = self._tape, point.sweep
        function_sizes, row_sizes = self.auditor.sizes(point.x)
        importance = self._importance(point, duals, eps, allowance, function_sizes, row_sizes)
        for index, state in self.softenings.items():
            node, u, y = tape.nodes[index], sweep.arguments[index], sweep.gradients[index]
            if node.role is Role.ATOM:
                self.softenings[index] = after_atom(state, node, u, y, importance.get(index + 1))
            else:
                self.softenings[index] = after_penalty(state, y, eps * row_sizes[index], allowance)
        return self._resmoothed(point)

    def _importance(
        self,
        point: SmoothedPoint,
        duals: Array,
        eps: float,
        allowance: float,
        function_sizes: Array,
        row_sizes: dict[int, Array],
    ) -> Adjoints:
        """How many tolerances a unit of each atom's gap costs.

        A gap counts by its multiplier against the objective's tolerance. Inside a violated constraint it also counts in
        full against that constraint's, or a small multiplier would hide it.
        """
        if all(self._tape.nodes[index].role is not Role.ATOM for index in self.softenings):
            return {}
        outputs, rows = self._exact(point)
        gradients = dict(point.sweep.gradients)
        # A smoothed atom may lie on the flat side of a kink above it, where the exact one does not.
        if outer := [index for index, node in self._tape.nodes.items() if node.rule.kinked and node.layer.nonlinear]:
            exact = self.program.evaluate(point.affines)[0].gradients
            for index in outer:
                gradients[index] = np.where(gradients[index] == 0, exact[index], gradients[index])
        for index, values in rows.items():
            tolerance = eps * row_sizes[index]
            gradients[index] = gradients[index] / allowance + ~(values <= tolerance) / tolerance
        tolerance = eps * function_sizes
        functions = duals / allowance + ~(outputs[1:-1] <= tolerance) / tolerance
        seed = self._tape.seed(np.concatenate([[self._mixing[0, 0] / allowance], functions, [1.0]]))
        return self._tape.reverse(gradients, [seed], to_x=False)[0]

    @cached_property
    def _pins(self) -> dict[int, Pin]:
        return {} if self._hessian.jacobians.opaque else find_pins(self._tape)

    @property
    def pins(self) -> "SmoothedOracle | None":
        return self if self._pins and not self.constant_objective else None

    def pinned(self, point: SmoothedPoint, weights: Array, residual: Array, may_move: bool) -> Pinned[SmoothedPoint]:
        holding, weights = Holding(point.x, residual, may_move), np.append(weights, weights[0])
        for index, pin in self._pins.items():
            weight = self._node_weight(point, weights, index)
            weight = np.zeros(self._tape.nodes[index].groups) if weight is None else weight
            self.softenings[index] = holding.hold(pin, index, point.sweep, weight, self.softenings[index])
        point = self._resmoothed(point) if np.array_equal(point.x, holding.x) else self.at(holding.x)
        return Pinned(point, holding.is_held, holding.residual, partial(self._narrowed, point))

    def _narrowed(self, point: SmoothedPoint, is_free: Array) -> tuple[TapeSurface, SmoothedPoint]:
        self._count_part()
        self._part, groups, rows = narrow(self._tape, is_free)
        multipliers = {index: _left(guess, groups.get(index)) for index, guess in self.calibration.multipliers.items()}
        tape, hessian = self._part, Hessian(self._part, multipliers)
        softenings = {
            index: state._replace(centre=_left(state.centre, groups.get(index)), mu=_left(state.mu, groups.get(index)))
            for index, state in self.softenings.items()
        }
        hessian.resume({index: state.centre for index, state in softenings.items()})
        surface = TapeSurface(tape, self.scales._replace(variables=self.scales.variables[is_free]), softenings, hessian)
        affines = [_left(part, rows.get(index)) for index, part in enumerate(point.affines)]
        there = surface._point(point.x[is_free], affines)
        surface._function_shifts, there.values = point.values - there.values, point.values
        return surface, there

    def sample(self) -> Thinned[SmoothedPoint] | None:
        jacobians = self._hessian.jacobians
        if not (counts := counts_to_keep(self._tape, jacobians)):
            return None
        sampler = Sampler(self._tape, jacobians, self._seeds, counts)
        return self._thinned(sampler, sampler.first(self.softenings))

    def _thinned(self, sampler: Sampler, thin: Thin) -> Thinned[SmoothedPoint]:
        self._part = thin.tape
        problem = SmoothedOracle(self.program.replaced(tape=thin.tape), self.calibration)
        problem.softenings = dict(thin.softenings)
        return Thinned(problem, partial(self._widened, thin, problem), partial(self._following, sampler))

    def _widened(
        self, thin: Thin, problem: "SmoothedOracle", point: SmoothedPoint
    ) -> tuple["SmoothedOracle", SmoothedPoint]:
        self._count_part()
        self._part = None
        other = copy.copy(self)
        other.softenings = dict(problem.softenings)
        there = None if thin.kept.keys() & other.softenings.keys() else other._swept(point.x)
        if there is None:
            affines = self._tape.affine(point.x)
            other.softenings = widened(self._tape, thin, problem.softenings, affines)
            there = other._point(point.x, affines)
        self.auditor.note(there.x, other._exact(there))
        return other, there

    def _swept(self, x: Array) -> SmoothedPoint | None:
        """With its Jacobian known, if that can be had in one reading of the data."""
        if (swept := blocked_sweep(self._tape, self._seeds, x, self._kernel)) is None:
            return None
        point = SmoothedPoint(x, swept.affines, swept.sweep, self._mixing @ swept.sweep.outputs)
        point.adjoints = swept.adjoints
        point.is_swept = True
        return point

    def _following(
        self, sampler: Sampler, whole: Any, point: SmoothedPoint, is_close: bool
    ) -> Thinned[SmoothedPoint] | None:
        anchor = Anchor(point.x, point.affines, point.sweep, gradients_of(point.adjoints, len(point.x)))
        thin = sampler.near(anchor, whole.softenings, is_close)
        if thin is None:
            return None
        for index, state in thin.softenings.items():
            thin.softenings[index] = resumed(self.calibration.softenings[index], state)
        return self._thinned(sampler, thin)

    @property
    def conic(self) -> "SmoothedOracle":
        return self

    @cached_property
    def outline(self) -> Outline:
        return outline(self._tape, self._hessian.jacobians)

    @property
    def _tightening(self) -> Tightening:
        return Tightening(self._mixing[0, 0], self._function_shifts, self._shifts)

    def obstacle(self, dialect: Dialect) -> str | None:
        return obstacle(self._tape, self._hessian.jacobians, self._tightening, dialect)

    @stage("compile")
    def form(self, dialect: Dialect) -> ConicForm:
        return write_conic_form(self._tape, self._hessian.jacobians, self.scales, self._tightening, dialect)

    @stage("compile")
    def thin_form(self, dialect: Dialect, points: Sequence[SmoothedPoint]) -> ConicForm | None:
        if self.constant_objective:
            return None
        jacobians = self._hessian.jacobians
        arguments = [point.sweep.arguments for point in points]
        splits = split_rows(self._tape, jacobians, self.outline.entries, arguments, self.calibration.row_norms)
        if not splits:
            return None
        return write_thin_form(self._tape, jacobians, self.scales, dialect, splits, points[0].x, points[0].affines)

    @property
    def is_curved(self) -> bool:
        return is_curved(self._tape)

    @stage("compile")
    def conditions(self, earlier: TapeConditions | None) -> TapeConditions:
        if earlier is None and (self._hessian.jacobians.opaque or not takes(self._tape)):
            raise Unsuitable
        return TapeConditions(self._tape, self.calibration, earlier)

    def tangent_point(self, estimate: Estimate) -> tuple["SmoothedOracle", SmoothedPoint]:
        other, sweep = copy.copy(self), estimate.sweep
        other.softenings = dict(self.calibration.softenings)
        for index, first in other.softenings.items():
            if index in estimate.unprojected:
                other.softenings[index] = first._replace(centre=sweep.gradients[index])
            elif self._tape.nodes[index].width == 1:
                other.softenings[index] = first._replace(mu=np.clip(sweep.arguments[index][0], first.floor, first.mu))
        point = SmoothedPoint(estimate.x, estimate.affines, sweep, self._mixing @ sweep.outputs)
        point.is_tangent = True
        return other, point

    def touching(self, x: Array, tangents: Tangents) -> tuple["SmoothedOracle", SmoothedPoint]:
        other = copy.copy(self)
        other.softenings, other._hessian = dict(self.softenings), self._hessian.afresh()

        def kernel(index: int, node: Node, u: Array) -> tuple[Array, Array]:
            if index not in tangents:
                return self._kernel(index, node, u)
            intercept, slope = tangents[index]
            if (first := self.calibration.softenings.get(index)) is not None:
                other.softenings[index] = touched(first, node, u, slope)
            return intercept + dot(slope, self._shifted(index, u)), slope

        point = self._point(x, self._tape.affine(x), kernel)
        point.is_tangent = True
        other._hessian.resume({index: state.centre for index, state in other.softenings.items()})
        return other, point

    def multipliers(self, point: SmoothedPoint, duals: Array) -> Duals:
        return Duals(duals, point.sweep.gradients)

    def rescaled(self, x: Array, scale: Array | None) -> "SmoothedOracle":
        other = SmoothedOracle(self.program, calibrate(self.program, self.calibration, x, scale), self._written)
        return other if self._margin is None else other.feasibility(self._margin)

    def feasibility(self, margin: float) -> "SmoothedOracle":
        other = copy.copy(self)
        other.constant_objective, other._margin = True, margin
        other.softenings = dict(self.calibration.softenings)
        other._mixing = self._mixing.copy()
        other._mixing[0, 0] = 0.0
        other._seeds = [{}, *self._seeds[1:]]
        other._function_shifts = margin * np.append(0.0, self.scales.slopes[1:])
        other._shifts, other._hessian = {}, self._hessian.afresh()
        for index, loose in self.auditor.loose.items():
            node = self._tape.nodes[index]
            other._shifts[index] = (
                -margin * loose * self.calibration.row_norms[index] * cone_of(node).inward(node.width)
            )
        return other
