"""What the compiler needs of CVXPY beyond its public interface, and what differs between its versions."""

import importlib
from typing import Any

import cvxpy as cp
from cvxpy.error import SolverError

from cvxpy_rls.arrays import Array

# PowConeND takes its duals with a row for each cone in CVXPY 1.7, and with a column for each since.
POWER_DUALS_BY_ROW = cp.__version__.startswith("1.7.")

# From CVXPY 1.9, a `quad_form` of a Parameter is DPP for the solvers that keep it whole.
_DPP_OPTIONS = {} if cp.__version__.startswith(("1.7.", "1.8.")) else {"quad_form_dpp": "qp"}


def unsupported(what: str) -> str:
    return (
        f"cvxpy_rls relies on {what}, which CVXPY {cp.__version__} has moved or changed. It works with CVXPY 1.7 to "
        '1.9: run pip install "cvxpy>=1.7.1,<1.10", or upgrade cvxpy_rls.'
    )


def _find(name: str, *modules: str) -> Any:
    """From the first of these modules of `cvxpy.reductions` that has it."""
    for module in modules:
        try:
            return getattr(importlib.import_module(f"cvxpy.reductions.{module}"), name)
        except (ImportError, AttributeError):
            continue
    raise SolverError(unsupported(f"cvxpy.reductions.{modules[0]}.{name}"))


def class_name(item: Any) -> str:
    """Empty unless the item's class is CVXPY's or ours. A subclass of a constraint counts as its base."""
    if isinstance(item, cp.Variable):
        return "Variable"
    kinds = type(item).__mro__ if isinstance(item, cp.Constraint) else [type(item)]
    return next((kind.__name__ for kind in kinds if kind.__module__.startswith(("cvxpy.", "cvxpy_rls."))), "")


def is_dpp(problem: Any, gp: bool) -> bool:
    return problem.is_dpp("dgp" if gp else "dcp", **_DPP_OPTIONS)


def new_variable_ids(reduction: Any, inverse: Any, variable: Any) -> list[int]:
    """Of those that may replace it. Before CVXPY 1.9, its logarithm or its real part has its own id."""
    if hasattr(reduction, "var_id_map"):
        return reduction.var_id_map.get(variable.id, [])
    imaginary = getattr(inverse, "real2imag", None) or {}
    return [variable.id, imaginary[variable.id]] if variable.id in imaginary else [variable.id]


def new_parameters(reduction: Any) -> dict[Any, Any]:
    """For each Parameter that it replaced, the logarithm or the pair of parts. CVXPY 1.7 keeps complex Parameters."""
    return getattr(getattr(reduction, "canon_methods", None), "_parameters", {})


def hidden_parameters(item: Any) -> list[Any]:
    """Those under a `suppfunc`, which CVXPY leaves out of `parameters()`."""
    if not any(kind.__name__ == "SuppFuncAtom" for kind in item.atoms()):
        return []
    own = item.args[0].parameters() if class_name(item) == "SuppFuncAtom" else []
    parts = [item.objective, *item.constraints] if isinstance(item, cp.Problem) else item.args
    return own + [parameter for part in parts for parameter in hidden_parameters(part)]


def geo_mean_entries(atom: Any) -> Array:
    """Which entries have a weight. Before CVXPY 1.9 the others were dropped from the argument."""
    return atom._keep


def graph_form(atom: Any, arguments: list[Any]) -> tuple[Any, list[Any]]:
    """An expression in new variables and the constraints under which its best value is the atom's at the arguments."""
    form = _find("CANON_METHODS", "dcp2cone.canonicalizers").get(type(atom))
    return (atom.copy(arguments), []) if form is None else form(atom, arguments)


def quadrature_form(constraint: Any) -> list[Any]:
    """The constraints that define one of the quadrature approximations of the relative entropy cone."""
    form = _find(f"{class_name(constraint)}_canon", "cone2cone.approx", "cone2cone.approximations")
    first, others = form(constraint, constraint.args)
    return [first, *others]
