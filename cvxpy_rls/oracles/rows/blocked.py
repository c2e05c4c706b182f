"""A forward and a reverse sweep in one reading of the data.

A smooth elementwise atom's slope on a row depends on that row alone. So a block of rows can be multiplied by x, put
through the atom, and multiplied by the slopes while it is still in cache.
"""

from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Smoothing
from cvxpy_rls.oracles.maps.linear import Dense, Diagonal
from cvxpy_rls.oracles.rows.thin_tape import affine_part, only_summed
from cvxpy_rls.oracles.tape import Adjoints, Affines, Kernel, Node, Product, Sweep, Tape, gather
from cvxpy_rls.runtime.waiting import checkpoint

# A block's entries, 2 MB. With 100,000 the calls cost a twentieth more, and many more would not fit a small cache.
BLOCK_ENTRIES = 250_000


class Swept(NamedTuple):
    affines: Affines
    sweep: Sweep
    adjoints: list[Adjoints]  # of each output


class _Reading(NamedTuple):
    """A node's argument has the term scale * (matrix @ the product's layer), and nothing else reads that product."""

    product: int
    matrix: Array
    scale: Array | float


def blocked_sweep(tape: Tape, seeds: list[Adjoints], x: Array, kernel: Kernel) -> Swept | None:
    """None if no node can be swept so. The kernel serves the other nodes."""
    readings = {index: reading for index in only_summed(tape) if (reading := _reading(tape, tape.nodes[index]))}
    if not readings:
        return None
    rest = _without(tape, readings)
    affines, results = rest.affine(x), {}
    rest_seeds = [{block: seed[block] for block in seed if block - 1 not in readings} for seed in seeds]
    for index, reading in readings.items():
        layer = tape.stages[reading.product].layer
        vector = gather(layer, layer.linear, {0: x}, ())
        assert vector is not None
        vector += layer.offset
        prices = {output: seed[index + 1] for output, seed in enumerate(seeds) if index + 1 in seed}
        affines[index] = u = np.array(affine_part(affines, index))
        results[index], pulled = _in_blocks(tape.nodes[index], reading, vector, u, list(prices.values()))
        for (output, price), each in zip(prices.items(), pulled, strict=True):
            rest.seed_layers({reading.product: each}, rest_seeds[output])
            if rest.nodes[index].layer.linear:  # such as an intercept
                rest.seed_layers({index: price * results[index][1]}, rest_seeds[output])
    sweep = tape.forward(affines, lambda index, node, u: results.get(index) or kernel(index, node, u))
    adjoints = rest.reverse(sweep.gradients, rest_seeds)
    tape.sweeps += 2
    return Swept(affines, sweep, [seed | each for seed, each in zip(seeds, adjoints, strict=True)])


def _reading(tape: Tape, node: Node) -> _Reading | None:
    if node.width > 1 or node.rule.smoothing is not Smoothing.NONE:
        return None
    read = [link.block for layer in tape.layers() for link in layer.links]
    for block, rows, columns, link in node.layer.linear:
        stage = tape.stages[block - 1]
        is_sole_reader = block > 0 and rows is None and columns is None and read.count(block) == 1
        if not (is_sole_reader and isinstance(link, Diagonal) and isinstance(stage, Product)):
            continue
        reads_x = stage.copies == 1 and [each.block for each in stage.layer.links] == [0]
        if reads_x and isinstance(stage.map, Dense) and stage.map.matrix.flags.c_contiguous:
            return _Reading(block - 1, stage.map.matrix, link.scale)
    return None


def _without(tape: Tape, readings: dict[int, _Reading]) -> Tape:
    """Those products keep their layers, through which their adjoints go back to x."""
    stages = list(tape.stages)
    for index, reading in readings.items():
        layer = stages[reading.product].layer
        stages[reading.product] = Product(layer, Diagonal(0.0, layer.size), 1)
        layer = stages[index].layer
        links = [link for link in layer.linear if link.block != reading.product + 1]
        stages[index] = stages[index].replaced(layer=layer.replaced(linear=links))
    return Tape(tape.variables, stages, tape.outputs)


def _in_blocks(
    node: Node, reading: _Reading, vector: Array, u: Array, prices: list[Array]
) -> tuple[tuple[Array, Array], Array]:
    """It adds the product to u. Returns the atom's values and slopes, and the product's adjoint under each price."""
    checkpoint()
    values, slopes = np.empty(len(u)), np.empty((1, len(u)))
    pulled = np.zeros((len(prices), len(vector)))
    scale = np.broadcast_to(reading.scale, len(u))
    height = BLOCK_ENTRIES // len(vector) + 1
    for top in range(0, len(u), height):
        rows = slice(top, top + height)
        block = reading.matrix[rows]
        u[rows] += scale[rows] * (block @ vector)
        values[rows], slopes[:, rows] = node.rule.exact(u[None, rows])
        scaled = scale[rows] * slopes[0, rows]
        for total, price in zip(pulled, prices, strict=True):
            total += (price[rows] * scaled) @ block
    return (values, slopes), pulled
