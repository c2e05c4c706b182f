"""A maximum of maxima is one maximum."""

import numpy as np

from cvxpy_rls.compiler.presolve.table.flat import Flat, marked
from cvxpy_rls.compiler.presolve.table.pieces import largest, only_atoms, open_maxima, piece_count, pieces_of

# A hinge of a hinge, such as pos(abs(r) - margin), takes half the time of one maximum of its three pieces.
MOST_NESTED_PIECES = 3


def merge_nested(flat: Flat) -> bool:
    if not flat.has(lambda kind: piece_count(kind) > 0):
        return False
    counts, forms = flat.by_kind(piece_count) * flat.live, flat.forms
    inner = only_atoms(flat, forms.only((counts > 0)[flat.owner][forms.rows]))
    inner = inner.only((counts[flat.maker[inner.columns]] > 0) & (flat.uses[inner.columns] == 1))
    if not len(inner.values):
        return False
    is_outer, is_inner = marked(flat.owner[inner.rows], len(counts)), marked(flat.maker[inner.columns], len(counts))
    roots = np.flatnonzero(is_outer & ~is_inner)
    outer, which = pieces_of(flat, roots)
    pieces, entries = open_maxima(flat, outer)
    owners = which[entries]
    merged = np.bincount(owners) > np.maximum(counts[roots], MOST_NESTED_PIECES)
    if not merged.any():
        return False
    kept, roots = np.flatnonzero(merged[owners]), roots[merged]
    flat.replace(roots, largest(flat, pieces.take(kept), (np.cumsum(merged) - 1)[owners[kept]], flat.origin[roots]))
    flat.report["nests of maxima"] += len(roots)
    return True
