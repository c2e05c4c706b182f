"""Quasiconvex problems (`qcp=True`), by bisection on the objective's level.

CVXPY's own bisection reads every status but `infeasible` as feasible, and trusts a point on the edge of a level set,
where `ceil` jumps and a ratio may be 0 / 0. Here the upper bound is always the user's objective at a point that meets
the user's constraints, and the lower bound always a level that was shown to be infeasible.
"""

import math
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.error import DCPError, ParameterError, SolverError
from cvxpy.reductions.solution import Solution
from cvxpy.settings import EXTRA_STATS

from cvxpy_rls.compiler.internals import class_name
from cvxpy_rls.engine.claims.termination import INACCURATE_WITHIN, INTERRUPTED, OUT_OF_TIME, STOPPED, Ending
from cvxpy_rls.interface.attributes import attribute_violation
from cvxpy_rls.interface.level_sets import LevelSets, level_sets
from cvxpy_rls.interface.rewriting import Task, reductions_for
from cvxpy_rls.interface.unfinished import ended_by, no_stats, standby_value
from cvxpy_rls.interface.values import present_value

# Telling the last levels apart takes subproblems that are solved this much more finely than the levels differ.
FINER = 0.01

# A least violation of this many of their tolerances is surely positive.
PROOF = 3.0

# How far inside its inequalities a point is asked to be. CVXPY rounds the argument of `ceil` and `floor` to 1e-4.
INTERIOR = 1e-3

# The level sets of these atoms may be open, and CVXPY closes them.
STEPS = {"ceil", "floor", "sign", "length"}

# After this many levels in a row are out of reach, the best point may well be optimal, and one level can show it.
STREAK = 3

# The search for a missing end of the bracket gives up here, as CVXPY's does.
FARTHEST = 2.0**100


def _sides(constraints: list[Any]) -> tuple[list[Any], list[Any]]:
    """The expressions that the inequalities hold at or below zero, and the other constraints."""
    signs = {"Inequality": 1, "NonNeg": -1}
    sides = [signs[class_name(each)] * each.expr for each in constraints if class_name(each) in signs]
    return sides, [each for each in constraints if class_name(each) not in signs]


def _least_violation(constraints: list[Any]) -> Any:
    """Near the optimal level, a positive minimum here is a far easier proof than a certificate of infeasibility."""
    sides, others = _sides(constraints)
    excess = cp.Variable(bounds=[-1, None])
    relaxed = [each.expr >> -excess * np.eye(each.shape[-1]) if isinstance(each, cp.PSD) else each for each in others]
    return cp.Problem(cp.Minimize(excess), [side <= excess for side in sides] + relaxed)


def _least_crowding(constraints: list[Any], variables: list[Any]) -> Any:
    """For a point inside every inequality that leaves room for one, when some other leaves none."""
    sides = _sides(constraints)[0] + [-v if v.is_nonneg() else v for v in variables if v.is_nonneg() or v.is_nonpos()]
    return cp.Problem(cp.Minimize(sum(cp.sum_squares(cp.pos(side / INTERIOR + 1)) for side in sides)), constraints)


