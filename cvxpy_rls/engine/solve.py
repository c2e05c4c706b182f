"""A whole solve: the main run, and the runs with no objective that some claims need."""

from typing import cast

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.engine.active_set import Kept
from cvxpy_rls.engine.algorithm import Memory, Start
from cvxpy_rls.engine.claims import termination
from cvxpy_rls.engine.claims.judge import SUSPECT, Goal, is_interior
from cvxpy_rls.engine.claims.termination import Answer, Ending
from cvxpy_rls.engine.driver import Driver, Result
from cvxpy_rls.engine.run import Run
from cvxpy_rls.protocol import P, Problem, Smoothed

# The search for an interior point tightens the inequalities by these shares of their natural size, in turn.
MARGINS = (1e-2, 1e-4, 1e-6)


def solve_smoothed(
    oracle: Smoothed[P], x: Array, driver: Driver, memory: Memory | None, kept: Kept | None = None
) -> tuple[Result, Memory | None]:
    """Given what is `kept` for them, active-set steps are tried first."""
    problem = cast(Problem, oracle)
    settings, anchor = driver.settings, None
    if settings.feasible:
        # First, so that a limit which ends the main run finds the means to mend its point at hand.
        anchor, cut_short = _find_anchor(problem, x, driver)
        if cut_short is not None:
            return driver.finish(*_flag_infeasible(*cut_short)), None
    is_warm = memory is not None or not np.array_equal(x, problem.clip(0 * x))
    method = Run(Start(problem, x, is_warm, memory), driver, anchor=anchor, kept=kept)
    ending, answer = driver.run(method)
    if ending is SUSPECT:
        # From the start again: the method's own point may have been driven far out by its huge multipliers.
        ending, answer = driver.run(Run(Start(problem.feasibility(0.0), x), driver))
        if ending not in (termination.INFEASIBLE, termination.INTERRUPTED, termination.STOPPED):
            ending, answer = driver.run(method)
        elif ending is not termination.INFEASIBLE:
            answer = method.best()
    if ending in (termination.UNBOUNDED, termination.DIVERGED) and anchor is None:
        # A ray proves nothing about a problem that has no feasible point.
        found, witness = driver.run(Run(Start(problem.feasibility(0.0), x), driver))
        if not found.status.startswith("optimal"):
            ending, answer = found, witness if found is termination.INFEASIBLE else _unproven(witness)
    if not ending.status.startswith(("optimal", "user_limit")):
        return driver.finish(ending, answer), None
    if settings.feasible:
        ending, answer = _flag_infeasible(ending, answer)
    return driver.finish(ending, answer), method.memory


def _find_anchor(problem: Problem, x: Array, driver: Driver) -> tuple[Array | None, tuple[Ending, Answer] | None]:
    """A point strictly inside the inequalities if there is one, and how the solve ends if a limit came first."""
    if is_interior(start := problem.settle(x), driver.settings.eps):
        return start.x, None
    for margin in MARGINS:
        ending, answer = driver.run(Run(Start(problem.feasibility(margin), x), driver, Goal.INTERIOR))
        if ending is termination.OPTIMAL:
            return answer.check.x, None
        if ending in termination.LIMITS:
            return None, (ending, _unproven(answer))
    return None, None


def _unproven(answer: Answer) -> Answer:
    """A run with no objective has no bound on the real one."""
    return Answer(answer.check, termination.NO_BOUND, answer.size)


def _flag_infeasible(ending: Ending, answer: Answer) -> tuple[Ending, Answer]:
    if answer.check.margin > 0:
        status = "optimal_inaccurate" if ending is termination.OPTIMAL else ending.status
        ending = ending._replace(status=status, reason=ending.reason + termination.NOT_FEASIBLE)
    return ending, answer
