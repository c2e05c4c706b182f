"""Variables that an equality fixes, and the atoms that this leaves with nothing to vary."""

import numpy as np

from cvxpy_rls.compiler.affine import Affine
from cvxpy_rls.compiler.presolve.equalities import solve_for
from cvxpy_rls.compiler.presolve.flat import Flat, firsts
from cvxpy_rls.compiler.presolve.trail import probes
from cvxpy_rls.oracles.atoms.rule import Rule


def remove_fixed(flat: Flat) -> bool:
    if not flat.is_equality.any():
        return False
    terms = flat.on_variables.only((flat.is_equality & flat.is_lone)[flat.on_variables.rows])
    if not len(terms.values):
        return False
    pivots = terms.only(firsts(terms.columns))
    solve_for(flat, pivots)
    flat.report["fixed variables"] += len(pivots.columns)
    return True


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
