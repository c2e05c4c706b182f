"""Complex and geometric programs: CVXPY rewrites them in new variables, and those start from the user's values."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.compiler.internals import new_variable_ids, unsupported
from cvxpy_rls.compiler.model import Origins
from cvxpy_rls.interface.attributes import restated
from cvxpy_rls.interface.values import present_value
from cvxpy_rls.interface.warm import Snapshot
from cvxpy_rls.runtime.waiting import checkpoint

try:
    from cvxpy.reductions.chain import Chain
    from cvxpy.reductions.complex2real import complex2real
    from cvxpy.reductions.complex2real.complex2real import Complex2Real
    from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
    from cvxpy.reductions.eval_params import EvalParams
except ImportError as missing:
    raise ImportError(unsupported(missing.name or "a private module")) from None


def reductions_for(problem: Any, gp: bool) -> list[Any]:
    is_complex = complex2real.accepts(problem)
    # The compiler reads Parameters itself, and EvalParams breaks some atoms, so it is left out where it can be.
    evaluates = is_complex or (gp and not problem.is_dpp("dgp"))
    return [kind() for kind, needed in ((EvalParams, evaluates), (ToReal, is_complex), (ToLogarithms, gp)) if needed]


class ToReal(Complex2Real):
    def apply(self, problem: Any) -> Any:
        kept = [constraint for variable in problem.variables() for constraint in restated(variable)]
        return super().apply(cp.Problem(problem.objective, problem.constraints + kept) if kept else problem)

    def canonicalize_expr(self, expr: Any, real_args: list[Any], imag_args: list[Any], *others: Any) -> Any:
        """A Euclidean norm is that of the real and imaginary parts together. CVXPY would write a cone an entry."""
        checkpoint()
        if isinstance(expr, cp.Pnorm) and expr.p == 2 and real_args[0] is not None and imag_args[0] is not None:
            parts = [real_args[0], imag_args[0]]
            if expr.axis is None:
                whole = cp.pnorm(cp.hstack([part.flatten(order="F") for part in parts]))
                return cp.reshape(whole, expr.shape, order="F"), None
            if isinstance(expr.axis, int):
                return expr.copy([cp.concatenate(parts, axis=expr.axis)]), None
        return super().canonicalize_expr(expr, real_args, imag_args, *others)


class ToLogarithms(Dgp2Dcp):
    """The logarithm of a maximum is the maximum of the logarithms. CVXPY would write a variable and rows for it."""

    def canonicalize_expr(self, expr: Any, args: list[Any], *others: Any, **options: Any) -> Any:
        checkpoint()
        if isinstance(expr, cp.max | cp.min | cp.maximum | cp.minimum):
            return expr.copy(args), []
        if isinstance(expr, cp.norm_inf):
            return cp.max(args[0], expr.axis, expr.keepdims), []
        return super().canonicalize_expr(expr, args, *others, **options)


class Task(NamedTuple):
    problem: Any
    reductions: list[Any]  # those that it still needs

    def with_parameters(self) -> "Task":
        """Derivatives need them in the rewritten problem."""
        return Task(self.problem, [each for each in self.reductions if not isinstance(each, EvalParams)])


class ToRealDcp(Chain):
    """The chain's step only names the reductions. The solver applies them, under its time limit and its warm start."""

    def apply(self, problem: Any, verbose: bool = False) -> tuple[Task, list[Any]]:
        return Task(problem, self.reductions), []

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        return solution


class _Link(NamedTuple):
    """A new variable is this function of an old one."""

    old: Any
    new: Any
    function: Callable[[Array], Array]


class Rewritten:
    """A task's real and convex problem. Kept while the Parameters stay, so that it is compiled only once."""

    def __init__(self, task: Task, snapshot: Snapshot) -> None:
        self._snapshot, self.links = snapshot, list[_Link]()
        self._chain = Chain(None, [copy.copy(each) for each in task.reductions])  # they hold their last variables
        self.problem, self._inverses, imaginary = task.problem, [], dict[int, int]()
        for reduction in self._chain.reductions:
            variables = self.problem.variables()
            self.problem, inverse = reduction.apply(self.problem)
            self._inverses.append(inverse)
            self.links += _links(reduction, inverse, variables, self.problem.variables())
            imaginary |= getattr(inverse, "real2imag", None) or {}
        self.problem.rls_origins = Origins(task.problem.constraints, imaginary)
        known = {id(each) for each in (*task.problem.variables(), *(link.new for link in self.links))}
        self._added = [variable for variable in self.problem.variables() if id(variable) not in known]

    @property
    def reductions(self) -> list[Any]:
        return self._chain.reductions

    @classmethod
    def of(cls, task: Task, last: "Rewritten | None") -> "Rewritten":
        """With the values to start from: the user's, and the last solve's for the variables that CVXPY adds."""
        last = last if last is not None and len(last.reductions) == len(task.reductions) else None
        snapshot = Snapshot.of(task.problem, last._snapshot if last else None)
        rewritten = last if last is not None and snapshot.same_as(last._snapshot) else cls(task, snapshot)
        for old, new, function in rewritten.links:
            value = present_value(old)
            new.save_value(None if value is None else function(value))
        for new, old in zip(rewritten._added, last._added if last else (), strict=False):
            new.save_value(old.value if old.shape == new.shape else None)
        return rewritten

    def restore(self, solution: Any) -> Any:
        """The solution in the user's variables."""
        for variable in self._added:
            variable.save_value(solution.primal_vars.get(variable.id))
        return self._chain.invert(solution, self._inverses)


def _links(reduction: Any, inverse: Any, before: list[Any], after: list[Any]) -> Iterator[_Link]:
    made = {variable.id: variable for variable in after}
    for old in before:
        parts = [made[each] for each in new_variable_ids(reduction, inverse, old) if made.get(each, old) is not old]
        functions: list[Any] = [np.real, _above_diagonal if old.is_hermitian() else np.imag]
        if isinstance(reduction, Dgp2Dcp):
            functions = [np.log]
        elif old.is_imag():
            functions = [np.imag]
        yield from (_Link(old, new, function) for new, function in zip(parts, functions, strict=False))


def _above_diagonal(hermitian: Array) -> Array:
    return hermitian.imag[np.triu_indices(len(hermitian), 1)]
