"""Exponential cones whose last entry is a slack, and sums of exponentials that hide a log-sum-exp."""

import numpy as np
from scipy.special import xlogy

from cvxpy_rls.arrays import Array
from cvxpy_rls.compiler.affine import ROUNDING, Affine, stack
from cvxpy_rls.compiler.presolve.flat import VARIABLE, Flat, firsts, marked
from cvxpy_rls.compiler.presolve.pieces import only_atoms
from cvxpy_rls.compiler.presolve.shapes import RELATIVE_ENTROPY, trends
from cvxpy_rls.compiler.presolve.special_cones import complete_scales
from cvxpy_rls.compiler.presolve.trail import Formula, plain, probes
from cvxpy_rls.oracles.atoms.perspective import PerspectiveLogSumExp
from cvxpy_rls.oracles.atoms.singular import NegLog
from cvxpy_rls.oracles.atoms.smooth import Exp, Logistic, LogSumExp
from cvxpy_rls.sets.cones import Nonnegative


def _rows_of(flat: Flat, rule: object) -> Affine:
    """The triplets by which a row reads an atom of this rule, if neither has to do with any other atom or row."""
    atoms = only_atoms(flat, flat.forms.only((flat.is_inequality & ~flat.is_domain)[flat.forms.rows]))
    is_wanted = flat.where(lambda kind: kind.action == rule)
    return atoms.only(is_wanted[flat.maker[atoms.columns]] & (flat.uses[atoms.columns] == 1))


def _rests(flat: Flat, rows: Affine) -> Affine:
    """Each row, over its atom's weight, less its atom."""
    return (flat.read(rows.rows).scaled(1 / rows.values) - Affine.picking(rows.columns)).merged()


def invert_logarithms(flat: Flat) -> bool:
    """x <= log z is exp x <= z, which makes z an epigraph variable if nothing else wants it large."""
    if not flat.has(lambda kind: kind.action == NegLog()):
        return False
    rows = _rows_of(flat, NegLog())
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
    exponentials = flat.add_outputs(Exp(), _rests(flat, rows), flat.origin[atoms])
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
    common = _common(flat, flat.forms.take(flat.first[flat.maker[terms.columns]]), terms.rows)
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


def _common(flat: Flat, entries: Affine, owners: Array) -> Affine:
    """For each owner, the terms in variables that all its entries have alike."""
    entries, widths = plain(entries), np.bincount(owners)
    entries = entries.only(flat.maker[entries.columns] == VARIABLE)
    keys = owners[entries.rows] * len(flat.maker) + entries.columns
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    alike = np.abs(entries.values - entries.values[first][which]) <= ROUNDING * np.abs(entries.values)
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


def merge_cones(flat: Flat) -> bool:
    """y exp(x_i / y) <= z_i and Σ w_i z_i <= y, with z used nowhere else, is y log Σ w_i exp(x_i / y) <= 0."""
    if not flat.has(lambda kind: kind.action == RELATIVE_ENTROPY):
        return False
    rows, sums = _summed_cones(flat)
    if not len(rows.values):
        return False
    atoms, (slots, first, which) = (
        flat.maker[rows.columns],
        np.unique(sums.rows, return_index=True, return_inverse=True),
    )
    y_slots = flat.first[atoms]
    tickets = _level_scales(flat, rows, first, which)
    complete_scales(flat, y_slots, y_slots + 1)
    y, z = flat.forms.take(y_slots), flat.read(y_slots + 1)
    weights = sums.values / plain(z).values
    totals = (flat.read(slots) - z.scaled(weights).summed(which, len(slots))).merged()
    scale = y.take(first)
    limits = -plain(totals).at(np.ones(len(flat.maker))) / scale.values
    weights /= limits[which]
    entries = (
        _rests(flat, rows)
        + y.scaled(np.where(np.abs(weights - 1) < ROUNDING, 0.0, np.log(weights)))
        + probes(flat.ticket[y_slots])
    )
    common, widths = _common(flat, entries, which), np.bincount(which) + 1
    order = np.argsort(np.append(which, scale.positions), kind="stable")
    argument = stack([(entries - common.take(which)).merged(), scale + probes(tickets)]).take(order)
    groups, origins = flat.owner[slots], flat.origin[atoms[first]]
    values = flat.add_outputs(PerspectiveLogSumExp(), argument, origins, widths)
    room = flat.trail.renewed((totals.scaled(1 / limits) + scale).merged())  # nothing but probes
    flat.add_rows(Nonnegative(), values + common + room, flat.origin[groups])
    _retire(flat, rows, sums.columns, y, groups)
    _define_shares(flat, sums.columns, stack([entries, y, y - room.take(which)]), which, weights * plain(z).values)
    flat.report["exponential cones"] += len(atoms)
    return True


