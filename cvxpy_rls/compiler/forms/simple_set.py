"""Finds the constraints that make up the paper's simple set X, and gives them their multipliers."""

from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.atoms.smooth import Square
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.compiler.affine import Affine
from cvxpy_rls.compiler.bounds import Side, find_bounds
from cvxpy_rls.compiler.graph import Application, Graph, variable_columns
from cvxpy_rls.sets.balls import Ball, L1Ball
from cvxpy_rls.sets.base import ConvexSet
from cvxpy_rls.sets.box import Box
from cvxpy_rls.sets.region import Piece, Region
from cvxpy_rls.sets.simplex import Simplex

# A ball is this share smaller than written, so that a projected point meets its constraint in spite of rounding.
BALL_MARGIN = 1e-13

# A bound keeps this far from the edge of a domain, where an atom has no gradient.
EDGE_MARGIN = 1e-30


class _Norm(NamedTuple):
    ball: ConvexSet
    degree: int
    elementwise: bool  # whether the norm is the sum of the rule over the entries


_NORMS: dict[Rule, _Norm] = {
    Support(Ball()): _Norm(Ball(), 1, False),
    Support(L1Ball()): _Norm(Box(-1.0, 1.0), 1, False),
    Support(Box(-1.0, 1.0)): _Norm(L1Ball(), 1, True),
    Square(): _Norm(Ball(), 2, True),
}


class SimpleSet:
    """Row i is the constraint rows[i] <= 0, or == 0 where `equal`. `taken` marks the rows that the region enforces."""

    def __init__(self, graph: Graph, rows: Affine, equal: Array, domain: Array) -> None:
        self._graph, self._rows = graph, rows.merged()
        plain = variable_columns(graph)
        size = len(plain)
        self._positions = np.full(graph.columns, -1)
        self._positions[plain] = np.arange(size)
        self._starts = np.array([source.start for source in graph.sources])
        self._ends = np.searchsorted(self._rows.rows, np.arange(rows.size + 1))
        counts = np.diff(self._ends)
        lone = np.flatnonzero((counts[self._rows.rows] == 1) & (self._positions[self._rows.columns] >= 0))
        self._lower, self._upper = self._bounds(lone, equal, domain, size)
        self._boxed = self._lower.limits <= self._upper.limits
        self._pieces: list[tuple[Piece, int, float]] = []  # with its row, and what turns a normal into a multiplier
        floored = np.zeros(size, dtype=bool)
        # A ball's row is negative at its centre, and a simplex's is an equality of several variables.
        for row in np.flatnonzero(np.where(equal, counts > 1, self._rows.offset < 0)).tolist():
            found = self._simplex(row) if equal[row] else self._ball(row)
            if found is not None and self._boxed[found[0].variables].all():
                self._boxed[found[0].variables], floored[found[0].variables] = False, equal[row]
                self._pieces.append((found[0], row, found[1]))
        self.taken = np.zeros(rows.size, dtype=bool)
        self.taken[[row for _, row, _ in self._pieces]] = True
        variables, owners = self._positions[self._rows.columns[lone]], self._rows.rows[lone]
        is_floor = floored[variables] & (self._rows.values[lone] < 0) & ~equal[owners]
        self.taken[owners[self._boxed[variables] | is_floor]] = True
        self.region = Region(
            np.where(self._boxed, self._lower.limits, -np.inf),
            np.where(self._boxed, self._upper.limits, np.inf),
            [piece for piece, _, _ in self._pieces],
        )

    def _bounds(self, lone: Array, equal: Array, domain: Array, size: int) -> tuple[Side, Side]:
        terms = self._rows.only(lone)
        margins = np.zeros(terms.size)
        margins[terms.rows] = 4e-16 * np.abs(terms.offset[terms.rows]) + EDGE_MARGIN * np.abs(terms.values)
        offsets = terms.offset + np.where(domain & ~equal, margins, 0.0)
        return find_bounds(Affine(terms.rows, self._positions[terms.columns], terms.values, offsets), size, equal)

    def _terms(self, row: int) -> tuple[Array, float] | None:
        """The row's columns and their weight, if they all have the same one."""
        span = slice(self._ends[row], self._ends[row + 1])
        weights = self._rows.values[span]
        return (self._rows.columns[span], weights[0]) if len(weights) and (weights == weights[0]).all() else None

    def _simplex(self, row: int) -> tuple[Piece, float] | None:
        if (terms := self._terms(row)) is None or ((variables := self._positions[terms[0]]) < 0).any():
            return None
        floor = self._lower.limits[variables]
        spare = -self._rows.offset[row] / terms[1] - floor.sum()
        return (Piece(variables, Simplex(), floor, float(spare)), terms[1]) if 0 < spare < np.inf else None

    def _ball(self, row: int) -> tuple[Piece, float] | None:
        if (terms := self._terms(row)) is None or terms[1] < 0:
            return None
        columns, weight = terms
        atom = self._graph.sources[np.searchsorted(self._starts, columns.min(), side="right") - 1]
        if not isinstance(atom, Application) or atom.rule not in _NORMS or columns.max() >= atom.start + atom.size:
            return None
        norm, groups = _NORMS[atom.rule], columns - atom.start
        if len(groups) > 1 and not norm.elementwise:
            return None
        inner = atom.argument.take(np.add.outer(np.arange(atom.width) * atom.size, groups)).merged()
        variables = self._positions[inner.columns]
        if not np.array_equal(inner.rows, inner.positions) or len(np.unique(variables[variables >= 0])) < inner.size:
            return None
        if np.ptp(np.abs(inner.values)) > 0:
            return None
        budget = -self._rows.offset[row]
        radius = (budget / weight) ** (1 / norm.degree) / abs(inner.values[0]) * (1 - BALL_MARGIN)
        return Piece(variables, norm.ball, -inner.offset / inner.values, float(radius)), norm.degree * budget

    def multipliers(self, x: Array, normal: Array) -> Array:
        """The multiplier of every row, such that the taken rows' gradients at x add up to this normal vector."""
        multipliers, pressure = np.zeros(self._rows.size), np.where(self._boxed, normal, 0.0)
        for piece, row, divisor in self._pieces:
            share = normal[piece.variables]
            if isinstance(piece.shape, Simplex):
                multipliers[row], pressure[piece.variables] = share.max() / divisor, share - share.max()
            else:
                # Euler's identity: along the radius, a homogeneous function's slope is its degree times its value.
                multipliers[row] = max(share @ (x[piece.variables] - piece.origin), 0.0) / divisor
        for side, pressed in ((self._lower, pressure < 0), (self._upper, pressure > 0)):
            terms = side.terms.only(np.unique(side.terms.columns, return_index=True)[1])  # of equal bounds, the first
            terms = terms.only(pressed[terms.columns])
            multipliers[terms.rows] = pressure[terms.columns] / terms.values
        return multipliers
