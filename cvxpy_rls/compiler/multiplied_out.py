"""Affine functions with the Parameters multiplied out, so that new values cost one sparse product.

Each coefficient and each constant of such a function is a sum of weights times `Parameters.numbers`. This is what
CVXPY's manual calls the map from parameters to problem data ("Disciplined Parametrized Programming"), taken after
presolve. Its transpose is the same terms summed by number.
"""

from typing import TypeGuard

import numpy as np

from cvxpy_rls.arrays import Array, flat_index
from cvxpy_rls.compiler.affine import CANCELLED_SUM, Affine, stack
from cvxpy_rls.compiler.graph import Graph, Multiplication, Source
from cvxpy_rls.compiler.parameters import Outdated, Parameters, Varying

# Multiplying out may make this many terms, or this many for each that the function had. Products of products make more.
MOST_TERMS = 1_000_000
MOST_GROWTH = 10


def is_folded(source: Source) -> TypeGuard[Multiplication]:
    return isinstance(source, Multiplication) and isinstance(source.map, Varying) and source.map.first is not None


class Sums:
    """Entry i is the sum of weights[t] * numbers[places[t]] over every t with targets[t] == i."""

    def __init__(self, targets: Array, places: Array, weights: Array, size: int) -> None:
        self._targets, self._places, self._weights, self._size = targets, places, weights, size
        self._varying = places[places > 0]
        self._may_cancel = np.bincount(targets).max(initial=0) > 1

    def reads(self, is_new: Array) -> bool:
        return bool(len(self._varying) and is_new[self._varying].any())

    def at(self, numbers: Array) -> Array:
        """As in `Affine.merged`, what rounding leaves of terms that cancel is zero."""
        terms = self._weights * numbers[self._places]
        sums = np.bincount(self._targets, terms, self._size).astype(float, copy=False)
        if self._may_cancel:
            sums[np.abs(sums) < CANCELLED_SUM * np.bincount(self._targets, np.abs(terms), self._size)] = 0.0
        return sums


class Expanded:
    """An affine function of the columns, in a pattern that holds for all values of the Parameters."""

    def __init__(self, rows: Array, columns: Array, coefficients: Sums, constants: Sums) -> None:
        self._rows, self._columns = rows, columns
        self.coefficients, self.constants = coefficients, constants
        self._is_kept: Array | None = None

    def at(self, numbers: Array) -> Affine:
        """Its `rows` are the very same array for as long as the same coefficients are zero."""
        values = self.coefficients.at(numbers)
        is_kept = values != 0
        if self._is_kept is None or (is_kept != self._is_kept).any():
            self._is_kept, self._pattern = is_kept, (self._rows[is_kept], self._columns[is_kept])
        return Affine(*self._pattern, values[is_kept], self.constants.at(numbers))


class Expander:
    """While it works, a triplet's column is coded with the place of its number: place * width + column.

    The last column stands for the constant 1.
    """

    def __init__(self, graph: Graph, parameters: Parameters) -> None:
        self._parameters, self._width = parameters, graph.columns + 1
        folded = [source for source in graph.sources if is_folded(source)]
        self._starts = np.array([source.start for source in folded], dtype=np.intp)
        self._is_folded = np.zeros(graph.columns, dtype=bool)
        self._outputs: list[Affine] = []
        for source in folded:
            self._outputs.append(self._multiplied_out(source))
            self._is_folded[source.start : source.start + source.size] = True

    def expand(self, function: Affine) -> Expanded | None:
        """None if the function reads no Parameter."""
        if not self._is_folded[function.columns].any():
            return None
        terms = self._coded(function)
        places, columns = np.divmod(terms.columns, self._width)
        is_constant = columns == self._width - 1
        constants = Sums(terms.rows[is_constant], places[is_constant], terms.values[is_constant], function.size)
        kept = np.flatnonzero(~is_constant)
        pattern, targets = np.unique(flat_index(terms.rows[kept], columns[kept], self._width), return_inverse=True)
        coefficients = Sums(targets, places[kept], terms.values[kept], len(pattern))
        rows, columns = np.divmod(pattern, self._width)
        return Expanded(rows, columns, coefficients, constants)

    def _coded(self, function: Affine) -> Affine:
        """With the folded products replaced by their terms, and the offset made into terms too."""
        is_product = self._is_folded[function.columns]
        plain, uses = function.only(~is_product), function.only(is_product)
        rows, zeros = np.flatnonzero(function.offset), np.zeros(function.size)
        terms = Affine(plain.rows, plain.columns.astype(np.int64), plain.values, zeros)
        terms += Affine(rows, np.full(len(rows), self._width - 1, dtype=np.int64), function.offset[rows], zeros)
        if not len(uses.values):
            return terms
        owners = np.searchsorted(self._starts, uses.columns, side="right") - 1
        present, which = np.unique(owners, return_inverse=True)
        outputs = [self._outputs[owner] for owner in present]
        tops = np.cumsum([0, *(each.size for each in outputs)])
        entries = tops[which] + uses.columns - self._starts[owners]
        return terms + _taken(stack(outputs), entries).scaled(uses.values).summed(uses.rows, function.size)

    def _multiplied_out(self, product: Multiplication) -> Affine:
        matrix = product.map
        assert isinstance(matrix, Varying)
        assert matrix.first is not None
        (height, width), (rows, columns) = matrix.shape, matrix.pattern()
        copies = np.arange(product.size // height)[:, None]
        terms = _taken(self._coded(product.argument), (columns + width * copies).reshape(-1))
        inner, variables = np.divmod(terms.columns, self._width)
        places = self._parameters.products(matrix.first + terms.rows % len(rows), inner)
        terms = Affine(terms.rows, flat_index(places, variables, self._width), terms.values, terms.offset)
        return terms.summed(rows + height * copies, product.size)


def _taken(function: Affine, entries: Array) -> Affine:
    if function.lengths()[entries].sum() > max(MOST_TERMS, MOST_GROWTH * len(function.values)):
        raise Outdated
    return function.take(entries)
