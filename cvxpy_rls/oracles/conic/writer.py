"""Collects what the atoms and constraints write, and scales it into a conic form. See `sets.epigraph.Writer`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.cones.cone import Cone
from cvxpy_rls.cones.free import Free
from cvxpy_rls.cones.nonnegative import Nonnegative
from cvxpy_rls.cones.second_order import SecondOrder
from cvxpy_rls.cones.semidefinite import Semidefinite
from cvxpy_rls.conic_form import Block, ConicForm, Iterate, Recovered, SmoothTerm
from cvxpy_rls.sets.base import ConvexSet
from cvxpy_rls.sets.epigraph import Elementwise, Function, Reader, group_sizes, scaled, stack

# Newton's model of an exponential holds over about this many of its bends.
STRIDE = 3.0


class _Rows(NamedTuple):
    """What one call has written. See `conic_form.Block`."""

    dual_set: ConvexSet
    function: Function
    width: int = 1
    weights: Array | None = None  # in the objective: of a support function, a cone's barrier or a smooth term
    softness: Array | float = 0.0
    smooth: Elementwise | None = None

    @property
    def is_separable(self) -> bool:
        return isinstance(self.dual_set, Cone) and self.dual_set.is_separable and self.weights is None


class ConicWriter:
    def __init__(self, most_variables: int) -> None:
        self._room = most_variables + 1
        self._columns = 1
        self._rows: list[_Rows] = []
        self._quadratics: list[sp.csr_array] = []

    def constant(self, values: Array) -> Function:
        count = len(values)
        return sp.csr_array((values, np.zeros(count, dtype=int), np.arange(count + 1)), shape=(count, self._room))

    def variables(self, sizes: Array) -> Function:
        count = len(sizes)
        columns = np.arange(self._columns, self._columns + count)
        self._columns += count
        return sp.csr_array((sizes, columns, np.arange(count + 1)), shape=(count, self._room))

    def named(self, u: Function) -> Function:
        names = self.variables(group_sizes(u, 1))
        self.constrain(Free(), u - names, 1)
        return names

    def constrain(self, cone: Cone, u: Function, width: int, logs: Array | None = None) -> Reader:
        return self._add(_Rows(cone, cone.rows(u, width), width, logs))

    def at_most_zero(self, u: Function, logs: Array | None = None) -> Reader:
        return self.constrain(Nonnegative(), u, 1, logs)

    def second_order(self, u: Function, width: int) -> Reader:
        return self.constrain(SecondOrder(), u, width)

    def semidefinite(self, u: Function, width: int, logs: Array | None = None) -> Reader:
        return self.constrain(Semidefinite(), u, width, logs)

    def add_support(self, dual_set: ConvexSet, u: Function, width: int, weights: Array) -> Reader:
        """The objective gains a kinked atom as it is. The reader gives its slopes."""
        multipliers = self._add(_Rows(dual_set, u, width, weights))
        return lambda y: multipliers(y) / weights

    def add_squares(self, u: Function, weights: Array) -> Reader:
        softness = 0.5 / weights
        multipliers = self._add(_Rows(Free(), u, softness=softness))
        return lambda y: multipliers(y) * softness

    def add_quadratic(self, u: Function, matrix: Matrix) -> None:
        self._quadratics.append(u.T.tocsr() @ (sp.csr_array(matrix) @ u))

    def add_smooth(self, function: Elementwise, u: Function, weights: Array) -> Reader:
        return self._add(_Rows(Free(), u, weights=weights, smooth=function))

    def _add(self, rows: _Rows) -> Reader:
        place = len(self._rows)
        self._rows.append(rows)
        return lambda multipliers: multipliers[place]

    def finish(
        self,
        objective: Function,
        scale: float,
        unit: float,
        count_pass: Callable[[], None],
        recover: Callable[[Array, list[Array]], Recovered],
    ) -> ConicForm:
        """Each group of rows gets unit size, and the objective is divided by `scale`.

        `recover` is given z, and what the readers read.
        """
        quadratic, costs = self._objective(objective, scale)
        order = sorted(range(len(self._rows)), key=lambda number: _rank(self._rows[number]))
        blocks, places = list[Block](), dict[int, Block]()
        factors, softness, top = [np.zeros(0)], [np.zeros(0)], 0
        for position, number in enumerate(order):
            rows = self._rows[number]
            sizes = group_sizes(rows.function, rows.width)
            factors.append(np.tile(1 / sizes, rows.width))
            softness.append(np.tile(rows.softness * scale / np.square(sizes), rows.width))
            places[number] = block = _block(rows, slice(top, top + rows.function.shape[0]), sizes, scale)
            top = block.rows.stop
            if block.logs is not None:  # the barrier of the scaled rows is off by a constant
                costs[0] -= math.isqrt(rows.width) * block.logs @ np.log(sizes)
            if rows.is_separable and position and _rank(self._rows[order[position - 1]]) == _rank(rows):
                block = block._replace(rows=slice(blocks.pop().rows.start, top))
            blocks.append(block)
        factor = np.concatenate(factors)
        whole = scaled(stack([self.constant(np.zeros(0)), *(self._rows[number].function for number in order)]), factor)
        matrix = whole[:, 1 : self._columns]
        matrix.eliminate_zeros()
        matrix.sort_indices()
        offsets = whole @ np.eye(1, self._room)[0]

        def unscaled(iterate: Iterate) -> Recovered:
            readings = iterate.y * factor * scale
            for rows in (block.rows for block in blocks if block.smooth):
                readings[rows] = -iterate.s[rows] / factor[rows]
            return recover(iterate.z, [places[number].of(readings) for number in range(len(places))])

        return ConicForm(
            quadratic,
            costs[1:],
            matrix,
            matrix.T,
            offsets,
            np.concatenate(softness),
            blocks,
            costs[0],
            unit / scale,
            count_pass,
            unscaled,
        )

    def _objective(self, linear: Function, scale: float) -> tuple[sp.csr_array, Array]:
        """P, and the constant followed by q."""
        columns = self._columns
        costs = linear.toarray()[0, :columns] / scale
        quadratic = sp.csr_array((columns - 1, columns - 1))
        while self._quadratics:
            term = self._quadratics.pop()
            costs += np.append(0.5, np.ones(columns - 1)) * term[:1, :columns].toarray()[0] / scale
            term = term[1:columns, 1:columns]
            term.data /= scale
            quadratic = quadratic + term if quadratic.nnz else term
        return quadratic, costs


def _rank(rows: _Rows) -> int:
    """Equalities come first, as one block, and then the inequalities as another."""
    if not rows.is_separable:
        return 2
    return 0 if rows.dual_set == Free() else 1


def _block(rows: _Rows, place: slice, sizes: Array, scale: float) -> Block:
    """For rows that are divided by their sizes."""
    block = Block(rows.dual_set, place, rows.width)
    if rows.weights is None:
        return block
    if rows.smooth is not None:
        return block._replace(smooth=_smooth_term(rows.smooth, sizes, rows.weights / scale))
    if block.cone is not None:
        return block._replace(logs=rows.weights / scale)
    return block._replace(weights=rows.weights * sizes / scale)


def _smooth_term(function: Elementwise, sizes: Array, weights: Array) -> SmoothTerm:
    def derivatives(v: Array) -> tuple[Array, Array, Array]:
        values, slopes, curvatures = function.derivatives(v * sizes)
        return weights * values, weights * sizes * slopes, weights * np.square(sizes) * curvatures

    return SmoothTerm(derivatives, function.is_singular, STRIDE * (function.bend or math.inf) / sizes)
