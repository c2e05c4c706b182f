"""What one solve of a problem leaves for the next, and how much of it still applies."""

import weakref
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxpy_rls.arrays import Array, median
from cvxpy_rls.compiler.internals import class_name
from cvxpy_rls.interface.values import present_value
from cvxpy_rls.records import Record

# A Parameter with more entries is not copied for comparison; it counts as changed.
LARGEST_WATCHED = 1_000_000

# The scales that were measured still hold while no Parameter's size has changed by more than this factor.
NEARBY = 4.0

# One entry of an array of one sign may fall by this factor. Unrelated draws of such an array seldom differ by more.
DEEPEST_FALL = 100.0

# These hold expressions that CVXPY does not search for Parameters.
_OPAQUE = {"perspective", "SuppFuncAtom", "PowCone3D", "PowCone3DApprox", "PowConeND"}


class Snapshot(Record):
    """A problem's Parameter values at one time."""

    problem: weakref.ref[Any]
    parameters: list[Any] | None  # None if the problem may have others
    values: list[Array | None]

    @classmethod
    def of(cls, problem: Any, last: "Snapshot | None" = None) -> "Snapshot":
        """The last one of the same problem saves searching it."""
        parameters = last.parameters if last is not None and last.problem() is problem else _parameters(problem)
        values = [present_value(each) if each.size <= LARGEST_WATCHED else None for each in parameters or ()]
        return cls(weakref.ref(problem), parameters, values)

    def changed_since(self, other: "Snapshot") -> set[int] | None:
        """The ids of the Parameters that may differ, if nothing else may."""
        if self.parameters is None or not self._is_of_same_problem(other):
            return None
        triples = zip(self.parameters, self.values, other.values, strict=True)
        return {each.id for each, new, old in triples if new is None or old is None or (new != old).any()}

    def _is_of_same_problem(self, other: "Snapshot") -> bool:
        return self.problem() is not None and self.problem() is other.problem()

    def _is_comparable(self, other: "Snapshot") -> bool:
        is_complete = all(value is not None for value in (*self.values, *other.values))
        return self.parameters is not None and is_complete and self._is_of_same_problem(other)

    def same_as(self, other: "Snapshot") -> bool:
        return self.changed_since(other) == set()

    def same_signs(self, other: "Snapshot") -> bool:
        """Whether every Parameter is still of one sign, zero, or mixed, as it was."""
        return self._is_comparable(other) and list(map(_signs, self.values)) == list(map(_signs, other.values))

    def near(self, other: "Snapshot") -> bool:
        return self._is_comparable(other) and all(map(_Range.holds, other._ranges, self.values))

    @cached_property
    def real_values(self) -> Array | None:
        """All in one vector, if all are known. Only a problem that CVXPY has rewritten may have complex ones."""
        known = [value for value in self.values if value is not None]
        return np.concatenate(known, axis=None) if known and len(known) == len(self.values) else None

    @cached_property
    def _ranges(self) -> list["_Range"]:
        return [_Range(value) for value in self.values if value is not None]


def _parameters(problem: Any) -> list[Any] | None:
    if _OPAQUE & {*(atom.__name__ for atom in problem.atoms()), *map(class_name, problem.constraints)}:
        return None
    bounds = [bound for variable in problem.variables() for bound in variable.bounds or ()]
    in_bounds = [each for bound in bounds if isinstance(bound, cp.Expression) for each in bound.parameters()]
    return list({each.id: each for each in problem.parameters() + in_bounds}.values())


class _Range:
    """The values of a Parameter for which the scales that were measured at one value hold."""

    def __init__(self, value: Array) -> None:
        sizes = np.abs(value).reshape(-1)
        self._is_finite, self._signs = np.isfinite(sizes), _signs(value)
        ordinary = sizes[self._is_finite & (sizes > 0)]
        self._total, typical = ordinary.sum(), median(ordinary) if len(ordinary) else 0.0
        self._most = NEARBY * np.maximum(sizes, typical)
        # Among entries of both signs, as in data, a typical one that passes through zero changes no scale.
        self._least = sizes / NEARBY - NEARBY * typical
        if not all(self._signs):
            self._least = np.maximum(self._least, sizes / DEEPEST_FALL)
            self._most[sizes == 0] = 0.0

    def holds(self, value: Any) -> bool:
        sizes = np.abs(value).reshape(-1)
        if not self._total / NEARBY <= sizes[self._is_finite].sum() <= self._total * NEARBY:
            return False
        is_inside = ((self._least <= sizes) & (sizes <= self._most)).all()
        return bool(is_inside) and (all(self._signs) or _signs(value) == self._signs)


def _signs(values: Any) -> tuple[bool, bool]:
    return bool((values > 0).any()), bool((values < 0).any())
