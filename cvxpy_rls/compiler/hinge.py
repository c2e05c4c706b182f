"""The larger of two functions as a hinge, which is elementwise and so far cheaper than a maximum of two pieces."""

from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.sets.box import Box

POSITIVE_PART = Support(Box(0.0, 1.0))
ABSOLUTE_VALUE = Support(Box(-1.0, 1.0))

# b + pos(a - b) loses the digits of a beside a constant in b that is larger than this.
LARGEST_OFFSET = 1e4


class Addable(Protocol):
    def __add__(self, other: Self) -> Self: ...

    def __sub__(self, other: Self) -> Self: ...


F = TypeVar("F", bound=Addable)


def keeps_digits(offset: Array | float) -> Array:
    """Whether a function with this constant may be the base of a hinge."""
    return np.abs(offset) <= LARGEST_OFFSET


def hinge(top: F, base: F, apply: Callable[[Rule, F], F]) -> F:
    """max(top, base) = base + pos(top - base). The base must be affine, or the difference would not be convex."""
    return apply(POSITIVE_PART, top - base) + base
