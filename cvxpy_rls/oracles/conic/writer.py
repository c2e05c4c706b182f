"""The sheet on which rows are written out. An affine function is a sparse matrix whose column 0 holds its constants."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Rule, Smoothing
from cvxpy_rls.cones.linear import Free, Nonnegative, SecondOrder, Semidefinite
from cvxpy_rls.cones.scaling import Curve
from cvxpy_rls.conic_form import Span, Unfolded
from cvxpy_rls.sets.base import ConvexSet

Function: TypeAlias = sp.csr_array

# From the multipliers of all the sheet's entries to what one atom or constraint makes of them, (width, groups).
Reader: TypeAlias = Callable[[list[Array]], Array]

CONES = (Free(), Nonnegative(), SecondOrder(), Semidefinite())

# Newton's model of an exponential holds over about this many of its bends.
STRIDE = 3.0


def scaled(function: Function, factors: Array | float) -> Function:
    """Each row times its factor."""
    each = np.repeat(factors, np.diff(function.indptr)) if np.ndim(factors) else factors
    return sp.csr_array((function.data * each, function.indices, function.indptr), shape=function.shape)


def stack(functions: list[Function]) -> Function:
    return functions[0] if len(functions) == 1 else sp.vstack(functions, format="csr")


def tiled(function: Function, times: int) -> Function:
    return function[np.tile(np.arange(function.shape[0]), times)]


def summed(function: Function, width: int) -> Function:
    """The sum of each group's entries."""
    count, groups = function.shape[0], function.shape[0] // width
    order = np.arange(count).reshape(width, groups).T.reshape(-1)
    return sp.csr_array((np.ones(count), order, width * np.arange(groups + 1)), shape=(groups, count)) @ function


def group_sizes(function: Function, width: int, constants: bool = False) -> Array:
    """How much each group's entries change under a typical move; or their size, if `constants` count too."""
    squares = np.square(function.data) * (constants | (function.indices > 0))
    rows = np.bincount(np.repeat(np.arange(function.shape[0]), np.diff(function.indptr)), squares, function.shape[0])
    sizes = np.sqrt(rows.reshape(width, -1).mean(axis=0))
    if sizes.all():
        return sizes
    return np.where(sizes > 0, sizes, 1.0 if constants else group_sizes(function, width, constants=True))


class _Entry(NamedTuple):
    dual_set: ConvexSet
    function: Function
    width: int
    weights: Array | None
    softness: Array | float
    rule: Rule | None = None

    @property
    def rank(self) -> int:
        """Entries of the first two ranks join into one span each."""
        return CONES.index(self.dual_set) if self.dual_set in CONES[:2] and self.weights is None else 2


class Sheet:
    def __init__(self, room: int) -> None:
        """With room for this many variables."""
        self._room, self._columns = room + 1, 1
        self._entries: list[_Entry] = []
        self._forms: list[sp.csr_array] = []

    def constant(self, values: Array) -> Function:
        count = len(values)
        return sp.csr_array((values, np.zeros(count, dtype=int), np.arange(count + 1)), shape=(count, self._room))

    def variables(self, scales: Array) -> Function:
        """New ones, of about these sizes."""
        count, self._columns = len(scales), self._columns + len(scales)
        columns = np.arange(self._columns - count, self._columns)
        return sp.csr_array((scales, columns, np.arange(count + 1)), shape=(count, self._room))

    def named(self, function: Function) -> Function:
        """New variables that equal the function."""
        names = self.variables(group_sizes(function, 1))
        self.enter(Free(), function - names)
        return names

    def enter(
        self,
        dual_set: ConvexSet,
        function: Function,
        width: int = 1,
        weights: Array | None = None,
        softness: Array | float = 0.0,
    ) -> Reader:
        """Add rows. With `weights` they are a term of the objective: a support function, or a cone's logarithm."""
        place = len(self._entries)
        self._entries.append(_Entry(dual_set, function, width, weights, softness))
        return lambda multipliers: multipliers[place]

    def bend(self, rule: Rule, function: Function, weights: Array) -> Reader:
        """Add a smooth elementwise atom to the objective. What is read back is its argument."""
        read = self.enter(Free(), function, 1, weights)
        self._entries[-1] = self._entries[-1]._replace(rule=rule)
        return read

    def charge(self, function: Function, matrix: Any) -> None:
        """Add u' matrix u / 2 to the objective."""
        self._forms.append(function.T.tocsr() @ (sp.csr_array(matrix) @ function))

    def finish(
        self,
        objective: Function,
        unit: float,
        floor: float,
        count_pass: Callable[[], None],
        fold: Callable[[Array, list[Array]], Any],
    ) -> Unfolded:
        """Scale each group of rows to unit size, and the objective by `unit`."""
        entries, columns = self._entries, self._columns
        costs, quadratic = objective.toarray()[0, :columns] / unit, sp.csr_array((columns - 1, columns - 1))
        while self._forms:
            form = self._forms.pop()
            costs += np.append(0.5, np.ones(columns - 1)) * form[:1, :columns].toarray()[0] / unit
            form = form[1:columns, 1:columns]
            form.data /= unit
            quadratic = quadratic + form if quadratic.nnz else form
        order = sorted(range(len(entries)), key=lambda k: entries[k].rank)
        spans, places, factors, softness, top, rank = list[Span](), {}, [np.zeros(0)], [np.zeros(0)], 0, 2
        for k in order:
            dual_set, function, width, weights, soft, rule = entries[k]
            sizes, rows = group_sizes(function, width), slice(top, top + function.shape[0])
            factors.append(np.tile(1 / sizes, width))
            softness.append(np.tile(soft * unit / np.square(sizes), width))
            places[k], top = (rows, width), rows.stop
            if weights is None:
                start = spans.pop().rows.start if entries[k].rank == rank < 2 else rows.start
                spans.append(Span(dual_set, slice(start, top), width))
            elif rule is not None:
                spans.append(Span(dual_set, rows, width, curve=_curve(rule, sizes, weights / unit)))
            elif dual_set in CONES:
                spans.append(Span(dual_set, rows, width, logs=weights / unit))
                costs[0] -= math.isqrt(width) * weights @ np.log(sizes) / unit
            else:
                spans.append(Span(dual_set, rows, width, weights * sizes / unit))
            rank = entries[k].rank
        factor = np.concatenate(factors)
        whole = scaled(stack([self.constant(np.zeros(0)), *(entries[k].function for k in order)]), factor)
        matrix, offsets = whole[:, 1:columns], whole @ np.eye(1, self._room)[0]
        matrix.eliminate_zeros()
        matrix.sort_indices()

        def folded(z: Array, s: Array, y: Array) -> Any:
            y = y * factor * unit
            for rows in (span.rows for span in spans if span.curve):
                y[rows] = -s[rows] / factor[rows]
            return fold(z, [y[places[k][0]].reshape(places[k][1], -1) for k in range(len(places))])

        return Unfolded(
            quadratic,
            costs[1:],
            matrix,
            offsets,
            np.concatenate(softness),
            spans,
            costs[0],
            floor / unit,
            count_pass,
            folded,
        )


def _curve(rule: Rule, sizes: Array, weights: Array) -> Curve:
    def at(v: Array) -> tuple[Array, Array, Array]:
        values, slopes = rule.exact(v * sizes)
        bends = rule.curvature(v * sizes, 0.0, 0.0).diagonal
        return weights * values, weights * sizes * slopes, weights * np.square(sizes) * bends

    return Curve(at, rule.smoothing is Smoothing.EXTENDED, STRIDE * (rule.bend or math.inf) / sizes)
