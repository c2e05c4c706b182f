"""`backward()` and `derivative()`, after a solve with `requires_grad=True`. The work waits for the first of them."""

import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import cvxpy.settings as names
import numpy as np
import scipy.sparse as sp
from cvxpy.error import SolverError

from cvxpy_rls.arrays import Matrix, random_numbers
from cvxpy_rls.compiler.data import Matrices
from cvxpy_rls.compiler.perturbed.solution_map import SolutionMap
from cvxpy_rls.compiler.perturbed.takeover import Optimum
from cvxpy_rls.derivatives.perturbations import as_dense
from cvxpy_rls.derivatives.sensitivity import Cause, Doubt
from cvxpy_rls.interface.leaves import Leaves, given, random_change, structured
from cvxpy_rls.interface.session import Session

# From `_finish` to the user's call, through the method and its hook.
USER_FRAME = 4

SOLVED = (names.OPTIMAL, names.OPTIMAL_INACCURATE)

_LEAST_SQUARES = "The result is the least-squares one."
_MESSAGES = {
    Cause.NOT_UNIQUE: f"The solution is not unique{{}}, so it has no derivative. {_LEAST_SQUARES} A small strictly "
    "convex term in the objective makes the solution unique.",
    Cause.DEPENDENT_ROWS: "The solution is not differentiable: its active constraints and kinks depend on each other, "
    f"and a change in the Parameters can set them at odds. {_LEAST_SQUARES}",
    Cause.CORNER: "The solution is not differentiable: in {}, a constraint or a kink is on the point of becoming "
    "active or inactive. The result holds for one side of it.",
    Cause.FLAT: "The solution lies where the curvature vanishes, as that of x**4 does at zero, so it may have no "
    "derivative. The result is that of a point nearby. A small quadratic term in the objective removes the doubt.",
    Cause.ROUGH_POINT: "The solution could not be made accurate enough to know its active set: its residual is {}. The "
    "derivatives may be wrong. Solve with a smaller eps, or bring the data to similar scales.",
    Cause.UNSOLVED: "The linear system of the derivatives is too ill-conditioned to solve: its residual is {}. They "
    "may be wrong. Bring the data to similar scales, or add a small strictly convex term to the objective.",
}


