"""After presolve, every claim is checked a second time: on the model as it was written, with all its variables."""

import numpy as np

from cvxpy_rls.arrays import Array, norm
from cvxpy_rls.compiler import sweeps
from cvxpy_rls.compiler.graph import Application
from cvxpy_rls.compiler.penalised import Penalised, PenalisedMultipliers
from cvxpy_rls.compiler.presolve.presolved import Presolved
from cvxpy_rls.oracles.atoms.support import Support
from cvxpy_rls.oracles.audit import FLAT, Auditor
from cvxpy_rls.oracles.calibration import Calibration
from cvxpy_rls.oracles.program import Duals, Program
from cvxpy_rls.protocol import Check, excluded_radius

# A slack that meets its row exactly may miss it by CVXPY's rounding. With `feasible`, the rows gain ten times the
# first of these clearances that is enough for our own.
CLEARANCES = (1e-14, 1e-12)

# A ray's written direction is that of a chord this many times as long as the distance to its start.
CHORD = 1e12


class WrittenModel:
    """See `oracles.program.Written`."""

    def __init__(
        self, presolved: Presolved, reduced: Penalised, program: Program, calibration: Calibration, feasible: bool
    ) -> None:
        self._presolved, self._reduced, self._feasible = presolved, reduced, feasible
        self._auditor, self._scale = Auditor(program, calibration), calibration.scales.variables
        self.tape = program.tape

    def _settle(self, x: Array, clearance: float = 0.0) -> Check:
        return self._auditor.settle(self._presolved.point(x, clearance))

    def confirm(self, check: Check) -> Check:
        written = self._settle(check.x)
        if self._feasible and check.margin <= 0:
            enough = next((share for share in CLEARANCES if self._settle(check.x, share).margin <= 0), None)
            written = written if enough is None else self._settle(check.x, 10 * enough)
        margin = max(check.margin, written.margin) if written.margin > 0 else check.margin
        violation = max(check.violation, written.violation)
        return Check(check.x, written.objective, violation, written.excess, margin, written.x)

    def recedes(self, x: Array, direction: Array, scale: Array) -> bool:
        direction = np.where(np.abs(direction / scale) > FLAT * np.abs(direction / scale).max(), direction, 0.0)
        length = CHORD * max(norm(x / scale), 1.0) / norm(direction / scale)
        near, far = (self._presolved.point(point) for point in (x, x + length * direction))
        return self._auditor.recedes(near, far - near)

    def excludes(self, x: Array, duals: Duals, radius: float) -> bool:
        # A slack has no value outside its atom's domain, and the tangents can be read anywhere.
        model, point = self._presolved.written, self._auditor.clip(self._presolved.point(x))
        point[~np.isfinite(point)] = 0.0
        multipliers = self._presolved.multipliers(PenalisedMultipliers(self._reduced, duals), 0.0)

        def tangent(atom: Application, u: Array) -> Array:
            is_support = isinstance(atom.rule, Support)
            return np.sum(multipliers.slope(atom) * u, axis=0) if is_support else atom.rule.exact(u)[0]

        values = sweeps.forward(model.graph, point, tangent)
        gradient, pulled = sweeps.reverse(model, multipliers, 0.0)
        value = sum(np.sum(pulled[c] * c.argument.at(values), where=pulled[c] != 0) for c in model.constraints)
        return excluded_radius(value, gradient[sweeps.variable_columns(model.graph)], point, self._scale) > radius
