"""A solve with one of the paper's two methods."""

import numpy as np
from cvxpy.error import SolverError

from cvxpy_rls.arrays import Array
from cvxpy_rls.batched import RegionDuals
from cvxpy_rls.compiler.forms.penalised import Penalised
from cvxpy_rls.compiler.forms.projected import Projected, ProjectedMultipliers, project
from cvxpy_rls.compiler.graph import variable_columns
from cvxpy_rls.compiler.model import Model
from cvxpy_rls.compiler.rules.constraints import Multipliers
from cvxpy_rls.engine.driver import Driver, Result
from cvxpy_rls.engine.paper.lockstep import Lockstep, solve_batched
from cvxpy_rls.oracles.smoothed import SmoothedOracle
from cvxpy_rls.oracles.tape import Role

# Each row is a gradient and a line of the dual QP, for every copy at every step.
MOST_PROX_ROWS = 200


def solve_paper(
    model: Model, form: Penalised, oracle: SmoothedOracle, x: Array, driver: Driver
) -> tuple[Result, Multipliers | None]:
    """The penalised form and oracle give the scales and judge the answer."""
    projected = project(model)
    if driver.settings.fom == "prox_linear":
        _require_smooth(projected)
    slopes = _by_row(model, form, oracle.scales.slopes[1:], oracle.calibration.row_norms)
    sizes = _by_row(model, form, *oracle.auditor.sizes(np.zeros(len(x))))
    factors = oracle.scales.slopes[0] / np.where(slopes > 0, slopes, sizes)
    tolerance = driver.settings.eps * float((factors * sizes)[projected.rows].min(initial=np.inf))
    problem = projected.oracle(factors)
    result = solve_batched(Lockstep, problem, oracle, x, driver, tolerance)
    if not isinstance(duals := result.answer.multipliers, RegionDuals):
        return result, None
    rows = projected.simple_set.multipliers(duals.x, duals.normal)
    np.add.at(rows, projected.rows, projected.signs * problem.factors[1:] * duals.functions)
    columns = np.zeros(model.graph.columns)
    columns[variable_columns(model.graph)] = duals.x
    return result, ProjectedMultipliers(projected, rows, problem.slopes(duals.x), columns)


def _require_smooth(form: Projected) -> None:
    if (atom := form.kinked()) is not None:
        culprit = f"the atom {atom.name}" if atom.role is Role.ATOM else f"the cone in {atom.name}"
        raise SolverError(
            f"fom='prox_linear' needs smooth functions, but {culprit} has a kink. "
            "Use the default, fom='quasi_newton', or fom='subgradient'."
        )
    if len(form.rows) > MOST_PROX_ROWS:
        raise SolverError(
            f"fom='prox_linear' takes at most {MOST_PROX_ROWS} constraint rows besides bounds, balls and simplices, "
            f"where an equality counts twice, and this problem has {len(form.rows)}. "
            "Use the default, fom='quasi_newton'."
        )


def _by_row(model: Model, form: Penalised, functions: Array, nodes: dict[int, Array]) -> Array:
    """A quantity that the penalised form keeps by function and by node, in the order of the constraints."""
    parts = [np.zeros(0)]
    for constraint in model.constraints:
        if constraint in form.functions:
            parts.append(functions[[form.functions[constraint]]])
        else:
            block, positions = form.places[form.penalties[constraint]]
            parts.append(nodes[block - 1][positions])
    return np.concatenate(parts)
