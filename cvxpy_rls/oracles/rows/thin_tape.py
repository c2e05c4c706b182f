"""A tape on some of its rows. An affine function stands in for all the others.

Let an output be Σ_i p_i h(u_i(x)) over many rows, and t_i the tangent of row i at some anchor. With weights w_i on the
rows that are kept, and zero on the others, the thin tape has

    Σ_i p_i t_i(x) + Σ_i w_i p_i (h(u_i(x)) - t_i(x)).

It has the whole's value and gradient at the anchor. Where the weights are 1 and no other row leaves its linear piece,
it is the whole. Very near the anchor, a smooth atom's differences are their terms of second order,
which n squares can hold.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, Matrix, inverse
from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.atoms.smooth import Square
from cvxpy_rls.oracles.curvature.gram import Fetch, gram
from cvxpy_rls.oracles.curvature.jacobians import Jacobians
from cvxpy_rls.oracles.maps.linear import Dense, Diagonal, Sparse
from cvxpy_rls.oracles.tape import Adjoints, Affines, Layer, Link, Node, Product, Tape

# It takes the place of a product that nothing reads, so that every stage keeps its number.
_IDLE = Product(Layer(1, 0.0, [], []), Diagonal(0.0, 1), 1)


class Kept(NamedTuple):
    """Of one node. Its rows are its groups or, if it has one group, that group's entries."""

    rows: Array
    weights: Array | float  # one number for a node of one group
    rule: Rule  # of those rows


def only_summed(tape: Tape) -> list[int]:
    """The nodes that may be thinned: their arguments are affine in x, and only the outputs read them."""
    inner = {link.block - 1 for stage in tape.stages for link in stage.layer.nonlinear}
    return [index for index, node in tape.nodes.items() if index not in inner and not node.layer.nonlinear]


def height(node: Node) -> int:
    return node.width if node.groups == 1 else node.groups


def on_rows(node: Node, values: Array, rows: Array) -> Array:
    """Of an array with the shape of the node's argument."""
    return values[rows] if node.groups == 1 else values[:, rows]


def entries_of(node: Node, rows: Array) -> Array:
    """Their places in the node's layer."""
    return rows if node.groups == 1 else (node.groups * np.arange(node.width)[:, None] + rows).reshape(-1)


def output_seeds(tape: Tape) -> list[Adjoints]:
    return [tape.seed(weights) for weights in np.eye(tape.outputs.size)]


def affine_part(affines: Affines, index: int) -> Array:
    """Of a node or of the outputs, which at a point always have one."""
    part = affines[index]
    assert part is not None
    return part


class Part(NamedTuple):
    """What stands for a tall node."""

    node: Node
    prices: Array  # of its values, a row for each output


def _part(node: Node, rule: Rule, width: int, rows: Matrix, offset: Array, prices: Array) -> Part:
    matrix = Sparse(sp.csr_array(rows)) if sp.issparse(rows) else Dense(rows)
    layer = Layer(len(offset), offset, [Link(0, None, None, matrix)], [])
    groups = layer.size // width
    return Part(Node(layer, rule, width, groups, node.role, np.array([groups]), False, node.name), prices)


class Cutter:
    """It makes the parts for one tape."""

    def __init__(self, tape: Tape, jacobians: Jacobians, seeds: list[Adjoints]) -> None:
        """The seeds are those of the tape's outputs."""
        self._tape = tape
        self._jacobians = jacobians
        self._seeds = seeds

    def rows(self, index: int, kept: Kept, x: Array, affines: Affines) -> Part:
        """Given the affine parts at x."""
        node = self._tape.nodes[index]
        entries = entries_of(node, kept.rows)
        rows = self._jacobians.first_rows(index, entries)
        offset = affine_part(affines, index)[entries]
        if x.any():
            offset -= rows @ x
        width = len(entries) if node.groups == 1 else node.width
        return _part(node, kept.rule, width, rows, offset, self._prices(index, kept))

    def expansion(self, index: int, kept: Kept, x: Array, curvatures: Array) -> Part:
        """The rows' terms of second order at x, given their curvatures: n squares for each output that reads them."""
        prices, size = self._prices(index, kept), len(x)
        readers = np.flatnonzero(prices.any(axis=1))
        fetch = self._fetch(index, kept.rows)
        roots = []
        for weights in prices[readers] * curvatures:
            hessian = gram(fetch, size, weights)
            lengths = np.sqrt(hessian.diagonal())
            values, vectors = np.linalg.eigh(hessian * np.outer(inverse(lengths), inverse(lengths)))
            roots.append(np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T * lengths)
        rows = np.vstack(roots)
        halves = np.repeat(np.eye(len(prices))[:, readers] / 2, size, axis=1)
        return _part(self._tape.nodes[index], Square(), 1, rows, -(rows @ x), halves)

    def _fetch(self, index: int, rows: Array) -> Fetch:
        """Dense rows come a strip at a time, and stay in cache. Sparse ones may cost a scan, so they come at once."""
        if self._jacobians.widths[index] < self._tape.variables / 2:
            return self._jacobians.first_rows(index, rows).__getitem__
        return lambda chosen: self._jacobians.first_rows(index, rows[chosen])

    def _prices(self, index: int, kept: Kept) -> Array:
        groups = np.zeros(1, dtype=np.intp) if self._tape.nodes[index].groups == 1 else kept.rows
        prices = np.zeros((len(self._seeds), len(groups)))
        for output, seed in enumerate(self._seeds):
            if index + 1 in seed:
                prices[output] = kept.weights * seed[index + 1][groups]
        return prices


def thin_tape(tape: Tape, parts: dict[int, Part]) -> Tape:
    """With nothing affine in its outputs yet."""
    stages = [parts[index].node if index in parts else stage for index, stage in enumerate(tape.stages)]
    links = [link for link in tape.outputs.nonlinear if link.block - 1 not in parts]
    links += [Link(index + 1, None, None, Dense(part.prices)) for index, part in parts.items()]
    read = {link.block for link in links}
    for index, stage in reversed(list(enumerate(stages))):
        if isinstance(stage, Product) and index + 1 not in read:
            stages[index] = _IDLE
        read |= {link.block for link in stages[index].layer.links}
    return Tape(tape.variables, stages, Layer(tape.outputs.size, 0.0, [], links))


def with_affine(thin: Tape, gradients: Array, values: Array) -> Tape:
    """The thin tape, with gradients @ x + values added to its outputs."""
    linear = [Link(0, None, None, Dense(gradients))]
    return Tape(thin.variables, thin.stages, thin.outputs.replaced(offset=values, linear=linear))


def gradients_of(adjoints: Sequence[Adjoints], size: int) -> Array:
    """With respect to x, a row for each output."""
    return np.array([each.get(0, np.zeros(size)) for each in adjoints])
