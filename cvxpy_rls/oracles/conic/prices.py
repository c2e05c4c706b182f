"""The atoms that only the objective reads. They need no variable above them."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.smooth import Square
from cvxpy_rls.oracles.curvature.jacobians import Jacobians
from cvxpy_rls.oracles.tape import Layer, Product, Role, Tape

# Squares go into a Gram matrix where their rows have this many times its entries.
TALL = 4


def prices_of(tape: Tape) -> dict[int, Array]:
    """For each group of each node, its weight in the objective; zero where anything else reads it."""
    is_other = np.ones(tape.outputs.size)
    is_other[0] = 0.0
    seed, reads = tape.seed(1 - is_other), dict[int, Array]()
    for layer in tape.layers():
        readers = is_other if layer is tape.outputs else np.ones(layer.size)
        for block, rows, columns, matrix in layer.nonlinear:
            tape.accumulate(reads, block, columns, matrix.squared_adjoint(readers[rows or slice(None)]))
    return {
        index: np.maximum(seed.get(index + 1, np.zeros(node.groups)), 0.0) * (reads.get(index + 1, 0.0) == 0)
        for index, node in tape.nodes.items()
    }


def read_groups(tape: Tape, objective: float) -> dict[int, Array]:
    """By stage, whether any function depends on each group, given the objective's weight. A zero weight does not."""
    reads: dict[int, Array] = {}

    def read(layer: Layer, readers: Array) -> None:
        for block, rows, columns, matrix in layer.nonlinear:
            tape.accumulate(reads, block, columns, matrix.squared_adjoint(readers[rows or slice(None)]))

    read(tape.outputs, np.append(objective, np.ones(tape.outputs.size - 1)))
    is_read = {}
    for index, stage in reversed(list(enumerate(tape.stages))):
        is_read[index] = reads.get(index + 1, np.zeros(stage.size)) > 0
        if isinstance(stage, Product):
            read(stage.layer, np.full(stage.layer.size, float(is_read[index].any())))
        elif stage.layer.nonlinear:
            read(stage.layer, np.tile((is_read[index] | (stage.role is not Role.ATOM)).astype(float), stage.width))
    return is_read


def summed_stages(tape: Tape, jacobians: Jacobians) -> set[int]:
    """The objective's squares of tall data, which their Gram matrix replaces, and the products that only they read."""
    squares = {index: node for index, node in tape.nodes.items() if node.rule == Square() and not node.layer.nonlinear}
    summed = {i for i, node in squares.items() if node.size * jacobians.widths[i] >= TALL * tape.variables**2}
    summed = (
        {index for index, prices in prices_of(tape).items() if index in summed and prices.all()} if summed else summed
    )
    read = set[int]()
    for index, layer in reversed(list(enumerate(tape.layers()))):
        if index < len(tape.stages) and isinstance(tape.stages[index], Product) and index + 1 not in read:
            summed.add(index)
        if index not in summed:
            read.update(link.block for link in layer.links)
    return summed


def objective_stages(tape: Tape) -> set[int]:
    """Those that no constraint depends on. A search for a feasible point leaves them out."""
    is_constraint = np.ones(tape.outputs.size)
    is_constraint[0] = 0.0
    read = set(tape.seed(is_constraint))
    for index, stage in reversed(list(enumerate(tape.stages))):
        if index + 1 in read:
            read.update(link.block for link in stage.layer.links)
    return {index for index in range(len(tape.stages)) if index + 1 not in read}
