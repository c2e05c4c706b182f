"""The compiled problem: a flat list of stages, with forward, tangent and reverse sweeps.

Block 0 is x and block i + 1 is the output of stage i. A stage reads an affine function of earlier blocks, its layer.
The part of each layer that is affine in x is computed apart (`Tape.affine`), because only that part touches the data:
along a direction it is `affine(x) + t * linear(d)`, so a line search costs no pass. Every array may have batch axes in
front.
"""

from collections.abc import Callable, Iterator
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.oracles.maps.linear import LinearMap
from cvxpy_rls.records import Record
from cvxpy_rls.runtime.waiting import checkpoint


class Link(NamedTuple):
    """layer[rows] += map @ block[columns]. A slice is None where it would take everything."""

    block: int
    rows: slice | None
    columns: slice | None
    map: LinearMap


class Layer(Record):
    size: int
    offset: Array | float
    linear: list[Link]  # from blocks that are affine in x
    nonlinear: list[Link]

    @cached_property
    def links(self) -> list[Link]:
        return self.linear + self.nonlinear

    @cached_property
    def constants(self) -> Array:
        """The offset of each entry. It is only to be read."""
        return np.broadcast_to(self.offset, self.size)


class Role(Enum):
    ATOM = auto()
    CONSTRAINT = auto()  # the rule is the support function of a `Cone`
    DOMAIN = auto()  # likewise, and it must hold exactly, or some atom has no value


class Node(Record):
    """A rule applied to `groups` groups of `width` entries."""

    layer: Layer
    rule: Rule
    width: int
    groups: int
    role: Role
    parts: Array  # how many groups came from each of the atoms that were merged into this node
    lone: Array | bool  # the entries of the layer that are a multiple of one variable, plus a constant
    name: str

    @property
    def size(self) -> int:
        return self.groups

    def group_means(self, flat: Array) -> Array:
        return flat if self.width == 1 else self.grouped(flat).sum(axis=0) / self.width

    def grouped(self, flat: Array) -> Array:
        return flat.reshape(*flat.shape[:-1], self.width, self.groups)


class Product(Record):
    """A data matrix times `copies` vectors that lie one after another in the layer."""

    layer: Layer
    map: LinearMap
    copies: int

    @property
    def size(self) -> int:
        return self.copies * self.map.shape[0]

    def through(self, apply: Callable[[Array], Array], flat: Array) -> Array:
        if self.copies == 1:
            return apply(flat)
        return apply(flat.reshape(*flat.shape[:-1], self.copies, -1)).reshape(*flat.shape[:-1], -1)


# The affine part of each stage's layer, then of the outputs. None stands for zero, or for a stage that is done with.
Affines: TypeAlias = list[Array | None]

# Gives a node's value and gradient from its stage number, the node and its argument.
Kernel: TypeAlias = Callable[[int, Node, Array], tuple[Array, Array]]

# For one function, its derivative with respect to each block that it depends on.
Adjoints: TypeAlias = dict[int, Array]


class Sweep(NamedTuple):
    """A forward sweep: each node's argument and gradient, by stage number, and the outputs."""

    arguments: dict[int, Array]
    gradients: dict[int, Array]
    outputs: Array


def exact_kernel(_: int, node: Node, u: Array) -> tuple[Array, Array]:
    return node.rule.exact(u)


