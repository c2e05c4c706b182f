"""The entries of all the nodes' arguments and f_1 to f_m, as rows over x and over the values of the atoms below them.

An atom's value gets a column of its own wherever a row reads it, so a row is never longer than its own terms. Products
with data are multiplied out.
"""

from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array, finite_or_zero
from cvxpy_rls.oracles.maps.linear import Triplets
from cvxpy_rls.oracles.tape import Layer, Node, Product, Role, Tape
from cvxpy_rls.oracles.triplets import NO_TRIPLETS, of_links, through_product


class Span(NamedTuple):
    """Where a node lies among all the rows and all the groups. A group's column comes after those of x."""

    rows: slice
    groups: slice


class Rows:
    """The functions count as one more node, with the number after the last stage's."""

    def __init__(self, tape: Tape, earlier: "Rows | None") -> None:
        """It shares what it can with those of an earlier tape of the same layout."""
        self._tape = tape
        self.spans: dict[int, Span] = earlier.spans if earlier else _spans(tape)
        self.parts: dict[int, Triplets] = {}  # by stage; a product's are those of its outputs
        is_new = [earlier is None] + [False] * len(tape.stages)  # by block
        for index, layer in enumerate(tape.layers()):
            if earlier is None or earlier._differs(tape, index, is_new):
                self.parts[index] = self._part(index, layer)
            else:
                self.parts[index] = earlier.parts[index]
            if index < len(tape.stages) and isinstance(tape.stages[index], Product):
                is_new[index + 1] = earlier is None or self.parts[index] is not earlier.parts[index]

    def _differs(self, tape: Tape, index: int, is_new: list[bool]) -> bool:
        """Whether the other tape's layer has other coefficients."""
        if index == len(tape.stages):
            return tape.outputs.size > 2 and _has_other_links(self._tape.outputs, tape.outputs, is_new)
        mine, theirs = self._tape.stages[index], tape.stages[index]
        has_other_map = getattr(mine, "map", None) is not getattr(theirs, "map", None)
        return has_other_map or _has_other_links(mine.layer, theirs.layer, is_new)

    def has_values_of(self, other: "Rows") -> bool:
        return all(self.parts[index] is other.parts[index] for index in self.spans)

    def has_pattern_of(self, other: "Rows") -> bool:
        pairs = ((self.parts[index], other.parts[index]) for index in self.spans)
        return all(
            a is b or (np.array_equal(a.rows, b.rows) and np.array_equal(a.columns, b.columns)) for a, b in pairs
        )

    def pattern(self) -> tuple[Array, Array]:
        """The row and the column of each triplet."""
        rows = [self.parts[index].rows + span.rows.start for index, span in self.spans.items()]
        return np.concatenate(rows), np.concatenate([self.parts[index].columns for index in self.spans])

    def _part(self, index: int, layer: Layer) -> Triplets:
        if index == len(self._tape.stages):
            rows, columns, values = self._of_layer(layer) if layer.size > 2 else NO_TRIPLETS
            is_function = (rows > 0) & (rows < layer.size - 1)
            return Triplets(rows[is_function] - 1, columns[is_function], values[is_function])
        stage = self._tape.stages[index]
        if isinstance(stage, Node):
            return self._of_layer(layer)
        return through_product(stage, self._of_layer(layer))

    def _of_layer(self, layer: Layer) -> Triplets:
        return of_links(self._tape, layer.links, self._source)

    def _source(self, block: int) -> Triplets | int:
        if block - 1 in self.spans:
            return self._tape.variables + self.spans[block - 1].groups.start
        return self.parts[block - 1] if block else 0


def _spans(tape: Tape) -> dict[int, Span]:
    functions = tape.outputs.size - 2
    sizes = {index: (node.layer.size, node.groups) for index, node in tape.nodes.items()}
    spans, row, group = {}, 0, 0
    for index, (rows, groups) in (sizes | {len(tape.stages): (functions, functions)}).items():
        spans[index] = Span(slice(row, row + rows), slice(group, group + groups))
        row += rows
        group += groups
    return spans


def _has_other_links(first: Layer, second: Layer, is_new: list[bool]) -> bool:
    if first.linear is not second.linear or first.nonlinear is not second.nonlinear:
        return True
    return any(is_new[link.block] for link in second.links)


class Sizes:
    """How much each row and each group's value change under a typical move, and the rows' values in those units."""

    def __init__(self, tape: Tape, rows: Rows, scale: Array) -> None:
        last = rows.spans[len(tape.stages)]
        self.scale = scale
        self.rows = np.ones(last.rows.stop)
        self.typical = np.ones(last.groups.stop)  # by group: of its rows
        columns, values = np.append(scale, self.typical), []
        read = {link.block - 1 for layer in tape.layers() for link in layer.nonlinear}
        for index, span in rows.spans.items():
            part, count = rows.parts[index], span.rows.stop - span.rows.start
            if not count:
                continue
            scaled = part.values * columns[part.columns]
            norms = np.sqrt(np.bincount(part.rows, scaled * scaled, count)).reshape(
                -1, span.groups.stop - span.groups.start
            )
            typical = norms.max(axis=0)
            typical[typical == 0] = 1.0
            norms = np.where(norms > 0, norms, typical)
            self.rows[span.rows], self.typical[span.groups] = norms.reshape(-1), typical
            values.append(scaled / norms.reshape(-1)[part.rows])
            if index in read and tape.nodes[index].role is Role.ATOM:
                columns[tape.variables :][span.groups] = _value_sizes(tape.nodes[index], norms)
        self.values = columns[tape.variables :]  # by group
        self.entries = np.concatenate([np.zeros(0), *values])  # by triplet


def _value_sizes(node: Node, norms: Array) -> Array:
    slopes = node.rule.exact(np.minimum(norms, node.rule.bend or np.inf))[1]
    sizes = finite_or_zero(np.abs(slopes * norms).sum(axis=0))
    return np.where(sizes > 0, sizes, norms.max(axis=0))