class _Bracket:
    def __init__(self, levels: LevelSets, solver: Any, eps: float, options: dict[str, Any]) -> None:
        self._levels, self._solver, self._eps, self._options = levels, solver, eps, options
        self._atoms = {atom.__name__ for atom in levels.problem.atoms()}
        self._ceiling = math.inf  # CVXPY can describe no level from here up
        self.lower = 0.0 if levels.problem.objective.expr.is_nonneg() else -math.inf
        self.upper = math.inf
        self.point: dict[int, Any] = {}
        self._streak = 0
        self.undecided: list[float] = []
        self.stop: Ending | None = None

    @property
    def tolerance(self) -> float:
        return self._eps * (1.0 + abs(self.upper))

    def probe(self, level: float | None) -> None:
        """Try to move one end of the bracket to the level."""
        if self._atoms & STEPS and level is not None and level % 1 == 0 and self.point:
            level -= min(level - self.lower, 1.0) / 4  # at a whole number, CVXPY's level set of `floor` is too small
        constraints = self._levels.constraints(level)
        # CVXPY writes False for a dist_ratio above 1, where the level set is not empty but is no longer convex.
        refused = "dist_ratio" in self._atoms and any(not each.variables() and not each.value() for each in constraints)
        if refused and level is not None:
            self._ceiling = level
            return
        is_empty = self._is_empty(constraints + self._mentions(), level)
        # Just below a jump, CVXPY's rounding gives the level set of the value above it.
        self._streak = self._streak + 1 if is_empty and not self._atoms & STEPS else 0
        if is_empty:
            self.lower = math.inf if level is None else float(self._levels.tighten(math.nextafter(level, math.inf)))
            self._offer(level, least=self.lower)  # the point that came nearest may still be the best so far

    def _mentions(self) -> list[Any]:
        """Empty constraints that bring into a subproblem each variable whose attributes no simple value meets."""
        variables = self._levels.problem.variables()
        return [cp.sum(0 * each) == 0 for each in variables if not self._allows(each, standby_value(each))]

    def _allows(self, variable: Any, value: Any) -> bool:
        return value is not None and attribute_violation(variable, value) <= self._eps

    def _is_empty(self, constraints: list[Any], level: float | None) -> bool:
        search, cache = _least_violation(constraints), dict[str, Any]()
        for eps in (self._eps, self._eps * FINER):
            self._solve(search, eps, cache)
            error = {cp.OPTIMAL: eps, cp.OPTIMAL_INACCURATE: INACCURATE_WITHIN * eps}.get(search.status, math.inf)
            if search.status == cp.INFEASIBLE or search.value > PROOF * error:
                return True
            if self._offer(level) or self.stop:
                return False
        if search.status == cp.OPTIMAL:
            inside = self._solve(_least_crowding(constraints, self._levels.problem.variables()), self._eps, {})
            if self._offer(level):
                return False
            # A closed set with no inside that reaches the level is all edge, and the open one is empty.
            if self._atoms & STEPS and level is not None and inside.status.startswith(cp.OPTIMAL):
                return True
        self.undecided += [] if level is None else [level]
        return False

    def _solve(self, subproblem: Any, eps: float, cache: dict[str, Any]) -> Any:
        """Not by `Problem.solve`, which would warn of each one that ends at a limit."""
        if not subproblem.is_dcp():
            raise DCPError("CVXPY has no DCP form for a level set of this quasiconvex problem.")
        data = self._solver.apply(Task(subproblem, reductions_for(subproblem, gp=False)))[0]
        solution = self._solver.solve_via_data(data, True, False, self._options | {"eps": eps}, cache)
        subproblem.unpack(solution)
        self.stop = next((each for each in (INTERRUPTED, OUT_OF_TIME, STOPPED) if ended_by(solution, each)), self.stop)
        return subproblem

    def _offer(self, level: float | None, least: float = -math.inf) -> bool:
        """Keep the variables' values if they are the best so far. Returns whether they reach the level."""
        problem = self._levels.problem
        # A variable that is in no constraint yet may be anything that its attributes allow.
        for variable in problem.variables():
            if not self._allows(variable, present_value(variable)):
                variable.save_value(value := standby_value(variable))
                if not self._allows(variable, value):
                    return False
        value = float(problem.objective.value)
        if not math.isfinite(value) or not all(self._holds(constraint) for constraint in problem.constraints):
            return False
        if least <= value < self.upper:
            self.upper, self.point = value, {variable.id: variable.value for variable in problem.variables()}
        return level is None or value <= level + 0.1 * self.tolerance

    def _holds(self, constraint: Any) -> bool:
        size = max([1.0, *(np.max(abs(side.value)) for side in constraint.args if side.is_constant() and side.size)])
        return bool(np.all(constraint.violation() <= self._eps * (size if math.isfinite(size) else 1.0)))

    def next_level(self) -> float | None:
        """None once no level is left that is worth a try."""
        top = min(self.upper, self._ceiling)
        floor = max([self.lower, *(level for level in self.undecided if level < top)])
        if math.isinf(top):
            if self._levels.problem.objective.expr.is_nonpos():
                return None if floor >= 0 else 0.0
            return max(1.0, 2.0 * floor)
        if math.isinf(floor):
            return top - max(1.0, abs(top))
        if top - floor > 1.8 * self._eps * (1.0 + abs(top)) and (self._streak != STREAK or top < self.upper):
            return (floor + top) / 2
        if top < self.upper or self.upper - self.lower <= self.tolerance:
            return None
        # The lowest levels that would settle the status: the further from the optimum, the easier the proof.
        levels = (self.upper - 0.9 * width * self.tolerance for width in (1.0, INACCURATE_WITHIN))
        return next((level for level in levels if level > self.lower and level not in self.undecided), None)


