"""The way back from a conic form: its multipliers become a tangent of each atom, from the outermost inwards."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.conic_form import Tangents
from cvxpy_rls.oracles.tape import Product, Tape
from cvxpy_rls.sets.epigraph import Epigraph


def read_tangents(tape: Tape, epigraphs: dict[int, Epigraph], y: list[Array], weights: Array) -> Tangents:
    """`weights` are those of the tape's outputs in the Lagrangian. No product with the data is needed."""
    tangents: Tangents = {}
    adjoints = tape.seed(weights)
    for index, stage in reversed(list(enumerate(tape.stages))):
        weight = adjoints.get(index + 1)
        if isinstance(stage, Product):
            pulled = stage.through(stage.map.adjoint, weight) if weight is not None and stage.layer.nonlinear else None
        elif index in epigraphs and (reading := _reading(epigraphs[index], y, weight)).size:
            tangents[index] = stage.rule.tangent(reading)
            pulled = None if weight is None else (tangents[index].slope * weight).reshape(-1)
        else:
            pulled = None
        if pulled is not None:
            for block, rows, columns, matrix in stage.layer.nonlinear:
                tape.accumulate(adjoints, block, columns, matrix.adjoint(pulled[rows or slice(None)]))
    return tangents


def _reading(epigraph: Epigraph, y: list[Array], weight: Array | None) -> Array:
    """The atom's own rows give it a weight that is off by the dual residual. The tape's is the one that counts."""
    reading = epigraph.reading(y)
    if epigraph.weight is None or weight is None:
        return reading
    return reading * np.where(weight > 0, epigraph.weight(y) / weight, 1.0)
