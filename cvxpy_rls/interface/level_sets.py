"""The level sets of a quasiconvex problem, as convex constraints on the user's own expressions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
from cvxpy.error import SolverError

from cvxpy_rls.compiler.internals import unsupported
from cvxpy_rls.interface.values import present_value

try:
    from cvxpy.reductions.dqcp2dcp.dqcp2dcp import Dqcp2Dcp
except ImportError as missing:
    raise ImportError(unsupported(missing.name or "a private module")) from None


class LevelSets(NamedTuple):
    problem: Any  # the user's, as a minimisation
    constraints: Callable[[float | None], list[Any]]  # convex ones for "objective <= level"; None leaves the level out
    tighten: Callable[[float], float]  # the least value that the objective can take from this one upwards


class _Unlifted(Dqcp2Dcp):
    """CVXPY's level sets, without the cone form that it gives to every convex part."""

    _stands_in = False

    def canonicalize_tree(self, expr: Any, canonicalize_params: bool = True) -> tuple[Any, list[Any]]:
        return expr, []

    def _canonicalize_constraint(self, constraint: Any) -> list[Any]:
        self._stands_in = False
        made = super()._canonicalize_constraint(constraint)
        if all(each.is_dcp() for each in made if isinstance(each, cp.Constraint)):
            return made
        # A level of unknown sign may multiply only an affine argument.
        self._stands_in = True
        return super()._canonicalize_constraint(constraint)

    def _canon_args(self, expr: Any) -> tuple[list[Any], list[Any]]:
        arguments, constraints = list(expr.args), []
        for index, argument in enumerate(expr.args):
            if self._stands_in and not argument.is_affine():
                sign = {"nonneg": True} if argument.is_nonneg() else {"nonpos": argument.is_nonpos()}
                arguments[index] = bound = cp.Variable(argument.shape, **sign)
                constraints.append(argument <= bound if argument.is_convex() else bound <= argument)
        return arguments, constraints


def level_sets(problem: Any) -> LevelSets:
    # CVXPY would take a ratio that is infinite at the variables' present values for one that is infeasible.
    values = [(variable, present_value(variable)) for variable in problem.variables()]
    for variable, _ in values:
        variable.save_value(None)
    family = _Unlifted().apply(problem)[0]
    for variable, value in values:
        variable.save_value(value)
    try:
        feasibility, level, tighten, _ = family._bisection_data
        lazy = {id(part): part._lazy_constraints for part in (family, feasibility)}
    except (AttributeError, ValueError):
        raise SolverError(unsupported("the problems that Dqcp2Dcp makes")) from None

    def constraints(value: float | None) -> list[Any]:
        level.value = value
        part = feasibility if value is None else family
        # A lazy constraint may be True or False, which a Problem turns into a constraint.
        return cp.Problem(cp.Minimize(0), [*part.constraints, *(make() for make in lazy[id(part)])]).constraints

    return LevelSets(problem, constraints, tighten)
