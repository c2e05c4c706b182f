"""Solves that have no valid point of their own to give, and so claim nothing."""

import math
from dataclasses import replace
from typing import Any

import cvxpy.settings as names
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solution import Solution

from cvxpy_rls.engine.claims.termination import INACCURATE_WITHIN, Ending
from cvxpy_rls.engine.progress import Stats
from cvxpy_rls.interface.attributes import attribute_violation, moved_inside
from cvxpy_rls.interface.values import present_value

NOT_FINITE = (
    "Some variables came out as NaN or beyond the range of floating point, and keep the values that they had. Bring "
    "the data to similar scales, or bound the variables."
)


def no_stats(ending: Ending) -> Stats:
    return Stats(0, 0, -math.inf, math.inf, math.inf, ending.reason, [])


def ended_by(solution: Solution, ending: Ending) -> bool:
    stats = solution.attr.get(names.EXTRA_STATS)
    return stats is not None and stats.reason.startswith(ending.reason)


def cut_short(problem: Any, ending: Ending, setup: float) -> Solution:
    """For a solve that ended before its first iteration."""
    values = {variable.id: standby_value(variable) for variable in problem.variables()}
    attributes = {names.SETUP_TIME: setup, names.NUM_ITERS: 0, names.EXTRA_STATS: no_stats(ending)}
    return Solution(ending.status, math.nan, values, {}, attributes)


def finite(problem: Any, solution: Solution) -> Solution:
    """A NaN in a variable would outlive the solve, and make other solvers fail on the problem."""
    if all(map(_is_finite, solution.primal_vars.values())):
        return solution
    values = solution.primal_vars.copy()
    values |= {each.id: standby_value(each) for each in problem.variables() if not _is_finite(values[each.id])}
    stats = replace(solution.attr[names.EXTRA_STATS], gap=math.inf, violation=math.inf, reason=NOT_FINITE)
    return Solution(names.USER_LIMIT, math.nan, values, solution.dual_vars, solution.attr | {names.EXTRA_STATS: stats})


def within_attributes(problem: Any, solution: Solution, eps: float) -> Solution:
    """The last check of an optimum, on the user's own variables. Only a misread attribute can fail it."""
    if not solution.status.startswith(names.OPTIMAL):
        return solution
    tolerance = eps if solution.status == names.OPTIMAL else INACCURATE_WITHIN * eps
    for variable in problem.variables():
        if attribute_violation(variable, solution.primal_vars[variable.id]) > tolerance:
            reason = f"The point breaks the attributes of the variable {variable.name()}. Write them as constraints."
            stats = replace(solution.attr[names.EXTRA_STATS], gap=math.inf, reason=reason)
            attributes = solution.attr | {names.EXTRA_STATS: stats}
            return Solution(names.USER_LIMIT, solution.opt_val, solution.primal_vars, solution.dual_vars, attributes)
    return solution


def standby_value(variable: Any) -> Any:
    """Its present value, or else one that its attributes allow."""
    value = present_value(variable)
    if value is None or not _is_finite(value):
        value = np.ones(variable.shape)
    return moved_inside(variable, value)


def _is_finite(value: Any) -> bool:
    return bool(np.isfinite(value.data if sp.issparse(value) else value).all())
