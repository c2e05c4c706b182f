"""The places where CVXPY is diverted when it is asked for RLS. Calls for other solvers go through as they came."""

import functools
import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import cvxpy as cp
from cvxpy.error import DPPError, SolverError

from cvxpy_rls.compiler.internals import is_dpp, unsupported

try:
    from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
    from cvxpy.reductions.solvers.solver import Solver
    from cvxpy.reductions.solvers.solving_chain import SolvingChain
except ImportError as missing:
    raise ImportError(unsupported(missing.name or "a private module")) from None

from cvxpy_rls.engine.claims.termination import INTERRUPTED
from cvxpy_rls.interface.bisection import solve_quasiconvex
from cvxpy_rls.interface.frozen import frozen
from cvxpy_rls.interface.name import publish_name
from cvxpy_rls.interface.rewriting import ToRealDcp, reductions_for
from cvxpy_rls.interface.solver import BEGAN, DERIVATIVES, timed
from cvxpy_rls.interface.unfinished import ended_by
from cvxpy_rls.interface.wrappers import cvxpys_own

# A hook reads a call of one of Problem's methods, and returns what to run in its place, or None for the call itself.
Instead: TypeAlias = Callable[[], Any] | None
Hook: TypeAlias = Callable[[Any, inspect.BoundArguments], Instead]


def install(solver: Any) -> None:
    """Make CVXPY use RLS when it is asked for by name or by instance, and change nothing else."""
    hooks: list[tuple[str, list[str], Hook]] = [
        ("_solve_solver_path", ["solve_func", "solvers"], _solver_path),
        ("_solve", ["solver", "warm_start", "verbose", "gp", "qcp", "requires_grad", "kwargs"], _solve),
        ("get_problem_data", ["solver", "gp", "enforce_dpp", "solver_opts"], _problem_data),
        ("_construct_chain", ["solver", "gp"], _chain),
        ("backward", [], functools.partial(_differentiate, "backward")),
        ("derivative", [], functools.partial(_differentiate, "derivative")),
    ]
    # All are checked before any is replaced, so that a failed import leaves CVXPY as it was.
    methods = {name: _diverted(name, parameters, hook) for name, parameters, hook in hooks}
    for name, method in methods.items():
        setattr(cp.Problem, name, method)
    SOLVER_MAP_CONIC["RLS"] = solver
    cp.Problem.register_solve("RLS", _solve_by_method)
    publish_name()


def _diverted(name: str, parameters: list[str], hook: Hook) -> Any:
    original: Any = getattr(cp.Problem, name, None)
    original = getattr(original, "_rls_original", original)  # a second import replaces the first one's hook
    own = cvxpys_own(name, original, parameters)
    signature = inspect.signature(own)

    def route(args: Any, options: Any) -> Callable[[], Any]:
        unchanged = functools.partial(original, *args, **options)
        try:
            call = signature.bind(*args, **options)
        except TypeError:
            return unchanged
        call.apply_defaults()
        return hook(original, call) or unchanged

    method: Any = functools.wraps(original)(lambda *args, **options: route(args, options)())
    method._rls_original = original
    # CVXPY attributes a warning to the first frame outside its own files, which must remain the user's.
    code = own.__code__
    method.__code__ = method.__code__.replace(co_filename=code.co_filename, co_firstlineno=code.co_firstlineno)
    return method


def _chosen(asked: Any) -> Any:
    """The RLS instance that a name or an instance stands for, or None."""
    if isinstance(asked, str):
        return SOLVER_MAP_CONIC["RLS"] if asked.upper() == "RLS" else None
    return asked if isinstance(asked, Solver) and asked.name() == "RLS" else None


def _solve_by_method(problem: Any, solver: Any = None, *args: Any, **options: Any) -> Any:
    return problem.solve("RLS" if solver is None else solver, *args, **options)


class _PathInterrupted(Exception):
    """CVXPY would take the `user_limit` that Ctrl-C gives as its cue for the next solver."""


