"""A model of tall data in miniature. Where no reduction applies to that, the whole need not be scanned.

Every tall array is cut to a few entries, evenly spaced. That keeps the model's structure if its tall arrays meet only
entry by entry or in long sums. The miniature is never solved, so a matrix that is cut keeps nothing but its sign.
"""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.compiler.affine import Affine
from cvxpy_rls.compiler.graph import Application, Constraint, Graph, Multiplication, Source
from cvxpy_rls.compiler.model import Model
from cvxpy_rls.compiler.presolve.reductions.blocks import thin_columns
from cvxpy_rls.compiler.presolve.reductions.running_sums import row_steps
from cvxpy_rls.compiler.presolve.table.flat import marked
from cvxpy_rls.oracles.maps.linear import Dense, LinearMap, Sparse

# Scanning this many entries takes about as long as making the miniature.
TALL = 4096

# More than any count that a reduction calls few.
KEPT = 64


class _Irregular(Exception):
    """Cutting would change the model's structure."""


def _kept(size: int) -> Array:
    return np.arange(size) if size < TALL else np.arange(KEPT) * (size - 1) // (KEPT - 1)


def _stand_in(matrix: LinearMap, height: int, width: int) -> LinearMap:
    column = np.where(np.arange(height) % 2, matrix.sign or 1.0, 2.0 * matrix.sign or -1.0)
    return Dense(np.broadcast_to(column[:, None], (height, width)))


class _Cutter:
    def __init__(self, columns: int) -> None:
        self.graph = Graph()
        self._is_kept = np.zeros(columns, dtype=bool)
        self._sparse_products: list[Multiplication] = []
        self._places = np.empty(columns, dtype=np.intp)

    def function(self, function: Affine, entries: Array) -> Affine:
        if len(entries) < function.size:
            part = function.only(marked(entries, function.size)[function.rows])
            function = Affine(np.searchsorted(entries, part.rows), part.columns, part.values, part.offset[entries])
        part = function.only(self._is_kept[function.columns])
        if len(part.values) < len(function.values):
            before = function.lengths()
            if np.any((part.lengths() < before) & (before < TALL)):
                raise _Irregular
        return Affine(part.rows, self._places[part.columns], part.values, part.offset)

    def argument(self, argument: Affine, width: int) -> tuple[Affine, int]:
        groups, entries = _kept(argument.size // width), _kept(width)
        function = self.function(argument, np.add.outer(entries * (argument.size // width), groups).reshape(-1))
        if len(entries) < width and not len(function.values):
            raise _Irregular
        return function, len(entries)

    def hides_slacks(self, constraint: Constraint) -> bool:
        """Whether the constraint reads a matrix that may hold slacks in its columns."""
        columns = constraint.argument.columns
        return any(
            np.any((columns >= product.start) & (columns < product.start + product.size))
            and thin_columns(product.map) is not None
            for product in self._sparse_products
        )

    def add(self, source: Source) -> None:
        outputs = _kept(source.size)
        if isinstance(source, Application):
            copy: Source = self.graph.apply(source.rule, *self.argument(source.argument, source.width), source.name)
        elif isinstance(source, Multiplication):
            if row_steps(source.map) is not None:
                raise _Irregular
            self._sparse_products += [source] * isinstance(source.map, Sparse)
            if (height := source.map.shape[0]) >= TALL:
                outputs = np.add.outer(np.arange(0, source.size, height), _kept(height)).reshape(-1)
            argument = self.function(source.argument, _kept(source.argument.size))
            copy = self.graph.add_product(_stand_in(source.map, len(outputs), argument.size), argument)
        else:
            copy = self.graph.variables(len(outputs))
        self._is_kept[source.start + outputs] = True
        self._places[source.start + outputs] = np.arange(copy.size) + copy.start


def miniature(model: Model) -> Model | None:
    """None if the model is not tall, or not so regular."""
    sizes = [source.size for source in model.graph.sources] + [each.argument.size for each in model.constraints]
    if 2 * sum(size for size in sizes if size >= TALL) <= sum(sizes):
        return None
    cutter, constraints = _Cutter(model.graph.columns), []
    try:
        for source in model.graph.sources:
            cutter.add(source)
        for each in model.constraints:
            if cutter.hides_slacks(each):
                return None
            constraints.append(
                Constraint(each.cone, *cutter.argument(each.argument, each.width), each.role, each.label)
            )
        return Model(cutter.graph, cutter.function(model.objective, _kept(1)), constraints, [], {})
    except _Irregular:
        return None