class Derivatives:
    """What one solve leaves for its derivatives."""

    def __init__(
        self, problem: Any, solution: Any, session: Session | None, optimum: tuple[Any, ...] | None, fom: str
    ) -> None:
        self._status = solution.status
        self._map: SolutionMap | None = None
        self._general_doubts: list[Doubt] | None = None
        self._has_solution = False
        # The subgradient method proves nothing, so it always runs to a limit.
        if session is None or optimum is None or not (solution.status in SOLVED or fom == "subgradient"):
            return
        self._has_solution = True
        rewritten = session.rewritten
        self._leaves = Leaves(problem, rewritten, solution.primal_vars)
        self._checksums = [_Checksum.of(parameter) for parameter in self._leaves.parameters]
        self._start = rewritten.problem if rewritten else problem, Matrices(session.matrices), Optimum(*optimum)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled or copied problem must be solved again: all of this is derived, and some of it is large."""
        return _nothing, ()

    def backward(self) -> None:
        if self._status in names.INF_OR_UNB:
            raise SolverError(
                f"Backpropagating through infeasible/unbounded problems is not possible: it is {self._status}."
            )
        self._check("backward")
        leaves = self._leaves
        gradients = {
            variable.id: np.ones(variable.shape) if variable.gradient is None else as_dense(given(variable, "gradient"))
            for variable in leaves.variables
        }
        doubts: list[Doubt] = []
        found = {}
        if leaves.variables and leaves.parameters:
            with _numerics():
                doubts += self._probe()
                found = self._solution_map().backward(leaves.inner_gradients(gradients), doubts)
        results = [leaves.gradient_of(parameter, found) for parameter in leaves.parameters]
        self._finish("gradient", leaves.parameters, _apart(results), doubts)

    def derivative(self) -> None:
        if self._status in names.INF_OR_UNB:
            raise ValueError(
                f"Differentiating through infeasible/unbounded problems is not possible: it is {self._status}."
            )
        self._check("derivative")
        leaves = self._leaves
        moved = [parameter for parameter in leaves.parameters if parameter.delta is not None]
        deltas = {parameter.id: structured(parameter, given(parameter, "delta")) for parameter in moved}
        doubts: list[Doubt] = []
        found = {}
        if leaves.variables and deltas:
            with _numerics():
                found = self._solution_map().forward(leaves.inner_deltas(deltas), doubts)
                doubts += self._solution_map().hidden_looseness()
        results = [leaves.delta_of(variable, found) for variable in leaves.variables]
        self._finish("delta", leaves.variables, results, doubts)

    def _check(self, method: str) -> None:
        if not self._has_solution:
            raise SolverError(
                f"{method}() needs a solution, but the solve ended with the status {self._status}. Let it finish, "
                "by raising max_iters or time_limit."
            )
        for parameter, checksum in zip(self._leaves.parameters, self._checksums, strict=True):
            if _Checksum.of(parameter, checksum) != checksum:
                raise ValueError(
                    f"The Parameter {parameter.name()} has changed since the solve. Call {method}() before changing "
                    "it, or solve again with requires_grad=True."
                )

    def _solution_map(self) -> SolutionMap:
        if self._map is None:
            self._map = SolutionMap(*self._start)
            del self._start
        return self._map

    def _probe(self) -> list[Doubt]:
        """A gradient stands for every change of the Parameters at once. What is wrong with any, a random one shows."""
        if self._general_doubts is None:
            doubts: list[Doubt] = []
            if not self._solution_map().is_smooth:
                random = random_numbers()
                deltas = {parameter.id: random_change(parameter, random) for parameter in self._leaves.parameters}
                self._solution_map().forward(self._leaves.inner_deltas(deltas), doubts, is_probe=True)
            self._general_doubts = doubts
        return self._general_doubts

    def _finish(self, name: str, leaves: list[Any], results: list[Matrix], doubts: list[Doubt]) -> None:
        for leaf, result in zip(leaves, results, strict=True):
            if not np.isfinite(result.data if sp.issparse(result) else result).all():
                raise SolverError(f"The {name} of {leaf.name()} is beyond the range of floating point.")
        for leaf, result in zip(leaves, results, strict=True):
            setattr(leaf, name, result)
        if self._status != names.OPTIMAL:
            warnings.warn(
                f"The status is {self._status}: these are the derivatives at the optimum, which the values may miss.",
                stacklevel=USER_FRAME,
            )
        details: dict[Cause, str] = {}
        for cause, detail in [*self._looseness(), *doubts]:
            details.setdefault(cause, detail)
        for cause, detail in details.items():
            warnings.warn(_MESSAGES[cause].format(detail), stacklevel=USER_FRAME)

    def _looseness(self) -> list[Doubt]:
        loose = self._map.loose_variables() if self._map else set()
        leaves = self._leaves
        named = [each.name() for each in leaves.variables if any(part.id in loose for part in leaves.parts(each))]
        return [Doubt(Cause.NOT_UNIQUE, f" in {', '.join(named)}")] if named else []


def _nothing() -> None:
    return None


@contextmanager
def _numerics() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError as error:
        raise SolverError(f"RLS failed in floating point: {error}. Bring the data to similar scales.") from error
    except (MemoryError, NotImplementedError) as error:
        raise SolverError(f"RLS cannot differentiate this solution. {error}") from None


class _Checksum(NamedTuple):
    """A copy of a value would double the memory of a data matrix, and its identity misses a change in place."""

    order: Literal["C", "F"]
    number: int

    @classmethod
    def of(cls, parameter: Any, earlier: "_Checksum | None" = None) -> "_Checksum":
        value = parameter.value_sparse if parameter.attributes["sparsity"] else parameter.value
        values = np.asarray(np.nan if value is None else value.tocoo().data if sp.issparse(value) else value)
        order = earlier.order if earlier else "F" if values.flags.f_contiguous else "C"
        return cls(order, zlib.crc32(values.astype(np.result_type(values, float), copy=False).ravel(order).data))


def _apart(arrays: list[Matrix]) -> list[Matrix]:
    """The terms of a sum have one gradient, which the user may go on to change in place."""
    owners = set()
    for index, array in enumerate(arrays):
        base = getattr(array, "base", None)
        if (owner := id(array if base is None else base)) in owners:
            arrays[index] = array.copy()
        owners.add(owner)
    return arrays
