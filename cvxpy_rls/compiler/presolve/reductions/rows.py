"""Rows that say nothing, and rows that say the same thing."""

import numpy as np

from cvxpy_rls.arrays import Array, median, random_numbers
from cvxpy_rls.compiler.affine import CANCELLED_SUM, Affine
from cvxpy_rls.compiler.presolve.table.flat import LEAST_SHARE, Flat, marked
from cvxpy_rls.cones.free import Free

# A constant row that fails by less than this share of its terms is taken to hold. The audit of the written rows has the
# last word: this only keeps data that is consistent to seven digits from being called infeasible.
CONSISTENT = 1e-7

# Fingerprints that agree to this share are compared in full.
SAME_FINGERPRINT = 1e-11


def drop_constant_rows(flat: Flat) -> bool:
    """A row that fails stays, and the solver proves with it that the model is infeasible."""
    slots = np.flatnonzero((flat.is_inequality | flat.is_equality) & (flat.lengths == 0))
    offsets, magnitudes = flat.forms.offset[slots], flat.trail.magnitudes[flat.ticket[slots]]
    failures = np.where(flat.is_equality[slots], np.abs(offsets), offsets)
    allowed = CONSISTENT * magnitudes
    if np.any(failures > allowed):  # stored data may have 2e-16 for a zero, beside constants of ordinary size
        constants = flat.trail.magnitudes[flat.trail.magnitudes > 0]
        allowed = np.maximum(allowed, CANCELLED_SUM * median(constants))
    slots = slots[failures <= allowed]
    if len(slots):
        flat.drop(flat.owner[slots])
    return bool(len(slots))


def multiples(vectors: Affine, entries: Array) -> tuple[Array, Array, Array]:
    """Those of the entries that look like multiples of an earlier one, that one, and the factors; all unverified."""
    weights = random_numbers().random((2, int(vectors.columns.max()) + 2)) + 1.0
    first, second = ((vectors.at(each) + vectors.offset * each[-1])[entries] for each in weights)
    keys = first / second
    order = np.argsort(keys)
    is_new = np.append(True, ~(np.diff(keys[order]) <= SAME_FINGERPRINT * np.abs(keys[order[1:]])))
    leaders = np.minimum.reduceat(order, np.flatnonzero(is_new))[np.cumsum(is_new) - 1]
    copies, leaders = order[order != leaders], leaders[order != leaders]
    return entries[copies], entries[leaders], second[copies] / second[leaders]


def merge_repeated_rows(flat: Flat) -> bool:
    """Of rows that are multiples of one another, one stays. Two opposite inequalities become an equality."""
    forms, is_row = flat.forms, (flat.is_inequality | flat.is_equality) & ~flat.is_domain & (flat.lengths > 0)
    # A row has no copy if it is the only bound, or the only longer row, to read some column. Most rows end here.
    in_rows = np.flatnonzero(is_row[forms.rows])
    keys = 2 * forms.columns[in_rows] + (flat.lengths == 1)[forms.rows[in_rows]]
    slots = np.flatnonzero(is_row & ~marked(forms.rows[in_rows[np.bincount(keys)[keys] == 1]], forms.size))
    if len(slots) < 2:
        return False
    copies, leaders, factors = multiples(flat.forms, slots)
    if not len(copies):
        return False
    original = flat.forms.take(copies)
    rest = (original - flat.forms.take(leaders).scaled(factors)).merged()
    same = (rest.lengths() == 0) & (np.abs(rest.offset) <= CANCELLED_SUM * np.abs(original.offset))
    opposite = flat.is_inequality[copies] & (factors < 0)
    # A repeated bound costs nothing.
    same &= (flat.is_equality[copies] == flat.is_equality[leaders]) & (opposite | ~flat.is_bound[copies])
    origins = flat.origin[flat.owner[copies]]
    totals = np.bincount(flat.origin[flat.owner[is_row]])
    same &= flat.is_bound[copies] | (np.bincount(origins, same)[origins] >= LEAST_SHARE * totals[origins])
    if not same.any():
        return False
    paired, chosen = np.unique(leaders[same & opposite], return_index=True)
    if len(paired):
        _make_equalities(flat, paired, copies[same & opposite][chosen], factors[same & opposite][chosen])
    flat.drop(flat.owner[np.append(copies[same], paired)])
    flat.report["repeated rows"] += int(same.sum())
    return True


def _make_equalities(flat: Flat, slots: Array, opposites: Array, factors: Array) -> None:
    ours, theirs, groups = flat.ticket[slots], flat.ticket[opposites], flat.owner[slots]

    def split_by_sign(duals: Array) -> None:
        duals[theirs] = np.minimum(duals[ours], 0.0) / factors
        duals[ours] = np.maximum(duals[ours], 0.0)

    flat.trail.dual_steps.append(split_by_sign)
    flat.add_rows(Free(), flat.read(slots), flat.origin[groups], flat.side[groups])
