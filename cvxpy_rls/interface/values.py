"""Between the solver's vector and CVXPY's variables and dual values."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, finite_or_zero
from cvxpy_rls.compiler.graph import Application, Constraint
from cvxpy_rls.compiler.model import Model
from cvxpy_rls.compiler.rules.constraints import Multipliers


def present_value(expression: Any) -> Array | None:
    """A dense copy, which may be complex."""
    value = expression.value if getattr(expression, "sparse_idx", None) is None else expression.value_sparse
    return None if value is None else (value.toarray() if sp.issparse(value) else np.asarray(value)) * 1.0


def read_start(model: Model, positions: Array, size: int) -> Array:
    """The variables' present values, with zero for those that have none."""
    x = np.zeros(size)
    for variable, entries in model.variables:
        if (value := present_value(variable)) is not None:
            x[positions[entries.columns]] = value.reshape(-1)[entries.rows]
    return finite_or_zero(x)


def variable_values(model: Model, positions: Array, x: Array) -> dict[int, Any]:
    values = {}
    for variable, entries in model.variables:
        flat = np.zeros(entries.size)
        flat[entries.rows] = x[positions[entries.columns]]
        value = flat.reshape(variable.shape)
        is_diagonal = variable.attributes["diag"] and variable.ndim == 2
        values[variable.id] = sp.diags_array(value.diagonal()) if is_diagonal else value
    return values


class NoMultipliers:
    def of(self, constraint: Constraint) -> Array:
        return np.zeros((constraint.width, constraint.groups))

    def slope(self, atom: Application, weights: Array) -> Array:
        return np.zeros((atom.width, atom.size))


def dual_values(model: Model, multipliers: Multipliers) -> dict[int, Any]:
    """Every constraint gets a value, since CVXPY would keep the one from an earlier solve."""
    return {identifier: read(multipliers) for identifier, read in model.duals.items()}