def solve_quasiconvex(
    problem: Any,
    solver: Any,
    warm_start: bool,
    verbose: bool,
    low: float | None = None,
    high: float | None = None,
    max_iters: int = 100,
    max_iters_interval_search: int = 100,
    solver_verbose: bool = False,
    **options: Any,
) -> float:
    """In the place of `Problem.solve`. The named options are those of CVXPY's bisection."""
    if unset := [parameter.name() for parameter in problem.parameters() if parameter.value is None]:
        raise ParameterError(f"The Parameter {', '.join(unset)} has no value. Give it one before solving.")
    options |= {"verbose": True} if solver_verbose else {}
    eps, sign = solver._settings(options).eps, -1 if isinstance(problem.objective, cp.Maximize) else 1
    minimised = cp.Problem(-problem.objective, problem.constraints) if sign < 0 else problem
    with np.errstate(all="ignore"):
        bracket = _Bracket(level_sets(minimised), solver, eps, options)
        for variable in () if warm_start else problem.variables():
            variable.save_value(None)
        hints = [sign * level for level in (low, high) if level is not None]
        try:
            _bisect(bracket, hints, max_iters + max_iters_interval_search, verbose)
        except KeyboardInterrupt:
            bracket.stop = INTERRUPTED
    attributes = {EXTRA_STATS: no_stats(bracket.stop)} if bracket.stop else {}
    problem.unpack(Solution(_status(bracket), sign * bracket.upper, bracket.point, {}, attributes))
    return problem.value


def _bisect(bracket: _Bracket, hints: list[float], steps: int, verbose: bool) -> None:
    bracket.probe(None)
    for _ in range(steps if bracket.lower < math.inf else 0):
        hints = [level for level in hints if bracket.lower < level < bracket.upper]
        level = hints.pop() if hints else bracket.next_level()
        if level is None or bracket.stop or (math.isinf(bracket.upper - bracket.lower) and abs(level) > FARTHEST):
            break
        bracket.probe(level)
        if verbose:
            print(f"level {level:.9g}: the optimum is in [{bracket.lower:.9g}, {bracket.upper:.9g}]")


def _status(bracket: _Bracket) -> str:
    if bracket.lower == math.inf:
        return cp.INFEASIBLE
    cause = bracket.stop.reason if bracket.stop else ""
    if not bracket.point:
        if bracket.stop is INTERRUPTED:
            raise KeyboardInterrupt
        message = "RLS found no feasible point with a finite objective, and no proof that there is none."
        raise SolverError(f"{message} {cause}".strip())
    gap = (bracket.upper - bracket.lower) / bracket.tolerance
    if gap <= 1.0:
        return cp.OPTIMAL
    advice = "The problem may be unbounded." if math.isinf(gap) else "Loosen eps, or raise the solver's limits."
    message = f"Solution may be inaccurate: bisection ended with a gap of {bracket.upper - bracket.lower:.1e}."
    warnings.warn(f"{message} {cause or advice}", stacklevel=5)
    return cp.OPTIMAL_INACCURATE if gap <= INACCURATE_WITHIN else cp.USER_LIMIT
