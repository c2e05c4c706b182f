"""Squared norms of the rows and columns of a layer's Jacobian, with no Jacobian formed.

Paths from one variable to one entry are added in squares, as if independent. That is exact for a matrix times a vector
of variables, and near enough for scaling otherwise.
"""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.oracles.maps.linear import LinearMap
from cvxpy_rls.oracles.tape import Adjoints, Layer, Link, Node, Product, Tape


def row_squares(tape: Tape, layer: Layer, weights: Array) -> Array:
    """Σ_j weights_j J_ij², for the part of the layer that is affine in x."""
    total = np.zeros(layer.size)
    for block, rows, columns, matrix in layer.linear:
        source = weights
        if block:
            stage = tape.stages[block - 1]
            assert isinstance(stage, Product)
            operands = row_squares(tape, stage.layer, weights).reshape(stage.copies, -1)
            source = np.concatenate([stage.map.squared_forward(operand) for operand in operands])
        total[rows or slice(None)] += matrix.squared_forward(source[columns or slice(None)])
    return total


def column_squares(
    tape: Tape, links: list[Link], weights: Array, exact: bool, gradients: dict[int, Array] | None = None
) -> Array:
    """Σ_i weights_i J_ij² through these links; `gradients` is needed if any is nonlinear.

    Unless `exact`, a data matrix takes the mean of its rows' weights, and so is not read again.
    """
    pending: Adjoints = {}

    def scatter(links: list[Link], weights: Array) -> None:
        for block, rows, columns, matrix in links:
            tape.accumulate(pending, block, columns, matrix.squared_adjoint(weights[rows or slice(None)]))

    def through(matrix: LinearMap, weights: Array) -> Array:
        return matrix.squared_adjoint(weights) if exact else matrix.column_squares * weights.mean()

    scatter(links, weights)
    while block := max(pending, default=0):
        stage, weights = tape.stages[block - 1], pending.pop(block)
        if isinstance(stage, Node):
            assert gradients is not None
            scatter(stage.layer.links, (np.square(gradients[block - 1]) * weights).reshape(-1))
        else:
            copies = weights.reshape(stage.copies, -1)
            scatter(stage.layer.links, np.concatenate([through(stage.map, copy) for copy in copies]))
    return pending[0] if pending else np.zeros(tape.variables)
