"""One problem through several solvers, as a table."""

import html
import math
import time
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpy_rls.engine.progress import Stats
from cvxpy_rls.records import WithAlgorithm
from cvxpy_rls.runtime.quiet import without_warnings


class _Result(NamedTuple):
    solver: str
    status: str  # CVXPY's, or "not installed", or "failed"
    value: float = math.nan
    violation: float = math.nan  # of the worst constraint or variable attribute, in its own units
    seconds: float = math.nan  # the whole of `solve`, compilation included
    error: str = ""  # what a failed solve raised


class Row(WithAlgorithm, _Result):
    """One solver's result. A figure that the solver did not give is NaN, and only RLS names an `algorithm`."""


class Comparison(tuple[Row, ...]):
    """A row for each solver. It shows as a table, and `pandas.DataFrame` accepts it."""

    def _cells(self) -> list[list[str]]:
        def show(number: float, form: str) -> str:
            return "-" if math.isnan(number) else format(number, form)

        body = [
            [r.solver, r.status, show(r.value, ".8g"), show(r.violation, ".1e"), show(r.seconds, ".3f")] for r in self
        ]
        cells = [list(Row._fields[:-1]), *body]
        if any(algorithms := [row.algorithm for row in self]):
            for line, algorithm in zip(cells, ["algorithm", *algorithms], strict=True):
                line.append(algorithm)
        return cells

    def _notes(self) -> list[str]:
        return [f"{row.solver}: {row.error}" for row in self if row.error]

    def __repr__(self) -> str:
        cells = self._cells()
        forms = [
            f"{side}{max(len(row[column]) for row in cells)}" for column, side in enumerate("<<>>><"[: len(cells[0])])
        ]
        return "\n".join(["  ".join(map(format, row, forms)).rstrip() for row in cells] + self._notes())

    def _repr_html_(self) -> str:
        def wrap(tag: str, texts: list[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        head, *body = self._cells()
        rows = "".join(f"<tr>{wrap('td', row)}</tr>" for row in body)
        return (
            f"<table><thead><tr>{wrap('th', head)}</tr></thead><tbody>{rows}</tbody></table>{wrap('p', self._notes())}"
        )


def compare(
    problem: cp.Problem, solvers: Iterable[Any] | Mapping[Any, Mapping[str, Any]] = ("RLS", "CLARABEL", "ECOS", "SCS")
) -> Comparison:
    """Solve a problem from cold with each solver, and tabulate status, value, violation, seconds and RLS's algorithm.

    `solvers` holds names or instances, such as `RLS(eps=1e-3)`, or maps each of them to its options for `solve`. A
    solver that fails or is not installed gets a row that says so. The problem's status, values and duals stay as they
    were.
    """
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"compare needs a cvxpy.Problem, not {type(problem).__name__}.")
    if not isinstance(solvers, Mapping):
        solvers = {solver: {} for solver in (solvers if _is_collection(solvers) else [solvers])}
    for solver in solvers:
        if not isinstance(solver, str) and not callable(getattr(solver, "name", None)):
            raise TypeError(f"solvers must hold names or solver instances, not {solver!r}.")
    # The solves go to new Problems, so only the variables, primal and dual, are shared with the user's.
    leaves = [*problem.variables(), *(dual for constraint in problem.constraints for dual in constraint.dual_variables)]
    states = [dict(vars(leaf)) for leaf in leaves]
    rows = []
    for solver, options in solvers.items():
        try:
            rows.append(_attempt(cp.Problem(problem.objective, problem.constraints), solver, options))
        finally:
            for leaf, state in zip(leaves, states, strict=True):
                vars(leaf).update(state)
    return Comparison(rows)


def _is_collection(solvers: Any) -> bool:
    return isinstance(solvers, Iterable) and not isinstance(solvers, str)


def _attempt(problem: cp.Problem, solver: Any, options: Mapping[str, Any]) -> Row:
    name = solver.upper() if isinstance(solver, str) else solver.name()
    if isinstance(solver, str) and name not in cp.installed_solvers():
        return Row(name, "not installed")
    with without_warnings():  # the row has the status that CVXPY would warn about
        began = time.perf_counter()
        try:
            value = problem.solve(solver=solver, **{"warm_start": False, **options})
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a panic in Clarabel is not an Exception
            message = " ".join(f"{type(error).__name__}: {error}".split())
            return Row(name, "failed", seconds=time.perf_counter() - began, error=message)
        seconds = time.perf_counter() - began
        violation = _violation(problem) if problem.status in cp.settings.SOLUTION_PRESENT else math.nan
    stats = problem.solver_stats and problem.solver_stats.extra_stats
    algorithm = stats.algorithm if isinstance(stats, Stats) else ""
    value = math.nan if value is None else float(value)
    return Row(name, problem.status, value, violation, seconds, algorithm=algorithm)


def _violation(problem: cp.Problem) -> float:
    attributes = [constraint for variable in problem.variables() for constraint in variable.domain]
    try:
        residuals = [np.max(constraint.violation(), initial=0.0) for constraint in [*problem.constraints, *attributes]]
    except (NotImplementedError, TypeError, ValueError, cp.SolverError):  # CVXPY cannot measure every kind of cone
        return math.nan
    return abs(float(np.max(residuals, initial=0.0)))  # CVXPY may give -0.0
