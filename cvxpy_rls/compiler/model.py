"""A CVXPY problem as a graph: the form from which each method's oracles are linked."""

from typing import Any, NamedTuple

from cvxpy import Maximize

from cvxpy_rls.compiler.affine import Affine
from cvxpy_rls.compiler.data import Matrices, NotFiniteError, require_finite
from cvxpy_rls.compiler.graph import Constraint, Graph
from cvxpy_rls.compiler.parameters import Parameters
from cvxpy_rls.compiler.rules.affine_atoms import AFFINE_ATOMS
from cvxpy_rls.compiler.rules.constraints import CONSTRAINTS, DualReader
from cvxpy_rls.compiler.rules.elementwise_atoms import ELEMENTWISE_ATOMS
from cvxpy_rls.compiler.rules.graph_forms import GRAPH_FORMS
from cvxpy_rls.compiler.rules.operator_atom import operator_product
from cvxpy_rls.compiler.rules.products import PRODUCT_SHORTCUTS
from cvxpy_rls.compiler.rules.reduction_atoms import REDUCTION_ATOMS
from cvxpy_rls.compiler.rules.spectral_atoms import SPECTRAL_ATOMS
from cvxpy_rls.compiler.rules.variables import variable
from cvxpy_rls.compiler.walker import Table, Walker
from cvxpy_rls.oracles.sharded.matrix import Sharded
from cvxpy_rls.records import Record

RULES: Table = {
    "Variable": variable,
    "OperatorProduct": operator_product,
    **AFFINE_ATOMS,
    **ELEMENTWISE_ATOMS,
    **REDUCTION_ATOMS,
    **SPECTRAL_ATOMS,
    **GRAPH_FORMS,
    **CONSTRAINTS,
}


class Model(Record):
    graph: Graph
    objective: Affine  # to be minimised
    constraints: list[Constraint]
    variables: list[tuple[Any, Affine]]  # each CVXPY variable and its entries
    duals: dict[int, DualReader]  # by the id of the CVXPY constraint


class Origins(NamedTuple):
    """What CVXPY's rewriting of a complex or geometric program would otherwise lose."""

    constraints: list[Any]  # the user's
    imaginary: dict[int, int]  # from the id of a complex constraint, which its real part keeps, to its imaginary part's


def _labels(origins: Origins) -> dict[int, str]:
    labels = {}
    for number, constraint in enumerate(origins.constraints):
        name = getattr(constraint, "label", None)
        labels[constraint.id] = f"constraint {number}" + (f" ({name})" if name else "")
    return labels | {imaginary: labels[real] for real, imaginary in origins.imaginary.items() if real in labels}


def build_model(problem: Any, matrices: Matrices, parameters: Parameters | None = None) -> Model:
    """Given `parameters`, the graph follows their values. Otherwise it holds the present ones."""
    return walked(problem, Walker(RULES, matrices, parameters), matrices)


def walked(problem: Any, walk: Walker, matrices: Matrices) -> Model:
    origins = getattr(problem, "rls_origins", Origins(problem.constraints, {}))
    labels, duals = _labels(origins), {}
    walk.shortcuts.append(PRODUCT_SHORTCUTS)
    if Sharded.alive:  # sums are read differently only while a Dask array is in use
        from cvxpy_rls.compiler.rules.row_losses import ROW_SUM_SHORTCUTS

        walk.shortcuts.append(ROW_SUM_SHORTCUTS)
    walk.real_parts = {origins.imaginary[real.id]: real for real in problem.constraints if real.id in origins.imaginary}
    try:
        objective = walk.function(problem.objective.expr).merged()
        require_finite(objective.values, objective.offset)
        for constraint in problem.constraints:
            walk.label = labels.get(constraint.id, "a constraint that CVXPY added")
            if (reader := walk.rewrite(constraint)) is not None:
                duals[constraint.id] = reader
        # A variable that is empty, or met only empty arrays, still needs a value.
        for leaf in problem.variables():
            if leaf.size == 0:
                walk.variables.append((leaf, walk.function(leaf)))
            walk.function(leaf)
    except NotFiniteError as fault:
        raise ValueError(f"The data of {walk.label} holds {fault}. Check its constants and Parameter values.") from None
    finally:
        matrices.close()
    if walk.graph.columns == 0:
        walk.graph.variables(1)
    sign = -1.0 if isinstance(problem.objective, Maximize) else 1.0
    return Model(walk.graph.copy(), objective.scaled(sign), walk.constraints, walk.variables, duals)
