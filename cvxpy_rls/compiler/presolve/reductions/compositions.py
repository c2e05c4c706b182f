"""A hinge or an absolute value that the atom around it makes needless."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.smooth import Rising
from cvxpy_rls.compiler.affine import stack
from cvxpy_rls.compiler.hinge import ABSOLUTE_VALUE, POSITIVE_PART
from cvxpy_rls.compiler.presolve.table.flat import Flat, marked
from cvxpy_rls.compiler.presolve.table.pieces import floors, only_atoms, piece_count, spread
from cvxpy_rls.compiler.presolve.table.shapes import is_rising_half
from cvxpy_rls.compiler.presolve.table.trail import plain


def drop_outer_hinges(flat: Flat) -> bool:
    """pos(u) is u, where u is a sum of atoms that are never negative."""
    if not flat.has(lambda kind: kind.action == POSITIVE_PART):
        return False
    is_hinge = flat.where(lambda kind: kind.action == POSITIVE_PART)
    atoms = np.flatnonzero(is_hinge & (floors(flat, flat.forms)[flat.first] >= 0))
    # One that another reads waits for the next turn.
    atoms = atoms[~marked(flat.forms.take(flat.first[atoms]).columns, len(flat.maker))[flat.output[atoms]]]
    if len(atoms):
        flat.replace(atoms, flat.read(flat.first[atoms]))
        flat.report["needless kinks"] += len(atoms)
    return bool(len(atoms))


def drop_inner_hinges(flat: Flat) -> bool:
    """An atom of the positive parts of its entries takes max(u, 0) as it takes u."""
    if not flat.has(is_rising_half):
        return False
    hinges = only_atoms(flat, flat.forms.only(flat.where(is_rising_half)[flat.owner][flat.forms.rows]))
    hinges = hinges.only(flat.by_kind(piece_count)[flat.maker[hinges.columns]] == 2)
    if not len(hinges.values):
        return False
    slots, hinges.rows = hinges.rows, np.arange(len(hinges.rows))
    entries = flat.read(slots)
    pieces, which = spread(flat, entries, hinges)
    is_idle = (plain(pieces).lengths() == 0) & (pieces.offset <= 0)
    kept = np.flatnonzero(~is_idle & (np.bincount(which, is_idle) == 1)[which])
    if len(kept):
        flat.add_to(slots[which[kept]], (pieces.take(kept) - entries.take(which[kept])).merged())
        flat.report["needless kinks"] += len(kept)
    return bool(len(kept))


def drop_inner_sizes(flat: Flat) -> bool:
    """The rising half of an even atom, taken at |u|, is the whole atom at u."""
    if not flat.has(is_rising_half):
        return False
    is_outer = flat.where(lambda kind: is_rising_half(kind) and isinstance(kind.action, Rising))[flat.owner]
    sizes = only_atoms(
        flat, flat.forms.only((is_outer & (flat.lengths == 1) & (flat.forms.offset == 0))[flat.forms.rows])
    )
    sizes = sizes.only(flat.where(lambda kind: kind.action == ABSOLUTE_VALUE)[flat.maker[sizes.columns]])
    if not len(sizes.values):
        return False
    inner, factors = np.zeros(len(flat.kind), dtype=np.intp), np.zeros(len(flat.kind))
    inner[flat.owner[sizes.rows]], factors[flat.owner[sizes.rows]] = flat.first[flat.maker[sizes.columns]], sizes.values
    wholes, atoms = [], []
    for kind, groups in flat.sorted_by_kind(flat.owner[sizes.rows]):
        tickets = flat.trail.tickets + np.arange(len(groups))
        wholes.append(
            flat.add_outputs(kind.action.inner, flat.read(inner[groups]).scaled(factors[groups]), flat.origin[groups])
        )
        _credit_sizes(flat, flat.ticket[flat.first[groups]], tickets)
        atoms.append(groups)
    flat.replace(np.concatenate(atoms), stack(wholes))
    flat.report["needless kinks"] += len(sizes.values)
    return True


def _credit_sizes(flat: Flat, halves: Array, wholes: Array) -> None:
    flat.trail.dual_steps.append(lambda duals: np.add.at(duals, halves, np.abs(duals[wholes])))
