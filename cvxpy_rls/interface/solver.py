"""The solver as CVXPY sees it."""

import time
from typing import Any

import cvxpy.settings as names
import numpy as np
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.solver import Solver

from cvxpy_rls.engine.claims.termination import INTERRUPTED, OUT_OF_TIME
from cvxpy_rls.engine.settings import Settings, read_settings
from cvxpy_rls.engine.strategy import Refused
from cvxpy_rls.interface.problem_data import ProblemData
from cvxpy_rls.interface.rewriting import Rewritten, Task
from cvxpy_rls.interface.session import OPTIMUM, Session
from cvxpy_rls.interface.unfinished import cut_short, finite, within_attributes
from cvxpy_rls.runtime.stopwatch import timing
from cvxpy_rls.runtime.waiting import OutOfTime, within

# The time at which the user's call began travels among the options, which CVXPY hands on.
BEGAN = "rls_began"

# So does, with `requires_grad`, the maker of what the solve leaves for its derivatives. The cache has it by this name.
DERIVATIVES = "rls_derivatives"

# So do CVXPY's own options. This one chooses between cone forms, and RLS has none.
_NOT_SETTINGS = (BEGAN, DERIVATIVES, "use_quad_obj")

CITATION = """@article{lin2025restarting,
  author  = {Qihang Lin and Negar Soheili and Runchao Ma and Selvaprabu Nadarajah},
  title   = {An Adaptive Parameter-free and Projection-free Restarting Level Set Method for Constrained Convex
             Optimization Under the Error Bound Condition},
  journal = {Journal of Machine Learning Research},
  volume  = {26},
  year    = {2025}
}"""


class RLS(Solver):
    """The Restarting Level Set solver.

    `problem.solve(solver="RLS", **options)` and `problem.solve(solver=RLS(**options))` do the same. An option given to
    `solve` overrides the instance's.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__()
        read_settings(options)
        self._options = options

    def __eq__(self, other: object) -> bool:
        """CVXPY keeps a problem's warm start only while the solver stays equal."""
        return isinstance(other, RLS) and other._options == self._options

    def __hash__(self) -> int:
        return hash(self.name())

    def name(self) -> str:
        return "RLS"

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: Any = None) -> str:
        return CITATION

    def accepts(self, problem: Any) -> bool:
        return bool(problem.is_dcp())

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """Compiling waits for `solve_via_data`, which knows the options and what the last solve left."""
        return ProblemData((problem if isinstance(problem, Task) else Task(problem, []))._asdict()), {}

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Solution:
        options = timed(solver_opts or {})
        began, settings = options[BEGAN], self._settings({"verbose": True} | options if verbose else options)
        task = Task(data["problem"], data.get("reductions", []))
        task = task.with_parameters() if DERIVATIVES in options else task
        cache = {} if solver_cache is None else solver_cache
        cache.pop(DERIVATIVES, None)
        # Out of the cache while in use, so that a solve that fails leaves nothing half done behind.
        session = cache.pop(self.name(), None)
        if session is None or not warm_start:
            session = Session()
        session.needs_active_set = DERIVATIVES in options
        try:
            with np.errstate(all="ignore"), timing(began):
                solution = _solve(session, task, settings, warm_start, began)
        except MemoryError as error:
            # The traceback would keep the solve's arrays alive, and a notebook keeps the traceback.
            shortage, session, solution = str(error), None, None
        except np.linalg.LinAlgError as error:
            raise SolverError(f"RLS failed in floating point: {error}. Bring the data to similar scales.") from error
        except Refused as refusal:
            raise SolverError(str(refusal)) from None
        except KeyboardInterrupt:
            session, solution = None, cut_short(task.problem, INTERRUPTED, time.perf_counter() - began)
        if solution is None:
            raise SolverError(f"The problem does not fit in memory. {shortage}")
        cache[self.name()] = session
        optimum = solution.attr.pop(OPTIMUM, None)
        if DERIVATIVES in options:
            cache[DERIVATIVES] = options[DERIVATIVES](solution, session, optimum, settings.fom)
        solution.attr[names.SOLVE_TIME] = time.perf_counter() - began - solution.attr[names.SETUP_TIME]
        return solution

    def invert(self, solution: Solution, inverse_data: Any) -> Solution:
        return solution

    def _settings(self, options: dict[str, Any]) -> Settings:
        given = {name: value for name, value in options.items() if name not in _NOT_SETTINGS}
        return read_settings(self._options | given)


def timed(options: dict[str, Any]) -> dict[str, Any]:
    """The options of a call that begins now, unless it is part of one that began earlier."""
    return {BEGAN: time.perf_counter(), **options}


def _solve(session: Session, task: Task, settings: Settings, warm_start: bool, began: float) -> Solution:
    def seconds_left() -> float:
        return began + settings.time_limit - time.perf_counter()

    try:
        with within(seconds_left):
            session.rewritten = rewritten = Rewritten.of(task, session.rewritten) if task.reductions else None
        solution = session.solve((rewritten or task).problem, settings, warm_start, began, seconds_left)
    except OutOfTime:
        return cut_short(task.problem, OUT_OF_TIME, time.perf_counter() - began)
    solution = finite(task.problem, rewritten.restore(solution) if rewritten else solution)
    return within_attributes(task.problem, solution, settings.eps)
