"""Functions as the largest of several pieces: taking them apart, and putting them together."""

from functools import partial

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.compiler.affine import Affine, stack
from cvxpy_rls.compiler.hinge import hinge, keeps_digits
from cvxpy_rls.compiler.presolve.table.flat import Flat, Kind, distinct, firsts, marked
from cvxpy_rls.compiler.presolve.table.shapes import MAXIMUM, is_nonnegative, monotonicity
from cvxpy_rls.compiler.presolve.table.trail import plain

# The terms beside a maximum are copied into each piece. This many for a piece are always worth it.
SHORT = 8


def piece_count(kind: Kind) -> int:
    pieces = monotonicity(kind).pieces
    return 0 if pieces is None else len(pieces.signs) * kind.width + pieces.has_zero


def pieces_of(flat: Flat, atoms: Array) -> tuple[Affine, Array]:
    """The pieces of these atoms, and for each the position of its atom among those given."""
    parts, owners = [Affine.constant(np.zeros(0))], [np.zeros(0, dtype=np.intp)]
    kinds = list(flat.kinds)
    for number in distinct(flat.kind[atoms]).tolist():
        chosen = np.flatnonzero(flat.kind[atoms] == number)
        pieces = monotonicity(kinds[number]).pieces
        assert pieces is not None
        slots, which = flat.slots(atoms[chosen])
        entries = flat.read(slots)
        for sign in pieces.signs:
            parts.append(entries.scaled(sign))
            owners.append(chosen[which])
        if pieces.has_zero:
            parts.append(Affine.constant(np.zeros(len(chosen))))
            owners.append(chosen)
    return stack(parts), np.concatenate(owners)


def only_atoms(flat: Flat, function: Affine) -> Affine:
    """The triplets that are the one term of their entry that is not affine, and that read an atom."""
    function = plain(function)
    curved = function.only(flat.is_curved[function.columns])
    return curved.only((np.bincount(curved.rows)[curved.rows] == 1) & (curved.values > 0))


def spread(flat: Flat, function: Affine, maxima: Affine) -> tuple[Affine, Array]:
    """The pieces of the entries that hold these triplets' atoms, and for each piece the position of its triplet."""
    rest = function.take(maxima.rows) - Affine.picking(maxima.columns).scaled(maxima.values)
    pieces, which = pieces_of(flat, flat.maker[maxima.columns])
    return (flat.trail.renewed(rest.merged()).take(which) + pieces.scaled(maxima.values[which])).merged(), which


def open_maxima(flat: Flat, function: Affine) -> tuple[Affine, Array]:
    """Each entry's pieces, and for each piece its entry. The maxima that have no other use are opened to any depth."""
    counts, sizes = flat.by_kind(piece_count), np.add.reduceat(flat.lengths, flat.first)
    parts, owners, entries = [], [], function.positions
    while function.size:
        maxima = only_atoms(flat, function)
        atoms, rest = flat.maker[maxima.columns], plain(function).lengths()[maxima.rows] - 1
        is_cheap = counts[atoms] * (rest - SHORT) <= 2 * sizes[atoms]
        maxima = maxima.only((counts[atoms] > 0) & (flat.uses[maxima.columns] == 1) & is_cheap)
        done = np.flatnonzero(~marked(maxima.rows, function.size))
        parts.append(function.take(done))
        owners.append(entries[done])
        function, which = spread(flat, function, maxima)
        entries = entries[maxima.rows[which]]
    return stack(parts), np.concatenate(owners)


def floors(flat: Flat, function: Affine) -> Array:
    """A lower bound on each entry: its constant, if the rest is atoms that are never negative, and otherwise -inf."""
    function, is_safe = plain(function), flat.made_by(is_nonnegative)
    unsafe = function.rows[~is_safe[function.columns] | (function.values < 0)]
    return np.where(marked(unsafe, function.size), -np.inf, function.offset)


def largest(flat: Flat, pieces: Affine, owners: Array, origins: Array) -> Affine:
    """For each origin, the largest of the pieces that it owns. A constant goes last, if no other piece is above it."""
    kept = _needed(flat, pieces, owners)
    counts = np.bincount(owners[kept], minlength=len(origins))
    lasts = kept[np.cumsum(counts) - 1]
    is_floor = (plain(pieces).lengths() == 0) & keeps_digits(pieces.offset)
    is_hinge = (counts == 2) & is_floor[lasts]
    is_wider = (counts > 1) & ~is_hinge
    alone, hinged, wider = (np.flatnonzero(mask) for mask in (counts == 1, is_hinge, is_wider))
    tops = pieces.take(kept[np.cumsum(counts)[hinged] - 2])
    hinges = hinge(tops, pieces.take(lasts[hinged]), partial(flat.add_outputs, origins=origins[hinged]))
    maxima = flat.add_outputs(MAXIMUM, pieces.take(kept[is_wider[owners[kept]]]), origins[wider], counts[wider])
    parts = stack([pieces.take(lasts[alone]), hinges, maxima])
    return parts.summed(np.concatenate([alone, hinged, wider]), len(origins))


def _needed(flat: Flat, pieces: Affine, owners: Array) -> Array:
    """The pieces, by owner, less the constants that some other piece is known to reach."""
    is_constant, lows = plain(pieces).lengths() == 0, floors(flat, pieces)
    highest = np.full(owners.max() + 1, -np.inf)
    np.maximum.at(highest, owners, lows)
    tops = np.flatnonzero(lows == highest[owners])
    tops = np.append(tops[~is_constant[tops]], tops[is_constant[tops]])
    tops = tops[firsts(owners[tops])]
    kept = np.append(np.flatnonzero(~is_constant), tops[is_constant[tops]])
    return kept[np.argsort(owners[kept], kind="stable")]
