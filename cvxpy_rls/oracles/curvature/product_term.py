"""Curvature behind a map that is known only by its products. Its rows are never formed, not even for the metric."""

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array
from cvxpy_rls.oracles.maps.external import Products
from cvxpy_rls.oracles.tape import Adjoints, Product, Sweep, Tape
from cvxpy_rls.protocol import Factor, Term
from cvxpy_rls.sets.base import Blocks

# The Hessian's columns go through the tape in batches of about this many entries.
BATCH_ENTRIES = 1 << 20


def opaque_stages(tape: Tape) -> set[int]:
    """The stages that depend on x through such a map."""
    opaque: set[int] = set()
    for index, stage in enumerate(tape.stages):
        own = isinstance(stage, Product) and isinstance(stage.map, Products)
        if own or (opaque and any(link.block - 1 in opaque for link in stage.layer.links)):
            opaque.add(index)
    return opaque


class ProductTerm:
    """Σ J' C J over some nodes, a column at a time. That takes a pass for each variable, so it suits few of them."""

    def __init__(self, tape: Tape, sweep: Sweep, nodes: dict[int, tuple[Blocks, Term]]) -> None:
        self._tape, self._sweep, self._nodes = tape, sweep, nodes
        self.shapes: list[tuple[int, float]] = [(tape.variables, tape.variables)]
        self.cost = 2.0 * tape.variables * sum(matrix.work for matrix in tape.maps)

    def diagonal(self) -> Array:
        return np.sum([term.diagonal() for _, term in self._nodes.values()], axis=0)

    def factors(self, most_rows: int | None) -> tuple[list[Factor], bool]:
        size = self._tape.variables
        count = max(1, BATCH_ENTRIES // sum(layer.size for layer in self._tape.layers()))
        hessian = np.vstack([self._times(np.eye(min(count, size - top), size, top)) for top in range(0, size, count)])
        factor = Factor(sp.eye_array(size, format="csr"), np.ones(1), 0.5 * (hessian + hessian.T))
        return [factor], all(blocks.exact for blocks, _ in self._nodes.values())

    def _times(self, directions: Array) -> Array:
        tape, sweep = self._tape, self._sweep
        changes: dict[int, Array] = {}
        tape.tangent(sweep, tape.linear(directions), changes)
        seed: Adjoints = {}
        for index, (blocks, _) in self._nodes.items():
            pushed = blocks.times(changes[index]).reshape(len(directions), -1)
            for block, rows, columns, matrix in tape.nodes[index].layer.links:
                tape.accumulate(seed, block, columns, matrix.adjoint(pushed[:, rows or slice(None)]))
        tape.sweeps += 2 * (len(directions) - 1)  # the map gains nothing from a batch
        return tape.reverse(sweep.gradients, [seed])[0].get(0, 0.0 * directions)
