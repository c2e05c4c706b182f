"""The form of a maximum: nested ones become one, a wide one becomes rows, and a narrow one becomes a hinge."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.compiler.affine import Affine
from cvxpy_rls.compiler.presolve.flat import FEW, Flat, Kind, marked
from cvxpy_rls.compiler.presolve.layout import levels
from cvxpy_rls.compiler.presolve.pieces import largest, only_atoms, piece_count, pieces_of, unfold
from cvxpy_rls.compiler.presolve.shapes import MAXIMUM
from cvxpy_rls.compiler.presolve.trail import Formula, plain
from cvxpy_rls.compiler.rules.elementwise_atoms import ABSOLUTE_VALUE, HINGE_OFFSET_LIMIT, POSITIVE_PART
from cvxpy_rls.oracles.tape import Role
from cvxpy_rls.sets.cones import Nonnegative

# A hinge of a hinge, such as pos(abs(r) - margin), takes half the time of one maximum of its three pieces.
MOST_NESTED_PIECES = 3

# No atom's own rule nests maxima this deeply: `cummax` takes a level each time that its length doubles.
DEEPEST_NEST = 32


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
    pieces, entries = unfold(flat, outer)
    owners = which[entries]
    merged = np.bincount(owners) > np.maximum(counts[roots], MOST_NESTED_PIECES)
    if not merged.any():
        return False
    kept, roots = np.flatnonzero(merged[owners]), roots[merged]
    flat.replace(roots, largest(flat, pieces.take(kept), (np.cumsum(merged) - 1)[owners[kept]], flat.origin[roots]))
    flat.report["nests of maxima"] += len(roots)
    return True


def lift_wide(flat: Flat) -> bool:
    """A variable above a row for each piece. A smoothed maximum has one mu for all pieces; rows each have their own."""
    if not flat.has(lambda kind: piece_count(kind) > 2 * FEW):
        return False
    counts = flat.by_kind(piece_count) * flat.live
    atoms = np.flatnonzero(counts > 2 * FEW)
    # The maxima along the short axis of a tall array are each like a hinge.
    atoms = atoms[np.bincount(flat.origin[atoms])[flat.origin[atoms]] <= counts[atoms]]
    return _lift(flat, atoms, "wide maxima")


def lift_deep(flat: Flat) -> bool:
    """A queue or a running maximum that a loop builds is a chain of nodes, and each costs a sweep its own calls."""
    if len(flat.names) <= DEEPEST_NEST or not flat.has(lambda kind: piece_count(kind) > 0):
        return False
    is_maximum = flat.where(lambda kind: piece_count(kind) > 0)
    if not flat.curved(flat.forms)[is_maximum[flat.owner]].any():
        return False
    chains = flat.ancestors(flat.output[is_maximum & (levels(flat) > DEEPEST_NEST)])
    return _lift(flat, np.flatnonzero(is_maximum & chains[flat.output]), "maxima in a chain")


def _lift(flat: Flat, atoms: Array, what: str) -> bool:
    if not len(atoms):
        return False
    pieces, which = pieces_of(flat, atoms)
    origins = flat.origin[atoms]
    tops = flat.add_variables(Formula(atoms, Affine.picking(flat.output[atoms])), origins)
    flat.add_rows(Nonnegative(), pieces - tops.take(which), origins[which])
    flat.replace(atoms, tops)
    flat.report[what] += len(atoms)
    return True


def _made(flat: Flat, width: int) -> Array:
    """The maxima of this many pieces that the reductions have made. `largest` puts a constant piece last."""
    atoms = np.arange(flat.written_groups, len(flat.kind))
    return atoms[flat.live[atoms] & (flat.kind[atoms] == flat.kinds.get(Kind(MAXIMUM, Role.ATOM, width), -1))]


def peel_floors(flat: Flat) -> bool:
    """max(c + r, c - r, floor) is a hinge of an absolute value."""
    if not len(atoms := _made(flat, 3)):
        return False
    slots = flat.first[atoms]
    first, second = flat.forms.take(slots), flat.forms.take(slots + 1)
    cancel = (first + second).merged().lengths() < np.maximum(first.lengths(), second.lengths())
    atoms = atoms[cancel & (flat.lengths[slots + 2] == 0) & (flat.curved(first) + flat.curved(second) == 0)]
    if not len(atoms):
        return False
    slots, count = flat.first[atoms], len(atoms)
    pairs = flat.add_outputs(MAXIMUM, flat.read(np.stack([slots, slots + 1], axis=1).ravel()), flat.origin[atoms], 2)
    floors = pairs.summed(2 * pairs.positions, 2 * count) + flat.read(slots + 2).summed(
        2 * pairs.positions + 1, 2 * count
    )
    flat.replace(atoms, flat.add_outputs(MAXIMUM, floors, flat.origin[atoms], 2))
    return True


def make_hinges(flat: Flat) -> bool:
    """max(a, b) is b + pos(a - b), or the mean of two affine pieces plus half their distance.

    This comes last, since a hinge no longer shows that it rises with b.
    """
    if not len(atoms := _made(flat, 2)):
        return False
    slots = flat.first[atoms]
    swap = flat.curved(flat.forms.take(slots + 1)) > 0
    first, second = flat.read(slots + swap), flat.read(slots + ~swap)
    fits = (flat.curved(second) == 0) & (np.abs(second.offset) <= HINGE_OFFSET_LIMIT)
    even = (flat.curved(first) == 0) & (plain(second).lengths() > 0)
    even &= np.abs(first.offset) <= HINGE_OFFSET_LIMIT
    # The digits that a large constant takes from b + pos(a - b) are not there to lose if a has the same one.
    fits |= (flat.curved(second) == 0) & (np.abs(second.offset) <= 2 * np.abs(first.offset))
    if not fits.any():
        return False
    for rule, share, chosen in ((POSITIVE_PART, 1.0, fits & ~even), (ABSOLUTE_VALUE, 0.5, fits & even)):
        a, b = first.take(np.flatnonzero(chosen)), second.take(np.flatnonzero(chosen))
        hinges = flat.add_outputs(rule, (a - b).scaled(share), flat.origin[atoms[chosen]])
        flat.replace(atoms[chosen], (hinges + b.scaled(share) + a.scaled(1 - share)).merged())
    return True
