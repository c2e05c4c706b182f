"""The size of the terms that make up each entry of a value or of a gradient, against which its rounding is judged.

A size is the root of the sum of the terms' squares, which every kind of matrix can give.
"""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.oracles.curvature.norms import column_squares, row_squares
from cvxpy_rls.oracles.tape import Layer, Node, Role, Sweep, Tape


def slope_terms(tape: Tape, layer: Layer, direction: Array) -> Array:
    """Of the slope of a layer's affine part along a direction."""
    return np.sqrt(row_squares(tape, layer, np.square(direction)))


def value_terms(tape: Tape, x: Array, sweep: Sweep, is_weighted: bool = False) -> tuple[Array, dict[int, Array]]:
    """Of the outputs at x, and of each group's value by node. An atom hands its argument's on, times its slope.

    If `is_weighted`, so does a constraint, whose slope in the sweep is its multiplier.
    """
    blocks, nodes = [np.square(x)], {}

    def squares(layer: Layer) -> Array:
        total = np.zeros(layer.size) + np.square(layer.offset)
        for block, rows, columns, matrix in layer.links:
            total[rows or slice(None)] += matrix.squared_forward(blocks[block][columns or slice(None)])
        return total

    for index, stage in enumerate(tape.stages):
        inner = squares(stage.layer)
        if isinstance(stage, Node):
            # An equality that holds exactly has no slope in an exact sweep, but has terms all the same.
            slopes = np.square(sweep.gradients[index]) if is_weighted or stage.role is Role.ATOM else 1 / stage.width
            blocks.append(np.sum(slopes * stage.grouped(inner), axis=0))
            nodes[index] = np.sqrt(blocks[-1])
        else:
            blocks.append(np.concatenate([stage.map.squared_forward(u) for u in inner.reshape(stage.copies, -1)]))
    tape.sweeps += 1
    return np.sqrt(squares(tape.outputs)), nodes


def gradient_terms(tape: Tape, weights: Array, gradients: dict[int, Array]) -> Array:
    """Of the gradient of weights · outputs, given each node's gradient."""
    tape.sweeps += 1
    rounded = {index: _with_rounding_of_group(gradient) for index, gradient in gradients.items()}
    return np.sqrt(column_squares(tape, tape.outputs.links, np.square(weights), exact=True, gradients=rounded))


def _with_rounding_of_group(gradient: Array) -> Array:
    """A group's slopes come from one projection or decomposition, which rounds the small ones like the typical one."""
    if len(gradient) == 1:
        return gradient
    return np.maximum(np.abs(gradient), np.sqrt(np.square(gradient).mean(axis=0)))
