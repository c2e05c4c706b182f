"""From the graph to a tape: merge like atoms into one node, and store each affine function as suits its pattern."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, compact
from cvxpy_rls.compiler.affine import Affine, stack
from cvxpy_rls.compiler.graph import Application, Graph, Multiplication, Source
from cvxpy_rls.oracles.maps.linear import Dense, Diagonal, LinearMap, Sparse
from cvxpy_rls.oracles.tape import Layer, Link, Node, Product, Tape

# A larger atom keeps a node of its own: it gains nothing from merging, and only the functions that use it pay for it.
MERGE_BELOW = 1000

# A link of up to this many entries is dense whatever its pattern: NumPy is done before SciPy has checked its arguments.
SMALL_LINK = 8192

# A link with a larger share of nonzeros is dense.
DENSE_ABOVE = 0.25


class Place(NamedTuple):
    """Where a source's columns lie: in this block of the tape, at these positions."""

    block: int
    positions: slice


class Linked(NamedTuple):
    tape: Tape
    places: dict[Source, Place]


def link(graph: Graph, outputs: Affine) -> Linked:
    linker = Linker(graph)
    return Linked(linker.tape([*linker.arguments(), outputs]), linker.places)


class Linker:
    """The blocks of a graph's tape. It makes the stages from their arguments, and can do so again for new numbers."""

    def __init__(self, graph: Graph) -> None:
        blocks = _blocks(graph)
        self.places: dict[Source, Place] = {}
        for block, sources in enumerate(blocks):
            position = 0
            for source in sources:
                self.places[source] = Place(block, slice(position, position + source.size))
                position += source.size
        self._stages = blocks[1:]
        self._layers = _Layers(graph, blocks, self.places)
        self.variables = self._layers.sizes[0]

    @property
    def matrices(self) -> dict[int, LinearMap]:
        """Of the products, by stage."""
        firsts = (sources[0] for sources in self._stages)
        return {index: first.map for index, first in enumerate(firsts) if isinstance(first, Multiplication)}

    def arguments(self) -> list[Affine]:
        """Of the stages."""
        return [_merged_argument(sources) for sources in self._stages]

    def tape(self, arguments: list[Affine]) -> Tape:
        """From those of the stages, and then the outputs."""
        stages = [self.stage(index, argument) for index, argument in enumerate(arguments[:-1])]
        return Tape(self.variables, stages, self.layer(arguments[-1]))

    def layer(self, argument: Affine) -> Layer:
        return self._layers.build(argument)

    def stage(self, index: int, argument: Affine) -> Node | Product:
        sources, layer = self._stages[index], self.layer(argument)
        first = sources[0]
        if isinstance(first, Multiplication):
            return Product(layer, first.map, first.size // first.map.shape[0])
        parts = np.array([source.size for source in sources])
        rule = first.rule.merged_with([source.rule for source in sources[1:]])
        lone = self._layers.lone(argument, layer)
        return Node(layer, rule, first.width, argument.size // first.width, first.role, parts, lone, first.name)


def _blocks(graph: Graph) -> list[list[Any]]:
    """The sources that share each block: the variables first, then the stages in an order that works."""
    variables, stages = [], dict[Any, list[Source]]()
    for source in graph.sources:
        if type(source) is Source:
            variables.append(source)
        elif isinstance(source, Application) and source.rule.merge_family is not None:
            stages.setdefault((source.rule.merge_family, source.width), []).append(source)
        elif isinstance(source, Application) and source.argument.size < MERGE_BELOW:
            stages.setdefault((source.depth, source.rule, source.width, source.role), []).append(source)
        else:
            stages[source] = [source]
    ordered = sorted(stages.values(), key=lambda sources: (sources[0].depth, isinstance(sources[0], Multiplication)))
    return [variables, *ordered]


def _merged_argument(sources: list[Any]) -> Affine:
    argument = stack([source.argument for source in sources])
    if len(sources) == 1 or sources[0].width == 1:
        return argument
    grid = np.arange(argument.size).reshape(sources[0].width, -1)
    parts = np.split(grid, np.cumsum([source.size for source in sources[:-1]]), axis=1)
    return argument.summed(np.concatenate([part.reshape(-1) for part in parts]), argument.size)


class _Layers:
    def __init__(self, graph: Graph, blocks: list[list[Any]], places: dict[Source, Place]) -> None:
        self.sizes = [sum(source.size for source in sources) for sources in blocks]
        self._affine = [not sources or sources[0].depth == 0 for sources in blocks]
        self._starts = np.array([source.start for source in graph.sources])
        self._block = np.array([places[source].block for source in graph.sources])
        self._shift = np.array([places[source].positions.start for source in graph.sources]) - self._starts

    def _sources(self, columns: Array) -> Array:
        return np.searchsorted(self._starts, columns, side="right") - 1

    def build(self, function: Affine) -> Layer:
        rows, columns, values = function.rows, function.columns, function.values
        links = []
        if len(values):
            sources = self._sources(columns)
            blocks, columns = self._block[sources], columns + self._shift[sources]
            present = np.flatnonzero(np.bincount(blocks)).tolist()
            for block in present:
                chosen = slice(None) if len(present) == 1 else blocks == block
                links.append(self._link(block, function.size, rows[chosen], columns[chosen], values[chosen]))
        linear = [link for link in links if self._affine[link.block]]
        nonlinear = [link for link in links if not self._affine[link.block]]
        return Layer(function.size, compact(function.offset), linear, nonlinear)

    def lone(self, function: Affine, layer: Layer) -> Array | bool:
        if not any(link.block == 0 for link in layer.linear):
            return False
        # An entry that reads anything but a variable counts as two terms, and so is never lone.
        terms = np.where(self._block[self._sources(function.columns)] == 0, 1, 2)
        lone = np.bincount(function.rows, terms, function.size) == 1
        return lone if lone.any() != lone.all() else bool(lone[0])

    def _link(self, block: int, size: int, rows: Array, columns: Array, values: Array) -> Link:
        top, left = int(rows.min()), int(columns.min())
        height, width = int(rows.max()) + 1 - top, int(columns.max()) + 1 - left
        matrix = _map(rows - top, columns - left, values, (height, width))
        row_window = None if height == size else slice(top, top + height)
        return Link(block, row_window, None if width == self.sizes[block] else slice(left, left + width), matrix)


def _map(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> LinearMap:
    height, width = shape
    if height == width <= len(values) and np.array_equal(rows, columns):  # an entry may come in several terms
        return Diagonal(compact(np.bincount(rows, values, height)), height)
    if height * width <= max(SMALL_LINK, len(values) / DENSE_ABOVE):
        return Dense(np.bincount(rows * width + columns, values, height * width).reshape(shape))
    return Sparse(sp.csr_array((values, (rows, columns)), shape=shape))
