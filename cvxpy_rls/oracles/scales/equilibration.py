"""Column scales that balance the first layers, and that follow a change in the units of any variable or constraint."""

from itertools import chain

import numpy as np

from cvxpy_rls.arrays import Array, inverse, median, without_outliers
from cvxpy_rls.oracles.curvature.jacobians import Jacobians
from cvxpy_rls.oracles.curvature.norms import column_squares, row_squares
from cvxpy_rls.oracles.scales.log_scaling import Entries, log_squares
from cvxpy_rls.oracles.scales.unit_length import LEAST_CONSTANT, NO_BOUND
from cvxpy_rls.oracles.tape import Affines, Node, Role, Tape
from cvxpy_rls.oracles.triplets import linear_triplets

# Rounds of alternate row and column scaling. They settle the norms, but are slow to undo a bad start.
ROUNDS = 6

# In finding that start, bounds, regularisers and costs count this much, since they fit almost any scale.
HINT = 0.2

# A constraint's node with more entries is not written out for it, and counts as one row.
MOST_ENTRIES = 300_000


def equilibrate(tape: Tape, start: Affines) -> Array:
    """`start` holds the layers at the origin. Each constraint row and each atom may take a scale too.

    An atom of single variables, such as a regulariser, counts as a typical column would, which keeps a column that is
    all but empty from getting a huge scale.
    """
    atoms, regularisers, cones = dict[int, Array](), dict[int, Array](), []
    for index, node in tape.nodes.items():
        if node.role is Role.ATOM and node.layer.linear:
            for family, mask in ((atoms, np.logical_not(node.lone)), (regularisers, node.lone)):
                if np.any(mask):
                    family[index] = column_squares(tape, node.layer.linear, _spread(node, mask), exact=False)
        elif node.layer.linear and (node.lone is not True or node.width > 1):
            cones.append(node)
    whole = next((columns for columns in atoms.values() if columns.all()), None)
    squares = _first_squares(tape, start, atoms, regularisers) if whole is None else 1 / whole
    norms = np.zeros(tape.variables)
    for _ in range(ROUNDS if cones or len(atoms) > 1 else 1):
        norms = np.zeros(tape.variables)
        # Each node counts as much as it has columns. If a long row counted as one, the columns that appear in
        # nothing else would never get their share, and their scales would grow with every round.
        for columns in chain(atoms.values(), (_in_unit_rows(tape, node, squares) for node in cones)):
            norms += columns * (np.count_nonzero(columns) * inverse(columns @ squares))
        if norms.any():  # as a whole, the measured variables keep their place beside the others
            squares = np.where(norms > 0, median((norms * squares)[norms > 0]) / norms, squares)
    measured, norms = norms > 0, 1 / squares
    for columns in regularisers.values():
        if (peers := (columns > 0) & measured).any():
            norms += columns / median((columns * squares)[peers])
    return np.sqrt(median(norms) / norms)


def _in_unit_rows(tape: Tape, node: Node, squares: Array) -> Array:
    """The columns' squared norms in a constraint's node, once its rows are scaled to unit norm."""
    rows = node.group_means(row_squares(tape, node.layer, squares))
    # A bound fits any scale, but the entries of one cone belong together.
    weights = node.grouped(_spread(node, node.width > 1 or np.logical_not(node.lone))) * inverse(rows)
    return column_squares(tape, node.layer.linear, weights.reshape(-1), exact=True)


def _spread(node: Node, mask: Array | bool) -> Array:
    return np.full(node.layer.size, mask, dtype=float)


def _first_squares(tape: Tape, start: Affines, atoms: dict[int, Array], regularisers: dict[int, Array]) -> Array:
    """The constants are one more column, and so relate even the variables that share no row."""
    size, jacobians, blocks = tape.variables, Jacobians(tape), list[Entries]()

    def add_row(columns: Array, constant: float, weight: float) -> None:
        places = np.append(np.flatnonzero(columns), size)
        blocks.append(Entries(np.zeros_like(places), places, np.append(columns, constant)[places], weight))

    for index, node in tape.nodes.items():
        if (offset := start[index]) is None or not node.layer.linear:
            continue
        constants = np.square(without_outliers(offset) if node.role is Role.ATOM else offset) * (
            np.abs(offset) < NO_BOUND
        )
        constants[constants < LEAST_CONSTANT**2 * constants.max()] = 0.0
        if node.role is Role.ATOM:
            constants = np.maximum(constants, (node.rule.bend or 0.0) ** 2)
            if not constants.any():
                constants = constants + _limit(node, [seed.get(index + 1) for seed in tape.seeds], start[-1]) ** 2
            for family, mask, weight in ((atoms, np.logical_not(node.lone), 1.0), (regularisers, node.lone, HINT)):
                if index in family:
                    add_row(family[index], constants @ _spread(node, mask), weight)
        elif index in jacobians.opaque or node.layer.size * jacobians.widths[index] > MOST_ENTRIES:
            add_row(column_squares(tape, node.layer.linear, _spread(node, True), exact=False), constants.sum(), 1.0)
        else:
            entries, height = linear_triplets(tape, node.layer), node.layer.size
            rows, columns = (
                np.append(entries.rows, np.arange(height)),
                np.append(entries.columns, np.full(height, size)),
            )
            weights = np.where(np.broadcast_to(node.lone, height)[rows], HINT, 1.0)
            blocks.append(
                Entries(rows % node.groups, columns, np.append(np.square(entries.values), constants), weights)
            )
    for output in np.eye(tape.outputs.size):
        add_row(column_squares(tape, tape.outputs.linear, output, exact=False), 0.0, HINT)
    return np.exp(log_squares(blocks, size))


def _limit(node: Node, weights: list[Array | None], outputs: Array | None) -> float:
    """How large a constraint, such as a ball, lets the entries of a homogeneous atom be. Zero if none says."""
    for weight, slack in zip(weights[1:], [] if outputs is None else -outputs[1:], strict=False):
        if weight is not None and (limit := entry_limit(node, weight, slack)):
            return limit
    return 0.0


def entry_limit(node: Node, weight: Array, slack: float) -> float:
    """The size of equal entries at which weight · (a homogeneous atom) uses up the slack. Zero if there is none."""
    ones = np.ones((node.width, node.groups))
    near, far = (weight @ node.rule.exact(size * ones)[0] for size in (1.0, 2.0))
    return float((slack / near) ** (1 / np.log2(far / near))) if slack > 0 and 0 < near < far < np.inf else 0.0