def _solver_path(original: Any, call: inspect.BoundArguments) -> Instead:
    problem, solve, path = (call.arguments[name] for name in ("self", "solve_func", "solvers"))
    entries = path if isinstance(path, list) else []
    if not any(_chosen(entry[0] if isinstance(entry, tuple) and entry else entry) for entry in entries):
        return None

    def attempt(*args: Any, solver: Any, **options: Any) -> Any:
        value = solve(*args, solver=solver, **options)
        if _chosen(solver) and ended_by(problem.solution, INTERRUPTED):
            raise _PathInterrupted
        return value

    def follow() -> Any:
        with suppress(_PathInterrupted):
            return original(*call.args, **call.kwargs)
        return problem.value

    call.arguments["solve_func"] = attempt
    return follow


def _solve(original: Any, call: inspect.BoundArguments) -> Instead:
    given = call.arguments
    if (solver := _chosen(given["solver"])) is None:
        return None
    problem, given["kwargs"] = given["self"], timed(given["kwargs"])
    if given["requires_grad"] and not given["qcp"] and _is_dpp(problem, given["gp"]):
        from cvxpy_rls.interface.differentiation import Derivatives

        given["requires_grad"] = False  # or CVXPY would hand the problem to diffcp
        given["kwargs"][DERIVATIVES] = functools.partial(Derivatives, problem)
    # CVXPY has the best words for a call that breaks its rules.
    if given["qcp"] and not (given["gp"] or given["requires_grad"] or problem.is_dcp()) and problem.is_dqcp():
        arguments = problem, solver, given["warm_start"], given["verbose"]
        return functools.partial(solve_quasiconvex, *arguments, **given["kwargs"])
    # By name and without the defaults, as a user would give them: another package's wrapper may read or add some.
    named = {name: value for name, value in given.items() if value is not call.signature.parameters[name].default}
    return functools.partial(original, named.pop("self"), **named.pop("kwargs"), **named)


def _is_dpp(problem: Any, gp: bool) -> bool:
    """`quad_form` may have Parameters in its vector or in its matrix, and CVXPY has a reading for each."""
    return problem.is_dpp("dgp" if gp else "dcp") or is_dpp(problem, gp)


def _differentiate(name: str, original: Any, call: inspect.BoundArguments) -> Instead:
    derivatives = call.arguments["self"]._solver_cache.get(DERIVATIVES)
    # CVXPY has the words for a call that follows no solve with `requires_grad`.
    return None if derivatives is None else getattr(derivatives, name)


def _problem_data(original: Any, call: inspect.BoundArguments) -> Instead:
    given, problem = call.arguments, call.arguments["self"]
    if _chosen(given["solver"]) is None:
        return None

    def problem_data() -> Any:
        data, chain, inverses = original(*call.args, **call.kwargs)
        if given["enforce_dpp"] and not is_dpp(problem, given["gp"]):
            raise DPPError("The problem is not DPP, and enforce_dpp is set. RLS solves it without enforce_dpp.")
        # A solve uses the data at once. Any other caller may change a Parameter first.
        if BEGAN not in (given["solver_opts"] or ()) and _chosen(chain.solver):
            data["problem"] = frozen(problem)
        return data, chain, inverses

    return problem_data


def _chain(original: Any, call: inspect.BoundArguments) -> Instead:
    problem, gp = call.arguments["self"], call.arguments["gp"]
    if (solver := _chosen(call.arguments["solver"])) is None:
        return None
    try:
        # CVXPY has the best words for a problem that breaks its rules, and needs no solver for a constant one.
        if not problem.variables() or not (problem.is_dgp() if gp else problem.is_dcp()):
            call.arguments["solver"] = None
            return functools.partial(original, *call.args, **call.kwargs)
        reductions = reductions_for(problem, gp)
    except RecursionError:
        raise SolverError(
            "An expression is nested too deeply for CVXPY to check it. Give a long recurrence a variable and an "
            "equality constraint for each step, or raise the limit with sys.setrecursionlimit."
        ) from None
    return lambda: SolvingChain(reductions=[ToRealDcp(None, reductions), solver] if reductions else [solver])
