"""The constraints' tangents at one sweep, as a matrix that is known by its products."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.oracles.program import Program
from cvxpy_rls.oracles.tape import Adjoints, Affines, Node, Sweep
from cvxpy_rls.sets.groups import dot


def is_affine(node: Node) -> bool:
    """Whether a constraint's node holds affine rows, rather than cones or limits on atoms."""
    return node.width == 1 and not node.layer.nonlinear


class Tangents:
    """It has a row for each of f_1 to f_m, and then for each group of each constraint's node."""

    def __init__(self, program: Program, sweep: Sweep) -> None:
        self._program, self._tape, self.sweep = program, program.tape, sweep
        self._ends = np.cumsum([program.functions, *(node.groups for node in program.cones.values())])
        self.count = int(self._ends[-1])

    def join(self, outputs: Array, nodes: dict[int, Array]) -> Array:
        """By row, from what is known by output and by node."""
        return np.concatenate([outputs[1:-1], *(nodes[index] for index in self._program.cones)])

    def split(self, by_row: Array) -> tuple[Array, dict[int, Array]]:
        """By output and by node. The objective and the penalties get zero."""
        functions, *nodes = np.split(by_row, self._ends[:-1])
        return np.pad(functions, 1), dict(zip(self._program.cones, nodes, strict=True))

    def rates(self, slopes: Affines, changes: dict[int, Array] | None = None) -> Array:
        """Each row's slope along a direction, given its `linear` parts. The nodes' arguments' go into `changes`."""
        changes = {} if changes is None else changes
        outputs = self._tape.tangent(self.sweep, slopes, changes)
        return self.join(outputs, {i: dot(self.sweep.gradients[i], changes[i]) for i in self._program.cones})

    def adjoints(
        self, weights: Array, layers: dict[int, Array] | None = None, is_affine_only: bool = False
    ) -> Adjoints:
        """Of the rows' weighted sum, plus that of some layers' entries. Block 0, the gradient, is always there."""
        outputs, nodes = self.split(weights)
        seed = self._tape.seed(outputs) | {index + 1: each for index, each in nodes.items()}
        seed = self._tape.seed_layers(layers or {}, seed, is_affine_only)
        return {0: np.zeros(self._tape.variables)} | self._tape.reverse(self.sweep.gradients, [seed])[0]
