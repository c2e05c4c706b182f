"""The slope of the objective's gentlest term that has no floor. However small, such a term can fall by any amount."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.smooth import Square
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.oracles.curvature.norms import column_squares, row_squares
from cvxpy_rls.oracles.program import Program
from cvxpy_rls.oracles.scales.equilibration import entry_limit
from cvxpy_rls.oracles.tape import Affines, Node, Sweep, Tape
from cvxpy_rls.sets.balls import Ball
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
    is_floored = is_floored | _is_in_near_ball(tape, scale)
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


def _is_in_near_ball(tape: Tape, scale: Array) -> Array:
    """The variables that a limit on their Euclidean norm bounds as nearly as `NEAR_BOUND` asks."""
    is_held = np.zeros(tape.variables, dtype=bool)
    balls = {index: node for index, node in tape.nodes.items() if _is_round(node)}
    limits = -np.broadcast_to(tape.outputs.offset, tape.outputs.size)
    for output in range(1, tape.outputs.size - 1) if balls else ():
        seed = tape.seed(np.eye(tape.outputs.size)[output])
        index = next(iter(seed), 0) - 1
        if len(seed) == 1 and index in balls and seed[index + 1].min() == seed[index + 1].max():
            node = balls[index]
            moves = np.sqrt(row_squares(tape, node.layer, np.square(scale)))
            radius = entry_limit(node, seed[index + 1], limits[output]) or np.inf
            is_near = NEAR_BOUND * moves >= radius
            is_held |= column_squares(tape, node.layer.linear, 1.0 * is_near, exact=False) > 0
    return is_held


def _is_round(node: Node) -> bool:
    """Whether the node is the Euclidean norm of some variables, or their squares."""
    is_norm = node.rule == Square() or (node.rule == Support(Ball()) and node.groups == 1)
    return is_norm and node.lone is True and not np.any(node.layer.offset)


def _has_floor(node: Node) -> bool:
    """Like a norm, a hinge or a square, which are least at zero. So are the forms and losses that hold data."""
    return bool(node.rule.data_work) or not node.rule.smoothed(np.zeros((node.width, 1)), 0.0, 1.0)[1].any()