class Tape:
    def __init__(self, variables: int, stages: list[Node | Product], outputs: Layer) -> None:
        self.variables = variables
        self.stages = stages
        self.outputs = outputs
        self.nodes = {index: stage for index, stage in enumerate(stages) if isinstance(stage, Node)}
        self.sizes = [variables] + [stage.size for stage in stages]
        self.sweeps = 0  # over the data, forward or in reverse; a pass is one of each

    def layers(self) -> Iterator[Layer]:
        yield from (stage.layer for stage in self.stages)
        yield self.outputs

    @cached_property
    def maps(self) -> list[LinearMap]:
        """Every map that a sweep applies."""
        links = [link.map for layer in self.layers() for link in layer.links]
        return links + [stage.map for stage in self.stages if isinstance(stage, Product) for _ in range(stage.copies)]

    def affine(self, x: Array) -> Affines:
        return self._first_layers(x, offsets=True)

    def linear(self, direction: Array) -> Affines:
        return self._first_layers(direction, offsets=False)

    def _first_layers(self, x: Array, offsets: bool) -> Affines:
        checkpoint()
        self.sweeps += 1
        blocks = {0: x}
        batch = x.shape[:-1]

        def part(layer: Layer) -> Array | None:
            total = gather(layer, layer.linear, blocks, batch)
            if not offsets:
                return total
            if total is None:
                return np.broadcast_to(layer.offset, (*batch, layer.size)) if batch else layer.constants
            total += layer.offset
            return total

        parts: Affines = []
        for index, stage in enumerate(self.stages):
            value = part(stage.layer)
            if isinstance(stage, Product) and not stage.layer.nonlinear:
                if value is None or not value.any():  # as at the origin, where the data need not be read
                    blocks[index + 1] = np.zeros((*batch, stage.size))
                else:
                    blocks[index + 1] = stage.through(stage.map.forward, value)
                value = None
            parts.append(value)
        return [*parts, part(self.outputs)]

    def forward(self, affines: Affines, kernel: Kernel) -> Sweep:
        arguments, gradients = {}, {}

        def apply(index: int, node: Node, u: Array) -> Array:
            arguments[index] = u
            value, gradients[index] = kernel(index, node, u)
            return value

        return Sweep(arguments, gradients, self._propagate(affines, apply))

    def tangent(self, sweep: Sweep, slopes: Affines, arguments: dict[int, Array] | None = None) -> Array:
        """The outputs' derivative along a direction, from its `linear` parts. The nodes' go into `arguments`."""

        def apply(index: int, node: Node, du: Array) -> Array:
            if arguments is not None:
                arguments[index] = du
            terms = sweep.gradients[index] * du
            return terms[..., 0, :] if node.width == 1 else np.sum(terms, axis=-2)

        return self._propagate(slopes, apply)

    def _propagate(self, parts: Affines, apply: Callable[[int, Node, Array], Array]) -> Array:
        batch = next((part.shape[:-1] for part in parts if part is not None), ())
        blocks: dict[int, Array] = {}

        def complete(layer: Layer, part: Array | None) -> Array:
            total = gather(layer, layer.nonlinear, blocks, batch)
            if total is None:
                return np.zeros((*batch, layer.size)) if part is None else part
            if part is not None:
                total += part
            return total

        for index, stage in enumerate(self.stages):
            if isinstance(stage, Node):
                blocks[index + 1] = apply(index, stage, stage.grouped(complete(stage.layer, parts[index])))
            elif stage.layer.nonlinear:
                blocks[index + 1] = stage.through(stage.map.forward, complete(stage.layer, parts[index]))
        return complete(self.outputs, parts[-1])

    def seed(self, weights: Array) -> Adjoints:
        """The start of a reverse sweep for weights · outputs."""
        adjoints: Adjoints = {}
        self._scatter(self.outputs.links, weights, adjoints)
        return {block: adjoint for block, adjoint in adjoints.items() if adjoint.any()}

    @cached_property
    def seeds(self) -> list[Adjoints]:
        """Of each output alone. They are only to be read."""
        return [self.seed(weights) for weights in np.eye(self.outputs.size)]

    def reverse(self, gradients: dict[int, Array], seeds: list[Adjoints], to_x: bool = True) -> list[Adjoints]:
        """Each seeded function's derivatives with respect to the nodes and x (block 0). They share the products.

        Without `to_x` the sweep stops at the first nodes, and leaves the data alone.
        """
        self.sweeps += to_x
        functions = [dict(seed) for seed in seeds]
        for index in range(len(self.stages) - 1, -1, -1):
            stage = self.stages[index]
            reached = [adjoints for adjoints in functions if index + 1 in adjoints]
            links = stage.layer.links if to_x else stage.layer.nonlinear
            if not links:
                continue
            if isinstance(stage, Node):
                for adjoints in reached:
                    pulled = gradients[index] * adjoints[index + 1][..., None, :]
                    self._scatter(links, pulled.reshape(*pulled.shape[:-2], -1), adjoints)
            elif reached:
                pending = [adjoints.pop(index + 1) for adjoints in reached]
                together = pending[0][None] if len(pending) == 1 else np.stack(pending)
                for adjoints, pulled in zip(reached, stage.through(stage.map.adjoint, together), strict=True):
                    self._scatter(links, pulled, adjoints)
        return functions

    def seed_layers(self, weights: dict[int, Array], seed: Adjoints, is_affine_only: bool = False) -> Adjoints:
        """Add to a seed some weights on the entries of the stages' layers, or on their affine parts."""
        for index, each in weights.items():
            layer = self.stages[index].layer
            self._scatter(layer.linear if is_affine_only else layer.links, each.reshape(-1), seed)
        return seed

    def _scatter(self, links: list[Link], weights: Array, adjoints: Adjoints) -> None:
        for block, rows, columns, matrix in links:
            pulled = matrix.adjoint(weights if rows is None else weights[..., rows])
            self.accumulate(adjoints, block, columns, pulled)

    def accumulate(self, adjoints: Adjoints, block: int, columns: slice | None, share: Array) -> None:
        """Add a new array to a block's adjoint, and leave the old one alone: it may belong to a seed."""
        if columns is not None:
            padded = np.zeros((*share.shape[:-1], self.sizes[block]))
            padded[..., columns] = share
            share = padded
        if block in adjoints:
            share += adjoints[block]
        adjoints[block] = share


def gather(layer: Layer, links: list[Link], blocks: dict[int, Array], batch: tuple[int, ...]) -> Array | None:
    """The sum of these links into the layer, as a new array."""
    total: Array | None = None
    for block, rows, columns, matrix in links:
        share = matrix.forward(blocks[block] if columns is None else blocks[block][..., columns])
        if total is None and rows is None:
            total = share
            continue
        if total is None:
            total = np.zeros((*batch, layer.size))
        place = slice(None) if rows is None else rows
        total[..., place] += share
    return total


def advance(affines: Affines, slopes: Affines, length: float) -> Affines:
    """The affine parts `length` along a direction."""
    moved: Affines = []
    for part, slope in zip(affines, slopes, strict=True):
        if slope is None or part is None:
            moved.append(part)
        else:
            step = slope * length
            step += part
            moved.append(step)
    return moved
