"""A limit on the largest of some affine pieces is a row for each, which converges far sooner, or even a bound."""

import numpy as np

from cvxpy_rls.compiler.presolve.table.flat import Flat, distinct
from cvxpy_rls.compiler.presolve.table.pieces import SHORT, only_atoms, open_maxima, piece_count, spread
from cvxpy_rls.compiler.walker import REPEAT_LIMIT
from cvxpy_rls.cones.nonnegative import Nonnegative


def split_limits(flat: Flat) -> bool:
    if not flat.has(lambda kind: piece_count(kind) > 0):
        return False
    forms = flat.forms
    maxima = only_atoms(flat, forms.only((flat.is_inequality & ~flat.is_domain)[forms.rows]))
    counts, rest = flat.by_kind(piece_count)[flat.maker[maxima.columns]], flat.lengths[maxima.rows] - 1
    is_cheap = (flat.uses[maxima.columns] == 1) & (counts * (rest - SHORT) <= REPEAT_LIMIT / max(1, len(counts)))
    maxima = maxima.only((counts == 2) | ((counts > 0) & is_cheap))
    if not len(maxima.values):
        return False
    slots, maxima.rows = maxima.rows, np.arange(len(maxima.rows))
    outer, which = spread(flat, flat.read(slots), maxima)
    # Only an atom that is read once may be opened to any depth, or rows that share it would each copy its whole tree.
    is_shared = np.bincount(which, flat.curved(outer) * (flat.uses[maxima.columns] > 1)[which]) > 0
    if is_shared.all():
        return False
    rows, inner = open_maxima(flat, outer.take(np.flatnonzero(~is_shared[which])))
    owners = which[~is_shared[which]][inner]
    kept = np.flatnonzero((np.bincount(owners, flat.curved(rows)) == 0)[owners])
    if not len(kept):
        return False
    groups = flat.owner[slots[owners[kept]]]
    flat.add_rows(Nonnegative(), rows.take(kept), flat.origin[groups], flat.side[groups])
    flat.drop(distinct(groups))
    flat.report["limits on a maximum"] += len(distinct(groups))
    return True
