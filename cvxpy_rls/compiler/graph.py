"""What the walk over the expression tree builds: sources of columns, and constraints on affine functions of them."""

from typing import Any

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.compiler.affine import Affine
from cvxpy_rls.compiler.data import require_finite
from cvxpy_rls.cones.cone import Cone
from cvxpy_rls.oracles.maps.linear import LinearMap
from cvxpy_rls.oracles.tape import Role
from cvxpy_rls.records import Record

# The room that a graph keeps for more columns, once it has that many.
SPARE_COLUMNS = 100_000


class Source(Record):
    """Columns start to start + size. A plain source is a run of the solver's variables."""

    start: int
    size: int
    depth: int  # nonlinear atoms on the longest path from the variables

    @property
    def value(self) -> Affine:
        return Affine.span(self.start, self.size)


class Application(Source):
    """A rule's value on each of `size` groups; entry i of group g is entry i * size + g of the argument."""

    argument: Affine
    rule: Rule
    role: Role
    name: str

    @property
    def width(self) -> int:
        return self.argument.size // self.size


class Multiplication(Source):
    """A data matrix times each of the vectors that lie one after another in the argument."""

    argument: Affine
    map: LinearMap


class Constraint(Record):
    """y · argument <= 0 for every y in the cone, in each group of `width` entries, laid out as in an `Application`."""

    cone: Cone
    argument: Affine
    width: int
    role: Role
    label: str
    # The size of the constant side as the user wrote it, for each group. -k stands for `Parameters.numbers[k]`.
    side: Array | float = 0.0

    @property
    def groups(self) -> int:
        return self.argument.size // self.width


class Graph:
    def __init__(self) -> None:
        self.sources: list[Source] = []
        self.columns = 0
        self._depths = np.zeros(64, dtype=np.int32)
        self._products: dict[tuple[Any, ...], Multiplication] = {}

    def copy(self) -> "Graph":
        """A graph that can grow without changing this one. It leaves behind the products' keys, which are large."""
        other = Graph()
        other.sources = list(self.sources)
        other.columns = self.columns
        other._depths = self._depths[: self.columns]  # with no room to spare, so it is copied before it is written to
        return other

    def depth(self, function: Affine) -> int:
        return int(self._depths[function.columns].max(initial=0))

    def variables(self, size: int) -> Source:
        source = Source(self.columns, size, 0)
        self._add(source)
        return source

    def apply(self, rule: Rule, argument: Affine, width: int, name: str, role: Role = Role.ATOM) -> Application:
        require_finite(argument.values, argument.offset)
        source = Application(self.columns, argument.size // width, self.depth(argument) + 1, argument, rule, role, name)
        self._add(source)
        return source

    def multiply(self, matrix: LinearMap, argument: Affine) -> Multiplication:
        key = (id(matrix), *argument.key())
        if key not in self._products:
            self._products[key] = self.add_product(matrix, argument)
        return self._products[key]

    def add_product(self, matrix: LinearMap, argument: Affine) -> Multiplication:
        """Like `multiply`, for a product that is known to be new."""
        require_finite(argument.values, argument.offset)
        size = argument.size // matrix.shape[1] * matrix.shape[0]
        source = Multiplication(self.columns, size, self.depth(argument), argument, matrix)
        self._add(source)
        return source

    def _add(self, source: Source) -> None:
        self.sources.append(source)
        self.columns += source.size
        if self.columns > len(self._depths):
            grown = np.empty(self.columns + min(self.columns, SPARE_COLUMNS), dtype=np.int32)
            grown[: source.start] = self._depths[: source.start]
            self._depths = grown
        self._depths[source.start : self.columns] = source.depth


def variable_columns(graph: Graph) -> Array:
    """In the order of the solver's vector."""
    runs = [np.arange(source.start, source.start + source.size) for source in graph.sources if type(source) is Source]
    return np.concatenate(runs)
