"""From the graph to a tape: merge like atoms into one node, and store each affine function as suits its pattern."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, compact, flat_index
from cvxpy_rls.compiler.affine import LONG, Affine, stack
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
        stages = [self.stage(index, self.wiring(each), each) for index, each in enumerate(arguments[:-1])]
        return Tape(self.variables, stages, self.wiring(arguments[-1]).layer(arguments[-1]))

    def wiring(self, function: Affine) -> "Wiring":
        return self._layers.wiring(function)

    def stage(self, index: int, wiring: "Wiring", argument: Affine) -> Node | Product:
        sources, layer = self._stages[index], wiring.layer(argument)
        first = sources[0]
        if isinstance(first, Multiplication):
            return Product(layer, first.map, first.size // first.map.shape[0])
        parts = np.array([source.size for source in sources])
        rule = first.rule.merged_with([source.rule for source in sources[1:]])
        return Node(layer, rule, first.width, argument.size // first.width, first.role, parts, wiring.lone, first.name)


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


class _Wire(NamedTuple):
    """A link but for its values."""

    block: int
    rows: slice | None
    columns: slice | None
    is_linear: bool
    triplets: Array | slice  # of the function, which it takes
    fill: Callable[[Array], LinearMap]  # from their values


class Wiring(NamedTuple):
    """What a layer owes to its function's pattern alone."""

    wires: list[_Wire]
    lone: Array | bool  # see `Node`

    def layer(self, function: Affine) -> Layer:
        linear, nonlinear = list[Link](), list[Link]()
        for block, rows, columns, is_linear, triplets, fill in self.wires:
            (linear if is_linear else nonlinear).append(Link(block, rows, columns, fill(function.values[triplets])))
        return Layer(function.size, compact(function.offset), linear, nonlinear)


class _Layers:
    def __init__(self, graph: Graph, blocks: list[list[Any]], places: dict[Source, Place]) -> None:
        self.sizes = [sum(source.size for source in sources) for sources in blocks]
        self._affine = [not sources or sources[0].depth == 0 for sources in blocks]
        self._ends = np.array([source.start + source.size for source in graph.sources])
        self._block = np.array([places[source].block for source in graph.sources])
        self._shift = np.array([places[source].positions.start - source.start for source in graph.sources])

    def wiring(self, function: Affine) -> Wiring:
        if not len(function.values):
            return Wiring([], False)
        if (wiring := self._wiring_of_runs(function)) is not None:
            return wiring
        sources = self._ends.searchsorted(function.columns, side="right")
        blocks, columns = self._block[sources], function.columns + self._shift[sources]
        present, wires = np.bincount(blocks).nonzero()[0].tolist(), []
        for block in present:
            chosen = slice(None) if len(present) == 1 else blocks == block
            wires.append(self._wire(block, function.size, function.rows[chosen], columns[chosen], chosen))
        if present[0] != 0:
            return Wiring(wires, False)
        # An entry that reads anything but a variable counts as two terms, and so is never lone.
        lone = np.bincount(function.rows, None if len(present) == 1 else 1 + (blocks > 0), function.size) == 1
        return Wiring(wires, lone if 0 < np.count_nonzero(lone) < len(lone) else bool(lone[0]))

    def _wiring_of_runs(self, function: Affine) -> Wiring | None:
        """Three times quicker, for a long function that reads a few blocks of atoms or products straight through."""
        rows, columns = function.rows, function.columns
        if len(columns) < LONG or len(jumps := np.flatnonzero(np.diff(columns) != 1) + 1) >= len(self.sizes):
            return None
        wires: list[_Wire] = []
        for first, end in pairwise([0, *jumps.tolist(), len(columns)]):
            source, last = self._ends.searchsorted(columns[[first, end - 1]], side="right")
            block, run = int(self._block[source]), slice(first, end)
            if block == 0 or source != last or any(wire.block == block for wire in wires):
                return None
            wires.append(self._wire(block, function.size, rows[run], columns[run] + self._shift[source], run))
        return Wiring(sorted(wires, key=lambda wire: wire.block), False)

    def _wire(self, block: int, size: int, rows: Array, columns: Array, triplets: Array | slice) -> _Wire:
        top, left = int(rows.min()), int(columns.min())
        height, width = int(rows.max()) + 1 - top, int(columns.max()) + 1 - left
        row_window = None if height == size else slice(top, top + height)
        column_window = None if width == self.sizes[block] else slice(left, left + width)
        fill = _filler(rows - top if top else rows, columns - left if left else columns, (height, width))
        return _Wire(block, row_window, column_window, self._affine[block], triplets, fill)


def _filler(rows: Array, columns: Array, shape: tuple[int, int]) -> Callable[[Array], LinearMap]:
    """An entry may come in several terms."""
    height, width = shape
    if height == width <= len(rows) and (rows == columns).all():
        return lambda values: Diagonal(compact(np.bincount(rows, values, height)), height)
    places = columns if height == 1 else flat_index(rows, columns, width)
    if height * width <= max(SMALL_LINK, len(rows) / DENSE_ABOVE):
        return lambda values: Dense(np.bincount(places, values, height * width).reshape(shape))
    order = places.argsort(kind="stable")
    places = places[order]
    is_first = np.ones(len(places), dtype=bool)
    is_first[1:] = places[1:] != places[:-1]
    firsts, places = is_first.nonzero()[0], places[is_first]
    index = np.int32 if max(len(places), height, width) < 2**31 else np.int64
    indices = (places % width).astype(index)
    starts = places.searchsorted(np.arange(height + 1, dtype=np.int64) * width).astype(index)
    return lambda values: Sparse(sp.csr_array((np.add.reduceat(values[order], firsts), indices, starts), shape=shape))
