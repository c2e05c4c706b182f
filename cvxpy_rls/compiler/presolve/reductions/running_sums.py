"""Running sums of variables, which make every row dense, become states with a recurrence of two terms."""

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, Matrix, flat_index
from cvxpy_rls.compiler.affine import Affine
from cvxpy_rls.compiler.presolve.table.flat import VARIABLE, Flat, Kind, distinct, marked
from cvxpy_rls.compiler.presolve.table.shapes import in_matrices
from cvxpy_rls.compiler.presolve.table.trail import Formula, plain
from cvxpy_rls.compiler.rules.affine_atoms import SHORT_SUM
from cvxpy_rls.cones.free import Free
from cvxpy_rls.oracles.maps.linear import Dense, LinearMap, RunningSum, Sparse, row_blocks

# A row that differs from the one before in up to this many entries, on average, continues a running sum.
MOST_NEW_TERMS = 4

# For each variable that is summed. Rows of sorted or repeated data differ little too, but are far more than that.
MOST_STATES = 3


def lift_products(flat: Flat) -> bool:
    """A product by a `RunningSum`, or by a matrix whose rows differ little from one to the next."""
    if not flat.has(_is_long_product):
        return False
    lifted = False
    for kind, groups in flat.sorted_by_kind(np.flatnonzero(flat.where(_is_long_product))):
        if (steps := row_steps(kind.action)) is None:
            continue
        height, width = steps.shape
        entries = flat.forms.take(flat.slots(groups)[0])
        # Sums of data times a few variables are no denser than the data, and sums that are read as one need no states.
        direct = entries.only(((flat.maker == VARIABLE) & ~in_matrices(flat))[entries.columns])
        pairs = distinct(flat_index(direct.rows // width, direct.columns, len(flat.maker)))
        is_long = MOST_STATES * np.bincount(pairs // len(flat.maker), minlength=len(groups)) >= height
        is_affine = ~flat.curved(entries).reshape(-1, width).any(axis=1)
        readers = flat.forms.only(marked(flat.outputs(groups, kind), len(flat.maker))[flat.forms.columns])
        pairs = distinct(np.searchsorted(groups, flat.maker[readers.columns]) * flat.forms.size + readers.rows)
        groups = groups[
            is_long & is_affine & (np.bincount(pairs // flat.forms.size, minlength=len(groups)) > SHORT_SUM)
        ]
        if not len(groups):
            continue
        copies, columns = np.arange(len(groups))[:, None], flat.outputs(groups, kind).reshape(-1)
        increments = flat.read(flat.slots(groups)[0]).transformed(
            steps.row + height * copies, steps.col + width * copies, np.tile(steps.data, len(groups)), len(columns)
        )
        starts = increments.positions % height == 0
        flat.substitute(columns, _states(flat, increments, starts, Affine.picking(columns), flat.home[columns]))
        lifted = True
    return lifted


def _is_long_product(kind: Kind) -> bool:
    return isinstance(kind.action, LinearMap) and min(kind.action.shape) > SHORT_SUM


def row_steps(matrix: LinearMap) -> sp.coo_array | None:
    """The differences of the rows, if they are far sparser than the rows."""
    height, width = matrix.shape
    if isinstance(matrix, RunningSum):
        return sp.eye_array(height, format="coo")
    if not isinstance(matrix, Dense | Sparse) or min(height, matrix.entries / height) <= SHORT_SUM:
        return None
    if height > MOST_STATES * width:
        return None
    rows: Matrix = matrix.matrix
    most = MOST_NEW_TERMS * height + width
    if sp.issparse(rows) and rows.format == "csc":
        # Its rows are dear to read. In a running sum, nearly every entry is followed by an equal one just below it.
        middle = slice(rows.nnz // 2, rows.nnz // 2 + 8 * SHORT_SUM)
        if np.mean((np.diff(rows.data[middle]) == 0) & (np.diff(rows.indices[middle]) == 1)) < 0.5:
            return None
        rows = rows.tocsr()
    some = rows[height // 2 - 4 : height // 2 + 4]
    if (some[1:] != some[:-1]).sum() > 8 * MOST_NEW_TERMS:
        return None
    parts = [sp.coo_array(rows[:1])]
    for block in row_blocks((height - 1, matrix.entries // height)):
        both = rows[block.start : block.stop + 1]
        parts.append(sp.coo_array(both[1:] - both[:-1]))
        if (most := most - parts[-1].nnz) < 0:
            return None
    return sp.vstack(parts, format="coo")


def lift_rows(flat: Flat) -> bool:
    """Rows that each repeat a shorter one and add a few terms, as a loop or a small triangular matrix writes them."""
    is_long = flat.lengths > MOST_NEW_TERMS
    if np.count_nonzero(np.bincount(flat.lengths[is_long])) <= SHORT_SUM:
        return False
    is_long &= ~marked(flat.forms.rows[(flat.is_curved | in_matrices(flat))[flat.forms.columns]], len(is_long))
    slots = np.flatnonzero(is_long)
    rows = flat.forms.take(slots)
    rows.offset = np.zeros(len(slots))
    return len(slots) > SHORT_SUM and any(_lift_rows(flat, slots, rows, end) for end in (1, -1))


def _runs(rows: Affine, end: int) -> tuple[Array, Array]:
    """Each row's run and scale. The sums of a run have their first two terms, or their last two, in one ratio."""
    order = np.argsort(rows.rows * (rows.columns.max() + 1) + end * rows.columns, kind="stable")
    lengths = rows.lengths()
    first, second = (order[np.cumsum(lengths) - lengths + place] for place in (0, 1))
    ratios = (rows.values[second] / rows.values[first]).astype(np.float32).view(np.uint32)
    return np.unique((rows.columns[first] << 32) + ratios, return_inverse=True)[1], rows.values[first]


def _lift_rows(flat: Flat, slots: Array, rows: Affine, end: int) -> bool:
    runs, scales = _runs(rows, end)
    # The first row of each length in a run has a state, which serves the others if they differ little from it.
    keys = flat_index(runs, flat.lengths[slots], len(flat.maker))
    _, leaders, state = np.unique(keys, return_index=True, return_inverse=True)
    sums, run = rows.take(leaders).scaled(1 / scales[leaders]), runs[leaders]
    starts = np.diff(run, prepend=-1) != 0
    increments = (sums - _before(sums, starts)).merged()
    before, after = (np.bincount(run, part.lengths()) for part in (sums, increments))
    is_sum = (np.bincount(run) > SHORT_SUM) & (SHORT_SUM * after < 2 * before)
    if not is_sum.any():
        return False
    kept, chosen = np.flatnonzero(is_sum[run]), np.flatnonzero(is_sum[runs])
    parts = sums.take(state[chosen]).scaled(scales[chosen])
    close = np.flatnonzero((rows.take(chosen) - parts).merged().lengths() <= MOST_NEW_TERMS)
    origins = flat.origin[flat.owner[slots[leaders[starts]]]][run[kept]]
    states = _states(flat, increments.take(kept), starts[kept], sums.take(kept), origins)
    chosen, parts = chosen[close], parts.take(close)
    flat.add_to(slots[chosen], states.take(np.searchsorted(kept, state[chosen])).scaled(scales[chosen]) - parts)
    return True


def _before(function: Affine, starts: Array) -> Affine:
    return function.take(np.maximum(function.positions - 1, 0)).scaled(1.0 * ~starts)


def _states(flat: Flat, increments: Affine, starts: Array, values: Affine, origins: Array) -> Affine:
    """New variables, each the one before plus its increment, unless it starts a run."""
    states = flat.add_variables(Formula(origins, plain(values)), origins)
    flat.is_state[states.columns] = True
    flat.add_rows(Free(), states - _before(states, starts) - increments, origins)
    flat.report["running sums"] += int(starts.sum())
    return states
