"""A tape on some of its rows. An affine function stands in for all the others.

Let an output be Σ_i p_i h(u_i(x)) over many rows, and t_i the tangent of row i at some anchor. With weights w_i on the
rows that are kept, and zero on the others, the thin tape has

    Σ_i p_i t_i(x) + Σ_i w_i p_i (h(u_i(x)) - t_i(x)).

It has the whole's value and gradient at the anchor. Where the weights are 1 and no other row leaves its linear piece,
it is the whole.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.oracles.curvature.gram import Fetch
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


def _thin_node(node: Node, kept: Kept, fetch: Fetch, x: Array, argument: Array) -> Node:
    entries = entries_of(node, kept.rows)
    rows = fetch(entries)
    matrix = Sparse(sp.csr_array(rows)) if sp.issparse(rows) else Dense(rows)
    offset = argument[entries] - rows @ x if x.any() else argument[entries]
    layer = Layer(len(entries), offset, [Link(0, None, None, matrix)], [])
    groups = 1 if node.groups == 1 else len(kept.rows)
    return Node(layer, kept.rule, layer.size // groups, groups, node.role, np.array([groups]), False, node.name)


def thin_tape(
    tape: Tape, jacobians: Jacobians, seeds: list[Adjoints], kept: dict[int, Kept], x: Array, affines: Affines
) -> Tape:
    """With nothing affine in its outputs yet. The seeds are those of the outputs, and `affines` is at x."""
    nodes = {
        index: _thin_node(tape.nodes[index], each, partial(jacobians.first_rows, index), x, affine_part(affines, index))
        for index, each in kept.items()
    }
    stages = [nodes.get(index, stage) for index, stage in enumerate(tape.stages)]
    links = [link for link in tape.outputs.nonlinear if link.block - 1 not in kept]
    for index, (rows, weights, _) in kept.items():
        prices = np.zeros((len(seeds), nodes[index].groups))
        for output, seed in enumerate(seeds):
            if index + 1 in seed:
                prices[output] = weights * (seed[index + 1] if tape.nodes[index].groups == 1 else seed[index + 1][rows])
        links.append(Link(index + 1, None, None, Dense(prices)))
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
