"""The Lagrangian's Hessian: each node adds J' C J, with C its rule's curvature and J its argument's Jacobian."""

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.smooth import Square
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.oracles.curvature.jacobians import Rows
from cvxpy_rls.oracles.curvature.norms import column_squares
from cvxpy_rls.oracles.tape import Sweep, Tape
from cvxpy_rls.protocol import Factor
from cvxpy_rls.sets.balls import Ball
from cvxpy_rls.sets.base import Blocks

# A kept Gram matrix takes its changes as dense rows. At half this density, a fresh sparse one was twice as fast.
UPDATED_DENSITY = 0.1


class NodeTerm:
    cost = 0.0

    def __init__(self, tape: Tape, sweep: Sweep, rows: Rows, index: int, blocks: Blocks, width: float) -> None:
        self._tape, self._sweep, self._rows, self._index, self._blocks = tape, sweep, rows, index, blocks
        self._node = node = tape.nodes[index]
        self._is_dense = width >= UPDATED_DENSITY * tape.variables
        self._curved = int(np.count_nonzero(blocks.diagonal != 0))  # NumPy scans booleans many times faster
        self.shapes: list[tuple[int, float]] = [(self._curved, width)]
        if blocks.weights is not None:
            self.shapes.append((int(np.count_nonzero(blocks.weights)), min(width * node.width, tape.variables)))
        if blocks.matrix is not None:
            length = np.sqrt(blocks.matrix.nnz / node.width) if sp.issparse(blocks.matrix) else node.width
            self.shapes.append((node.width, min(width * length, tape.variables)))
        self.shapes = [shape for shape in self.shapes if shape[0]]

    def diagonal(self) -> Array:
        blocks = self._blocks
        entries = blocks.diagonal
        if blocks.directions is not None and blocks.weights is not None:
            entries = np.maximum(entries + np.einsum("kdg,kg->dg", np.square(blocks.directions), blocks.weights), 0.0)
        if blocks.matrix is not None:
            entries = entries + blocks.matrix_weight * blocks.matrix.diagonal()[:, None]
        return column_squares(self._tape, self._node.layer.links, entries.reshape(-1), False, self._sweep.gradients)

    def factors(self, most_rows: int | None) -> tuple[list[Factor], bool]:
        blocks, rows, index = self._blocks, self._rows, self._index
        sampled, kept = most_rows is not None and self._curved > 1.5 * most_rows, None
        # The weights of squares and of a norm change all together, so their Gram matrix, made once, beats any sample.
        is_steady = self._node.rule in (Square(), Support(Ball()))
        if most_rows is not None and (is_steady or (self._is_dense and not sampled)):
            kept = rows.kept_gram(index, blocks.diagonal.reshape(-1))
        if most_rows is not None and (sampled := sampled and kept is None):
            blocks = _sampled(blocks, most_rows, rows.leverage(index))
        diagonal, fixed = blocks.diagonal.reshape(-1), rows.fixed(index)
        factors = []
        if kept is not None:
            factors.append(kept)
        elif diagonal.any():
            if fixed is None:
                active = np.flatnonzero(diagonal != 0)
                factors.append(Factor(rows.entries(index, active), diagonal[active]))
            else:
                factors.append(Factor(fixed, diagonal, fixed=True))
        if blocks.directions is not None and blocks.weights is not None and blocks.weights.any():
            kinds, groups = np.nonzero(blocks.weights)
            combined = rows.combinations(index, blocks.directions[kinds, :, groups], groups)
            factors.append(Factor(combined, blocks.weights[kinds, groups]))
        if blocks.matrix is not None:
            whole = rows.entries(index, np.arange(self._node.width)) if fixed is None else fixed
            # Only a rule that masks its matrix makes a new one at each point, and it has a nonlinear argument.
            factors.append(Factor(whole, np.array([blocks.matrix_weight]), blocks.matrix, fixed is not None))
        return factors, blocks.exact and not sampled


def _sampled(blocks: Blocks, rows: int, leverage: Array | None) -> Blocks:
    """About this many entries, drawn by their curvature and leverage, and reweighted to keep the expected sum."""
    diagonal, directions, weights = blocks.diagonal, blocks.directions, blocks.weights
    width, groups = diagonal.shape
    importance = diagonal if leverage is None else diagonal * leverage.reshape(width, groups)
    if groups >= width:
        return blocks.scaled(multiplicities(importance.sum(axis=0), max(rows // width, 1)))
    if directions is not None and len(directions) > 1:
        return blocks
    times = multiplicities(importance.reshape(-1), rows).reshape(width, groups)
    if directions is not None and weights is not None:
        # A subtracted direction must take the same share of the sample as of the whole, or the sum is not semidefinite.
        shares = np.where(diagonal > 0, np.square(directions[0]) / diagonal, 0.0)
        ratio = np.nan_to_num(shares.sum(axis=0) / (shares * times).sum(axis=0), posinf=0.0)
        subtracted = weights < 0
        directions, weights = directions * np.where(subtracted, times, 1.0), weights * np.where(subtracted, ratio, 1.0)
    return blocks._replace(diagonal=diagonal * times, directions=directions, weights=weights)


def multiplicities(importance: Array, count: int) -> Array:
    """Systematic sampling: one over its chance for each item drawn, and zero for the others."""
    places = np.flatnonzero(importance > 0)
    weights = importance[places]
    chances = np.minimum(weights * (count / weights.sum()), 1.0)
    passed = (np.cumsum(chances) + 0.5).astype(np.intp)
    drawn = np.flatnonzero(passed != np.append(0, passed[:-1]))
    times = np.zeros(len(importance))
    times[places[drawn]] = 1 / chances[drawn]
    return times
