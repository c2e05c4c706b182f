"""One evaluation of a graph, forward or in reverse, for work that is done too seldom to deserve a tape."""

from collections.abc import Callable, Mapping

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.compiler.graph import Application, Constraint, Graph, Multiplication, Source, variable_columns
from cvxpy_rls.compiler.model import Model
from cvxpy_rls.compiler.rules.constraints import Multipliers


def _exact(atom: Application, u: Array) -> Array:
    return atom.rule.exact(u)[0]


def forward(
    graph: Graph,
    x: Array,
    kernel: Callable[[Application, Array], Array] = _exact,
    shifts: Mapping[Source | Constraint, Array] | None = None,
) -> Array:
    """The value of every column, with the shifts added to the arguments."""
    values = np.zeros(graph.columns)
    values[variable_columns(graph)] = x
    for source in graph.sources:
        if not isinstance(source, Application | Multiplication):
            continue
        u = source.argument.at(values) + (shifts[source] if shifts else 0.0)
        if isinstance(source, Application):
            outputs = kernel(source, u.reshape(source.width, -1))
        else:
            outputs = source.map.forward(u.reshape(-1, source.map.shape[1]))
        values[source.start : source.start + source.size] = outputs.reshape(-1)
    return values


def reverse(model: Model, multipliers: Multipliers, weight: float) -> tuple[Array, dict[Source | Constraint, Array]]:
    """The Lagrangian's derivative in each column and in each argument's entries, for this weight on the objective."""
    columns = np.zeros(model.graph.columns)
    np.add.at(columns, model.objective.columns, weight * model.objective.values)
    arguments: dict[Source | Constraint, Array] = {}
    readers: list[Source | Constraint] = [*model.constraints, *reversed(model.graph.sources)]
    for reader in readers:
        if isinstance(reader, Constraint):
            pulled = multipliers.of(reader)
        elif isinstance(reader, Application):
            weights = columns[reader.start : reader.start + reader.size]
            pulled = multipliers.slope(reader, weights)
            if not np.isfinite(pulled).all():  # of no weight, a slope may have overflowed
                pulled = np.nan_to_num(pulled)
        elif isinstance(reader, Multiplication):
            weights = columns[reader.start : reader.start + reader.size]
            pulled = reader.map.adjoint(weights.reshape(-1, reader.map.shape[0]))
        else:
            continue
        arguments[reader] = pulled = pulled.reshape(-1)
        np.add.at(columns, reader.argument.columns, reader.argument.values * pulled[reader.argument.rows])
    return columns, arguments
