"""The slope of the objective's gentlest term that has no floor. However small, such a term can fall by any amount."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.oracles.curvature.norms import column_squares
from cvxpy_rls.oracles.program import Program
from cvxpy_rls.oracles.tape import Affines, Node, Sweep
from cvxpy_rls.sets.groups import dot

# A bound within this many typical moves of the origin is a floor under its variable's cost.
NEAR_BOUND = 10.0


def term_slopes(program: Program, scale: Array, sweep: Sweep, probe: Affines, length: float) -> Array:
    """Of the terms with no floor, under a typical move. That is `length` times the probe, at whose end is the sweep."""
    tape = program.tape
    objective = np.eye(tape.outputs.size)[0]
    seed = tape.seed(objective)
    costs, (lower, upper) = seed.get(0, 0.0), program.bounds
    is_floored = ((costs < 0) | (lower > -NEAR_BOUND * scale)) & ((costs > 0) | (upper < NEAR_BOUND * scale))
    slopes = [(np.sqrt(column_squares(tape, tape.outputs.linear, objective, exact=False)) * scale)[~is_floored]]
    atoms = {index: node for index, node in tape.nodes.items() if index + 1 in seed}
    if len(seed) == 1 and all(len(node.parts) == 1 for node in atoms.values()):
        return slopes[0]  # a lone atom's slope is the objective's
    if atoms := {index: node for index, node in atoms.items() if not _has_floor(node)}:
        changes: dict[int, Array] = {}
        tape.tangent(sweep, probe, changes)
        for index, node in atoms.items():
            by_group = length * np.abs(seed[index + 1] * dot(sweep.gradients[index], changes[index]))
            slopes.append(np.add.reduceat(by_group, np.cumsum(node.parts) - node.parts))
    return np.concatenate(slopes)


def _has_floor(node: Node) -> bool:
    """Like a norm, a hinge or a square, which are least at zero. So are the forms and losses that hold data."""
    return bool(node.rule.data_work) or not node.rule.smoothed(np.zeros((node.width, 1)), 0.0, 1.0)[1].any()
