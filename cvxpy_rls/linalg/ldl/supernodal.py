"""Right-looking supernodal LDL'. Each stack of panels is factored, and its updates U' D U go straight to the ancestors.

With M, D and U of each block of pivots, a solve is

    forward     y = M b1,    b2 -= U' y
    backward    x1 = M' (D⁻¹ y - U x2)
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.linalg.ldl.panels import factor_panels
from cvxpy_rls.linalg.ldl.pattern import Triangle
from cvxpy_rls.linalg.ldl.storage import Layout, Stack
from cvxpy_rls.linalg.ldl.supernodes import Supernodes
from cvxpy_rls.runtime.waiting import checkpoint


class Elimination(NamedTuple):
    """A block of pivots of each panel in a stack."""

    own: Array  # the unknowns x1
    later: Array  # the unknowns x2
    inverse: Array
    pivots: Array
    upper: Array


class SupernodalLDL:
    def __init__(self, triangle: Triangle, supernodes: Supernodes) -> None:
        self._triangle = triangle
        self._supernodes = supernodes
        self._eliminations: list[Elimination] = []

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self._triangle, self._supernodes)

    @cached_property
    def _storage(self) -> Array:
        return np.empty(self._layout.entries)

    def factor(self, values: Array) -> None:
        self._storage.fill(0.0)
        self._storage[self._layout.targets] = values
        self._storage[self._layout.padded_pivots] = 1.0
        self._eliminations = []
        for stack in self._layout.stacks:
            self._eliminate(stack)

    def _eliminate(self, stack: Stack) -> None:
        panels = self._storage[stack.storage].reshape(len(stack.unknowns), stack.height, -1)
        blocks, pivots = factor_panels(panels, stack.leading)
        for rows, inverse, upper in blocks:
            own = stack.unknowns[:, rows, None]
            later = stack.unknowns[:, rows.stop :].copy()
            self._eliminations.append(Elimination(own, later, inverse, pivots[:, rows, None], upper))
        upper = panels[:, :, stack.height :]
        lower = (upper * pivots[:, :, None]).transpose(0, 2, 1)
        for rows, is_used, targets in stack.strips:
            checkpoint()
            update = lower[:, rows] @ upper[:, :, rows.start :]
            np.subtract.at(self._storage, targets, update[is_used])

    def solve(self, right: Array) -> Array:
        x = np.zeros(self._layout.size)
        x[self._layout.places] = right
        halfway = []
        for own, later, inverse, pivots, upper in self._eliminations:
            y = inverse @ x[own]
            np.subtract.at(x, later.ravel(), (y.transpose(0, 2, 1) @ upper).ravel())
            halfway.append(y / pivots)
        for own, later, inverse, _, upper in reversed(self._eliminations):
            x[own] = inverse.transpose(0, 2, 1) @ (halfway.pop() - upper @ x[later][:, :, None])
        return x[self._layout.places]