def _level_scales(flat: Flat, rows: Affine, first: Array, which: Array) -> Array:
    """Tickets for the new atoms' y. Its slope is the entropy of the shares or, at y = 0, less; one cone shows that."""
    tickets, ys, cones = (
        flat.trail.issue(len(first)),
        flat.first[flat.maker[rows.columns[first]]],
        flat.ticket[rows.rows],
    )
    scales = flat.ticket[ys]

    def level(duals: Array) -> None:
        weights = duals[cones] * rows.values
        totals = np.bincount(which, weights)
        entropies = xlogy(totals, totals) - np.bincount(which, xlogy(weights, weights))
        duals[scales] -= np.maximum(entropies - duals[tickets], 0.0)

    flat.trail.dual_steps.append(level)
    return tickets


def _summed_cones(flat: Flat) -> tuple[Affine, Affine]:
    """The rows of the cones that can be merged, and each one's z in its sum; in the order of the sums."""
    rows, terms, size = _rows_of(flat, RELATIVE_ENTROPY), flat.on_variables, len(flat.maker)
    is_multiple, y_slots = flat.is_lone & (flat.forms.offset == 0), flat.first[flat.maker[rows.columns]]
    rows = rows.only(is_multiple[y_slots] & is_multiple[y_slots + 1])
    y, z = (flat.forms.take(flat.first[flat.maker[rows.columns]] + entry) for entry in (0, 1))
    direction = np.zeros(size)
    direction[z.columns] = np.sign(z.values)
    pushes = direction[terms.columns] * terms.values
    is_idle = flat.is_bound[terms.rows] & (pushes < 0) & (terms.offset[terms.rows] <= 0)
    in_sum = (flat.is_inequality & ~flat.is_lone & (flat.forms.offset == 0))[terms.rows] & (pushes > 0)
    places = np.full(size, -1)
    places[terms.columns[in_sum]] = np.flatnonzero(in_sum)
    kept = (places[z.columns] >= 0) & (np.bincount(terms.columns[~is_idle], minlength=size)[z.columns] == 2)
    rows, y, sums = rows.only(kept), y.only(kept), terms.only(places[z.columns[kept]])
    # The sum holds these z, and their one y with the other sign.
    scales = np.zeros((2, flat.forms.size))
    scales[:, sums.rows] = y.columns, y.values
    agrees = (scales[0, sums.rows] == y.columns) & (scales[1, sums.rows] == y.values)
    has_scale = (terms.columns == scales[0, terms.rows]) & (terms.values * scales[1, terms.rows] < 0)
    fits = marked(terms.rows[has_scale], flat.forms.size)
    fits &= np.bincount(sums.rows[agrees], minlength=len(fits)) == flat.lengths - 1
    order = np.flatnonzero(fits[sums.rows])[np.argsort(sums.rows[fits[sums.rows]], kind="stable")]
    return rows.only(order), sums.only(order)


def _retire(flat: Flat, rows: Affine, slacks: Array, y: Affine, sums: Array) -> None:
    """The cones, their sums, the slacks' bounds, and all but one of each constraint's copies of y >= 0."""
    terms, size = flat.on_variables.only(flat.is_bound[flat.on_variables.rows]), len(flat.maker)
    sides = np.zeros(size)
    sides[y.columns] = y.values
    is_copy = flat.is_domain[terms.rows] & (sides[terms.columns] * terms.values < 0) & (terms.offset[terms.rows] == 0)
    copies = np.flatnonzero(is_copy)
    is_copy[copies[firsts(flat.origin[flat.owner[terms.rows[copies]]] * size + terms.columns[copies])]] = False
    idle = terms.rows[marked(slacks, size)[terms.columns] | is_copy]
    flat.drop(np.concatenate([flat.owner[idle], flat.owner[rows.rows], sums]))
    flat.drop(flat.maker[rows.columns])


def _define_shares(flat: Flat, slacks: Array, argument: Affine, which: Array, weights: Array) -> None:
    """Each slack takes its share of the sum, so that the sum holds whatever is left of the cones' violation."""
    starts = firsts(which)

    def shares(u: Array) -> Array:
        x, y, total = u.reshape(3, -1)
        terms = np.exp(np.nan_to_num((x - np.maximum.reduceat(x, starts)[which]) / np.abs(y)))
        return total * terms / np.add.reduceat(terms, starts)[which] / weights

    flat.define(Formula(slacks, argument, shares))
