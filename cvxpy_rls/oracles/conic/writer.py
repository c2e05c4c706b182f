"""Collects what the atoms and constraints write, and scales it into a conic form. See `sets.epigraph.Writer`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.cones.cone import BarrierCone, Cone
from cvxpy_rls.cones.exponential import Exponential
from cvxpy_rls.cones.free import Free
from cvxpy_rls.cones.nonnegative import Nonnegative
from cvxpy_rls.cones.power import Power
from cvxpy_rls.cones.second_order import SecondOrder
from cvxpy_rls.cones.semidefinite import Semidefinite
from cvxpy_rls.conic_form import Block, ConicForm, Iterate, Recovered, SmoothTerm
from cvxpy_rls.linalg.square_root import square_root
from cvxpy_rls.protocol import Scales
from cvxpy_rls.sets.base import ConvexSet
from cvxpy_rls.sets.epigraph import Elementwise, Reader, SquareRoot, group_sizes, offsets, scaled
from cvxpy_rls.sets.function import Function, stack

# Newton's model of an exponential holds over about this many of its bends.
STRIDE = 3.0

# A limit that is further off than this many typical moves is scaled down to that distance. Its constant's rounding
# would otherwise be the largest residual, and it would pull the first iterate towards it.
FAR = 100.0

# With at most so many rows in cones of at most this width, a block's calls cost a step more than padding does.
FEW_ROWS = 600
NARROW = 6


class _Rows(NamedTuple):
    """What one call has written. See `conic_form.Block`."""

    dual_set: ConvexSet | BarrierCone
    function: Function
    width: int = 1
    weights: Array | None = None  # in the objective: of a support function, a cone's barrier or a smooth term
    softness: Array | float = 0.0
    smooth: Elementwise | None = None


class ConicWriter:
    def __init__(self, most_variables: int) -> None:
        self._room = most_variables + 1
        self._columns = 1
        self._rows: list[_Rows] = []
        self._quadratics: list[sp.csr_array] = []

    def constant(self, values: Array) -> Function:
        count = len(values)
        return Function(values, np.zeros(count, dtype=np.int32), np.arange(count + 1), self._room)

    def variables(self, sizes: Array) -> Function:
        count = len(sizes)
        columns = np.arange(self._columns, self._columns + count, dtype=np.int32)
        self._columns += count
        return Function(sizes, columns, np.arange(count + 1), self._room)

    def named(self, u: Function) -> Function:
        names = self.variables(group_sizes(u, 1))
        self.equal_zero(u - names)
        return names

    def constrain(self, cone: Cone, u: Function, width: int, logs: Array | None = None) -> Reader:
        return self._add(_Rows(cone, cone.rows(u, width), width, logs))

    def equal_zero(self, u: Function) -> Reader:
        return self.constrain(Free(), u, 1)

    def at_most_zero(self, u: Function) -> Reader:
        return self.constrain(Nonnegative(), u, 1)

    def second_order(self, u: Function, width: int) -> Reader:
        return self.constrain(SecondOrder(), u, width)

    def semidefinite(self, u: Function, width: int, logs: Array | None = None) -> Reader:
        return self.constrain(Semidefinite(), u, width, logs)

    def exponential(self, x: Function, y: Function, z: Function) -> Reader:
        return self._add(_Rows(Exponential(), -stack([x, y, z]), 3))

    def power(self, x: Function, y: Function, z: Function, alpha: Array | float) -> Reader:
        """Scaling the bases keeps the cone, so they are brought to one size."""
        alpha = np.full(x.shape[0], alpha)
        of_x, of_y = group_sizes(x, 1, constants=True), group_sizes(y, 1, constants=True)
        factors = 1 / np.array([of_x, of_y, of_x**alpha * of_y ** (1 - alpha)])
        multipliers = self._add(_Rows(Power(alpha), scaled(stack([x, y, z]), -factors.ravel()), 3))
        return lambda y: multipliers(y) * factors

    def square_root(self, matrix: Matrix) -> SquareRoot:
        return SquareRoot(*square_root(matrix))

    def add_support(self, dual_set: ConvexSet, u: Function, width: int, weights: Array) -> Reader:
        """The objective gains a kinked atom as it is. The reader gives its slopes."""
        multipliers = self._add(_Rows(dual_set, u, width, weights))
        return lambda y: multipliers(y) / weights

    def add_squares(self, u: Function, weights: Array) -> Reader:
        softness = 0.5 / weights
        multipliers = self._add(_Rows(Free(), u, softness=softness))
        return lambda y: multipliers(y) * softness

    def add_quadratic(self, u: Function, matrix: Matrix) -> None:
        rows = u.to_sparse()
        if isinstance(matrix, np.ndarray) and (np.diff(rows.indptr) == 1).all() and (np.diff(rows.indices) > 0).all():
            self._quadratics.append(_placed(matrix * rows.data * rows.data[:, None], rows.indices, rows.shape[1]))
        else:
            self._quadratics.append(rows.T.tocsr() @ (sp.csr_array(matrix) @ rows))

    def add_smooth(self, function: Elementwise, u: Function, weights: Array) -> Reader:
        return self._add(_Rows(Free(), u, weights=weights, smooth=function))

    def _add(self, rows: _Rows) -> Reader:
        place, width = len(self._rows), rows.width
        self._rows.append(rows)
        return lambda multipliers: multipliers[place][:width]

    def finish(
        self,
        objective: Function,
        scales: Scales,
        count_pass: Callable[[], None],
        recover: Callable[[list[Array], float], Recovered],
    ) -> ConicForm:
        """Each group of rows gets unit size, and the objective is divided by its typical cost.

        `recover` is given what the readers read.
        """
        self._pad_narrow_cones()
        quadratic, costs = self._objective(objective)
        sizes = [_sizes(rows) for rows in self._rows]
        terms = [
            costs[1:],
            quadratic.diagonal(),
            *(_costs(rows, each) for rows, each in zip(self._rows, sizes, strict=True)),
        ]
        # Not the slope at the probe, which for a high power or an exponential may be nothing like that at the solution.
        slope = math.sqrt(sum(each @ each for each in terms)) or scales.slopes[0]
        scale = slope / math.sqrt(len(scales.variables))
        quadratic.data /= scale
        costs /= scale
        written = [np.tile(1 / each, rows.width) for rows, each in zip(self._rows, sizes, strict=True)]
        ends = np.cumsum([len(each) for each in written], dtype=np.intp)
        # By call, the numbers of its rows in the order of writing.
        grids = [
            np.arange(end - len(each), end).reshape(rows.width, -1)
            for end, each, rows in zip(ends, written, self._rows, strict=True)
        ]
        blocks, order, top = list[Block](), [np.zeros(0, dtype=np.intp)], 0
        for family in self._families():
            order.append(np.hstack([grids[number] for number in family]).ravel())
            first = self._rows[family[0]]
            block = _block(first, slice(top, top + len(order[-1])), sizes[family[0]], scale)
            if isinstance(first.dual_set, Power):
                block = block._replace(dual_set=Power.joined([self._rows[number].dual_set for number in family]))
            if block.logs is not None:  # the barrier of the scaled rows is off by a constant
                costs[0] -= math.isqrt(block.width) * block.logs @ np.log(sizes[family[0]])
            blocks.append(block)
            top = block.rows.stop
        numbers = np.concatenate(order)
        factor = np.concatenate([np.zeros(0), *written])[numbers]
        softness = np.concatenate(
            [np.zeros(0), *(np.full(rows.function.shape[0], rows.softness) for rows in self._rows)]
        )
        whole = scaled(stack([self.constant(np.zeros(0)), *(rows.function for rows in self._rows)])[numbers], factor)
        matrix = _on_variables(whole, self._columns - 1)

        def unscaled(iterate: Iterate, weight: float) -> Recovered:
            readings = iterate.y * factor * (scale * weight)
            for rows in (block.rows for block in blocks if block.smooth):
                readings[rows] = -iterate.s[rows] / factor[rows]
            as_written = np.empty(len(readings))
            as_written[numbers] = readings
            return recover([as_written[grid] for grid in grids], weight)

        return ConicForm(
            quadratic=quadratic,
            costs=costs[1:],
            matrix=matrix,
            transposed=matrix.T,
            offsets=offsets(whole),
            softness=softness[numbers] * scale * np.square(factor),
            blocks=blocks,
            constant=costs[0],
            unit=scales.unit / scale,
            scale=scales.variables,
            count_pass=count_pass,
            recover=unscaled,
        )

    def _pad_narrow_cones(self) -> None:
        """Entries of zero leave a second-order cone as it is, and cones of one width share a block."""
        narrow = [
            number
            for number, rows in enumerate(self._rows)
            if isinstance(rows.dual_set, SecondOrder) and rows.width <= NARROW and rows.function.shape[0] <= FEW_ROWS
        ]
        width = max((self._rows[number].width for number in narrow), default=0)
        for number in narrow:
            rows = self._rows[number]
            if missing := (width - rows.width) * rows.function.shape[0] // rows.width:
                padded = stack([rows.function, self.constant(np.zeros(missing))])
                self._rows[number] = rows._replace(function=padded, width=width)

    def _families(self) -> list[list[int]]:
        """The calls that share each block: the constraints in one cone of one width. Equalities come first."""
        families: dict[object, list[int]] = {(Free, 1): []}
        for number, rows in enumerate(self._rows):
            key = (type(rows.dual_set), rows.width) if rows.weights is None else number
            families.setdefault(key, []).append(number)
        return [family for family in families.values() if family]

    def _objective(self, linear: Function) -> tuple[sp.csr_array, Array]:
        """P, and the constant followed by q."""
        columns = self._columns
        costs = np.bincount(linear.indices, linear.data, columns).astype(float)
        quadratic = sp.csr_array((columns - 1, columns - 1))
        while self._quadratics:
            term = self._quadratics.pop()
            costs += np.append(0.5, np.ones(columns - 1)) * term[:1, :columns].toarray()[0]
            term = term[1:columns, 1:columns]
            quadratic = quadratic + term if quadratic.nnz else term
        return quadratic, costs


def _on_variables(function: Function, count: int) -> sp.csr_array:
    """Without its constants and its zeros."""
    is_kept = (function.indices > 0) & (function.data != 0)
    index = np.int32 if function.nnz < 2**31 else np.int64
    starts = np.append(0, is_kept.cumsum())[function.indptr].astype(index)
    arrays = function.data[is_kept], (function.indices[is_kept] - 1).astype(index, copy=False), starts
    matrix = sp.csr_array(arrays, shape=(function.shape[0], count))
    matrix.sort_indices()
    return matrix


def _sizes(rows: _Rows) -> Array:
    sizes = group_sizes(rows.function, rows.width)
    if not isinstance(rows.dual_set, Nonnegative) or rows.weights is not None:
        return sizes
    return np.maximum(sizes, -offsets(rows.function) / FAR)


def _costs(rows: _Rows, sizes: Array) -> Array:
    """About what a typical move of each group adds to the objective."""
    if rows.weights is not None:
        return rows.weights * (1.0 if isinstance(rows.dual_set, Cone) and rows.smooth is None else sizes)
    return np.square(sizes) / rows.softness if np.any(rows.softness) else np.zeros(0)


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


def _placed(matrix: Array, places: Array, size: int) -> sp.csr_array:
    """A dense matrix on these rising rows and columns, in a fraction of the time of two sparse products."""
    starts = np.append(0, np.bincount(places, minlength=size).cumsum() * len(places))
    placed = sp.csr_array((matrix.ravel(), np.tile(places, len(places)), starts), shape=(size, size))
    placed.eliminate_zeros()
    return placed
