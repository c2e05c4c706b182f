"""Exponential cones that share one variable scale, as those of entropic value at risk do, become one atom."""

import numpy as np
from scipy.special import xlogy

from cvxpy_rls.arrays import Array, flat_index
from cvxpy_rls.atoms.perspective import PerspectiveLogSumExp
from cvxpy_rls.compiler.affine import CANCELLED_SUM, Affine, stack
from cvxpy_rls.compiler.presolve.reductions.exponentials import common_terms, rests, rows_of
from cvxpy_rls.compiler.presolve.reductions.special_cones import complete_scales
from cvxpy_rls.compiler.presolve.table.flat import Flat, firsts, marked
from cvxpy_rls.compiler.presolve.table.shapes import RELATIVE_ENTROPY
from cvxpy_rls.compiler.presolve.table.trail import Formula, plain, probes
from cvxpy_rls.cones.nonnegative import Nonnegative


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
        rests(flat, rows)
        + y.scaled(np.where(np.abs(weights - 1) < CANCELLED_SUM, 0.0, np.log(weights)))
        + probes(flat.ticket[y_slots])
    )
    common, widths = common_terms(flat, entries, which), np.bincount(which) + 1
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
    tickets, cones = flat.trail.issue(len(first)), flat.ticket[rows.rows]
    scales = flat.ticket[flat.first[flat.maker[rows.columns[first]]]]

    def level(duals: Array) -> None:
        weights = duals[cones] * rows.values
        totals = np.bincount(which, weights)
        entropies = xlogy(totals, totals) - np.bincount(which, xlogy(weights, weights))
        duals[scales] -= np.maximum(entropies - duals[tickets], 0.0)

    flat.trail.dual_steps.append(level)
    return tickets


def _summed_cones(flat: Flat) -> tuple[Affine, Affine]:
    """The rows of the cones that can be merged, and each one's z in its sum; in the order of the sums."""
    rows, terms, size = rows_of(flat, RELATIVE_ENTROPY), flat.on_variables, len(flat.maker)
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
    origins = flat.origin[flat.owner[terms.rows[copies]]]
    is_copy[copies[firsts(flat_index(origins, terms.columns[copies], size))]] = False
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
