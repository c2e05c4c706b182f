"""Maxima that are quicker as a variable above some rows: wide ones, and those in a long chain."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.compiler.affine import Affine
from cvxpy_rls.compiler.presolve.table.flat import FEW, Flat
from cvxpy_rls.compiler.presolve.table.layout import levels
from cvxpy_rls.compiler.presolve.table.pieces import piece_count, pieces_of
from cvxpy_rls.compiler.presolve.table.trail import Formula
from cvxpy_rls.cones.nonnegative import Nonnegative

# No atom's own rule nests maxima this deeply: `cummax` takes a level each time that its length doubles.
DEEPEST_NEST = 32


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
