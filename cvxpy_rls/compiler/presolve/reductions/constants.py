"""Variables that an equality fixes, and the atoms and rows of data that this leaves with nothing to vary."""

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, random_numbers
from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.compiler.affine import Affine, stack
from cvxpy_rls.compiler.presolve.reductions.equalities import solve_for
from cvxpy_rls.compiler.presolve.table.flat import Flat, Kind, firsts, marked
from cvxpy_rls.compiler.presolve.table.trail import probes
from cvxpy_rls.oracles.maps.linear import Dense, Sparse


def remove_fixed(flat: Flat) -> bool:
    if not flat.is_equality.any():
        return False
    terms = flat.on_variables.only((flat.is_equality & flat.is_lone)[flat.on_variables.rows])
    if not len(terms.values):
        return False
    pivots = terms.only(firsts(terms.columns))
    readers = flat.owner[flat.forms.rows[marked(pivots.columns, len(flat.maker))[flat.forms.columns]]]
    products = np.flatnonzero(flat.where(_is_matrix) & marked(readers, len(flat.kind)))
    solve_for(flat, pivots)
    _write_out_constant_outputs(flat, products)
    flat.report["fixed variables"] += len(pivots.columns)
    return True


def _is_matrix(kind: Kind) -> bool:
    return isinstance(kind.action, Dense | Sparse)


def _write_out_constant_outputs(flat: Flat, products: Array) -> None:
    """The rows of a data matrix that now read only constants leave its product, which would hide their rounding.

    The solver is blind to units, and would take the residue of 0.1 + 0.2 - 0.3 == 0 for a constraint that fails.
    """
    columns, values = [], []
    for kind, groups in flat.sorted_by_kind(products):
        for first, outputs in zip(flat.first[groups], flat.outputs(groups, kind), strict=True):
            slots = first + np.arange(kind.width)
            rows = np.flatnonzero(kind.action.forward(_probe(flat, slots)) == 0)
            if len(rows):
                terms = sp.coo_array(kind.action.matrix[rows])
                columns.append(outputs[rows])
                values.append(flat.read(slots).transformed(terms.row, terms.col, terms.data, len(rows)))
    if columns:
        flat.substitute(np.concatenate(columns), stack(values))


def _probe(flat: Flat, slots: Array) -> Array:
    """Random where a slot varies, and zero where it is constant."""
    return (flat.lengths[slots] > 0) * (1 + random_numbers().random(len(slots)))


def fold_constant_atoms(flat: Flat) -> bool:
    """An atom outside its domain stays, beside the row that shows this."""
    if flat.lengths[1:].all():
        return False
    idle = flat.where(lambda kind: isinstance(kind.action, Rule)) & (np.add.reduceat(flat.lengths, flat.first) == 0)
    atoms, values, slots, slopes = [], [], [], []
    for kind, groups in flat.sorted_by_kind(np.flatnonzero(idle)):
        entries = flat.first[groups] + np.arange(kind.width)[:, None]
        value, gradient = kind.action.exact(flat.forms.offset[entries])
        finite = np.isfinite(value) & np.isfinite(gradient).all(axis=0)
        atoms.append(groups[finite])
        values.append(value[finite])
        slots.append(entries.T[finite].reshape(-1))
        slopes.append(gradient.T[finite].reshape(-1))
    if not any(map(len, atoms)):
        return False
    groups = np.concatenate(atoms)
    tangents = probes(flat.ticket[np.concatenate(slots)]).scaled(np.concatenate(slopes))
    flat.replace(groups, tangents.summed(flat.slots(groups)[1], len(groups)) + Affine.constant(np.concatenate(values)))
    return True
