"""After presolve, every claim is checked a second time: on the model as it was written, with all its variables."""

import numpy as np

from cvxpy_rls.arrays import Array, finite_or_zero, norm, random_numbers
from cvxpy_rls.atoms.rule import Smoothing
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.compiler import sweeps
from cvxpy_rls.compiler.forms.penalised import Penalised, PenalisedMultipliers
from cvxpy_rls.compiler.graph import Application, Constraint, variable_columns
from cvxpy_rls.compiler.presolve.way_back import Presolved
from cvxpy_rls.compiler.rules.constraints import Multipliers
from cvxpy_rls.oracles.audit import Auditor
from cvxpy_rls.oracles.program import Program
from cvxpy_rls.oracles.proofs.recession import ray_near
from cvxpy_rls.oracles.rows.sampler import stand_in
from cvxpy_rls.oracles.scales.calibration import Calibration, calibrate
from cvxpy_rls.oracles.scales.drift import has_shrunk_row
from cvxpy_rls.protocol import EXCLUDED_RADIUS, SURE, Check, Duals, excluded_radius
from cvxpy_rls.records import Record

# A slack that meets its row exactly may miss it by CVXPY's rounding. With `feasible`, the rows gain ten times the
# first of these clearances that is enough for our own.
CLEARANCES = (1e-14, 1e-12)

# A ray's written direction is that of a chord this many times as long as the distance to its start.
CHORD = 1e12

# The audit's scales are measured again when a variable's size has changed by more than this factor.
SAME_SIZE = 100.0


class _WithExactSlopes(Record):
    """A smooth atom has only one slope, so nothing need be taken on trust there."""

    restored: Multipliers
    columns: Array

    def of(self, constraint: Constraint) -> Array:
        return self.restored.of(constraint)

    def slope(self, atom: Application, weights: Array) -> Array:
        if atom.rule.smoothing is not Smoothing.NONE:
            return self.restored.slope(atom, weights)
        return weights * atom.rule.exact(atom.argument.at(self.columns).reshape(atom.width, -1))[1]


class WrittenModel:
    """See `oracles.program.Written`."""

    def __init__(self, presolved: Presolved, reduced: Penalised, program: Program, feasible: bool) -> None:
        self._presolved, self._reduced, self._program, self._feasible = presolved, reduced, program, feasible
        self._measured: tuple[Array, Calibration] | None = None  # the scales, and what was measured in them
        self._last: Auditor | None = None
        self._earlier: Auditor | None = None
        self._restored_duals: tuple[Duals, float, Multipliers] | None = None
        self.tape = program.tape

    def resume(self, earlier: "WrittenModel") -> None:
        """Keep what was measured of the same model with nearby values of its Parameters."""
        if earlier._presolved is not self._presolved or earlier._measured is None:
            return
        if not has_shrunk_row(self._program, earlier._program, earlier._measured[1]):
            self._measured, self._earlier = earlier._measured, earlier._last

    def _auditor(self, point: Array, scale: Array) -> tuple[Array, Auditor]:
        """With its scales. Those come from the point, since tolerances grow with its distance in scales."""
        point = finite_or_zero(point)
        scales = self._presolved.scales(scale, np.abs(point))
        if self._measured is None or np.abs(np.log(scales / self._measured[0])).max() > np.log(SAME_SIZE):
            self._measured = scales, calibrate(stand_in(self._program), None, point, scales)
            self._last = None
        if self._last is None:
            self._last, self._earlier = Auditor(self._program, self._measured[1], self._earlier), None
        return self._measured[0], self._last

    def confirm(self, check: Check, scale: Array) -> Check:
        point = self._point(check.x)
        auditor = self._auditor(point, scale)[1]
        written = auditor.settle(point)
        for clearance in CLEARANCES if self._feasible and check.margin <= 0 else ():
            if auditor.settle(self._point(check.x, clearance)).margin <= 0:
                written = auditor.settle(self._point(check.x, 10 * clearance))
                break
        margin = max(check.margin, written.margin) if written.margin > 0 else check.margin
        violation = max(check.violation, written.violation)
        return Check(check.x, written.objective, violation, written.excess, margin, written.x)

    def residual(self, check: Check, duals: Duals, scale: Array) -> float:
        assert check.written is not None
        model = self._presolved.written
        multipliers = _WithExactSlopes(self.restored(duals, 1.0), sweeps.forward(model.graph, check.written))
        self.tape.sweeps += 1
        gradient = sweeps.reverse(model, multipliers, 1.0)[0][variable_columns(model.graph)]
        return norm(gradient * self._presolved.scales(scale, np.abs(check.written)))

    def restored(self, duals: Duals, weight: float) -> Multipliers:
        """The written model's, for this weight on the objective. A claim's are kept, to be returned."""
        last = self._restored_duals
        if last is None or last[0] is not duals or last[1] != weight:
            self.tape.sweeps += 2  # one to restore them, and one to use them
            multipliers = self._presolved.multipliers(PenalisedMultipliers(self._reduced, duals), weight)
            self._restored_duals = last = duals, weight, multipliers
        return last[2]

    def _point(self, x: Array, clearance: float = 0.0) -> Array:
        self.tape.sweeps += 1
        return self._presolved.point(x, clearance)

    def recedes(self, x: Array, direction: Array, scale: Array) -> bool:
        length = CHORD * max(norm(x / scale), 1.0)
        near, far = (self._point(point) for point in (x, x + length * direction))
        chord = (far - near) / length
        if not np.isfinite(chord).all():
            return False
        scales = self._presolved.scales(scale, np.maximum(np.abs(near), np.abs(chord)))
        return ray_near(self._program, near, chord, scales) is not None

    def excludes(self, x: Array, duals: Duals, scale: Array) -> bool:
        # A slack has no value outside its atom's domain, and the tangents can be read anywhere.
        model, point = self._presolved.written, np.nan_to_num(self._point(x), posinf=0.0, neginf=0.0)
        scales, auditor = self._auditor(point, scale)
        point = auditor.clip(point)
        multipliers = self.restored(duals, 0.0)

        values = sweeps.forward(model.graph, point, _finite_supports)
        weights, pulled = sweeps.reverse(model, multipliers, 0.0)
        # A support function counts as its tangent, which is its slope times its argument.
        supports = [
            atom for atom in model.graph.sources if isinstance(atom, Application) and isinstance(atom.rule, Support)
        ]
        readers: list[Application | Constraint] = [*model.constraints, *supports]
        value = sum(np.sum(pulled[each] * each.argument.at(values), where=pulled[each] != 0) for each in readers)
        value -= sum(weights[atom.value.columns] @ values[atom.value.columns] for atom in supports)
        # The written rows have terms that presolve took away, and the value must exceed their rounding too.
        moves = np.maximum(scales, min(scale.min(), 1.0))  # a variable that is fixed at zero has no scale of its own
        moved = sweeps.forward(model.graph, moves * random_numbers().choice([-1.0, 1.0], len(scales)), _no_atoms)
        sizes = np.abs(np.nan_to_num(values, posinf=0.0)) + np.abs(moved)
        terms = sum(np.abs(pulled[each]) @ each.argument.terms_at(sizes) for each in model.constraints)
        if not value > SURE * terms:
            return False
        return excluded_radius(value, weights[variable_columns(model.graph)], point, scales) > EXCLUDED_RADIUS


def _no_atoms(atom: Application, u: Array) -> Array:
    return np.zeros(atom.size)


def _finite_supports(atom: Application, u: Array) -> Array:
    values = atom.rule.exact(u)[0]
    return np.nan_to_num(values, posinf=0.0) if isinstance(atom.rule, Support) else values
