"""Exponential cones whose last entry is a slack, and sums of exponentials that hide a log-sum-exp."""

import numpy as np

from cvxpy_rls.arrays import Array, flat_index
from cvxpy_rls.atoms.singular import NegLog
from cvxpy_rls.atoms.smooth import Exp, Logistic, LogSumExp
from cvxpy_rls.compiler.affine import CANCELLED_SUM, Affine, stack
from cvxpy_rls.compiler.presolve.table.flat import VARIABLE, Flat
from cvxpy_rls.compiler.presolve.table.pieces import only_atoms
from cvxpy_rls.compiler.presolve.table.shapes import trends
from cvxpy_rls.compiler.presolve.table.trail import plain, probes
from cvxpy_rls.cones.nonnegative import Nonnegative


def rows_of(flat: Flat, rule: object) -> Affine:
    """The triplets by which a row reads an atom of this rule, if neither has to do with any other atom or row."""
    atoms = only_atoms(flat, flat.forms.only((flat.is_inequality & ~flat.is_domain)[flat.forms.rows]))
    is_wanted = flat.where(lambda kind: kind.action == rule)
    return atoms.only(is_wanted[flat.maker[atoms.columns]] & (flat.uses[atoms.columns] == 1))


def rests(flat: Flat, rows: Affine) -> Affine:
    """Each row, over its atom's weight, less its atom."""
    return (flat.read(rows.rows).scaled(1 / rows.values) - Affine.picking(rows.columns)).merged()


def invert_logarithms(flat: Flat) -> bool:
    """x <= log z is exp x <= z, which makes z an epigraph variable if nothing else wants it large."""
    if not flat.has(lambda kind: kind.action == NegLog()):
        return False
    rows = rows_of(flat, NegLog())
    rows = rows.only(flat.is_lone[flat.first[flat.maker[rows.columns]]] & (flat.lengths[rows.rows] > 1))
    if not len(rows.values):
        return False
    z, terms = flat.forms.take(flat.first[flat.maker[rows.columns]]), flat.on_variables
    direction = np.zeros(len(flat.maker))
    direction[z.columns] = np.sign(z.values)
    pushes = direction[terms.columns] * np.sign(terms.values) * trends(flat)[terms.rows]
    against = np.where(flat.is_bound[terms.rows], pushes > 0, pushes <= 0)
    kept = np.bincount(terms.columns[against], minlength=len(direction))[z.columns] == 1
    kept[kept] = flat.worth_it(z.columns[kept])
    if not kept.any():
        return False
    rows = rows.only(kept)
    atoms, groups = flat.maker[rows.columns], flat.owner[rows.rows]
    exponentials = flat.add_outputs(Exp(), rests(flat, rows), flat.origin[atoms])
    flat.add_rows(Nonnegative(), exponentials - flat.read(flat.first[atoms]), flat.origin[groups])
    flat.drop(groups)
    return True


def make_log_sums(flat: Flat) -> bool:
    """Σ exp(x_i - t) <= c is log_sum_exp(x) - log c <= t. With two terms, that is a logistic loss."""
    if not flat.has(lambda kind: kind.action == Exp()):
        return False
    forms, is_exp = flat.forms, flat.made_by(lambda kind: kind.action == Exp())
    terms = forms.only(is_exp[forms.columns] & (forms.values > 0))
    slots = np.flatnonzero(
        flat.is_inequality & (terms.lengths() == flat.lengths) & (flat.lengths > 1) & (forms.offset < 0)
    )
    if not len(slots):
        return False
    terms = forms.take(slots)
    common = common_terms(flat, flat.forms.take(flat.first[flat.maker[terms.columns]]), terms.rows)
    kept = np.flatnonzero(common.lengths() > 0)
    if not len(kept):
        return False
    slots, terms, common = slots[kept], terms.take(kept), common.take(kept)
    entries = flat.read(flat.first[flat.maker[terms.columns]]) - common.take(terms.rows)
    entries = entries.shifted(np.log(terms.values / -terms.offset[terms.rows])).merged()
    groups = flat.owner[slots]
    rows = _log_sums(flat, entries, terms.lengths(), flat.origin[groups]) + common
    flat.add_rows(Nonnegative(), rows + probes(flat.ticket[slots]).scaled(-1 / terms.offset), flat.origin[groups])
    flat.drop(groups)
    flat.report["sums of exponentials"] += len(slots)
    return True


def common_terms(flat: Flat, entries: Affine, owners: Array) -> Affine:
    """For each owner, the terms in variables that all its entries have alike."""
    entries, widths = plain(entries), np.bincount(owners)
    entries = entries.only(flat.maker[entries.columns] == VARIABLE)
    keys = flat_index(owners[entries.rows], entries.columns, len(flat.maker))
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    alike = np.abs(entries.values - entries.values[first][which]) <= CANCELLED_SUM * np.abs(entries.values)
    shared = entries.only(first[np.bincount(which, alike) == widths[owners[entries.rows[first]]]])
    return Affine(owners[shared.rows], shared.columns, shared.values, np.zeros(len(widths)))


def _log_sums(flat: Flat, entries: Affine, widths: Array, origins: Array) -> Affine:
    starts, lengths = np.cumsum(widths) - widths, plain(entries).lengths()
    is_pair = (widths == 2) & (np.add.reduceat(flat.curved(entries), starts) == 0)
    pairs, others = np.flatnonzero(is_pair), np.flatnonzero(~is_pair)
    swap = lengths[starts[pairs] + 1] > lengths[starts[pairs]]
    longer, shorter = entries.take(starts[pairs] + swap), entries.take(starts[pairs] + ~swap)
    wide = entries.take(np.flatnonzero(np.repeat(~is_pair, widths)))
    values = [
        flat.add_outputs(Logistic(), longer - shorter, origins[pairs]) + shorter,
        flat.add_outputs(LogSumExp(), wide, origins[others], widths[others]),
    ]
    return stack(values).summed(np.append(pairs, others), len(widths))
