"""Cones that are simpler than they look: one of their entries is a constant, or they bound the norm of slacks."""

import numpy as np
from scipy.special import xlogy

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.singular import NegEntropy, NegLog
from cvxpy_rls.atoms.smooth import Square
from cvxpy_rls.compiler.affine import Affine
from cvxpy_rls.compiler.presolve.table.flat import FEW, Flat, distinct, firsts, marked
from cvxpy_rls.compiler.presolve.table.shapes import NORM, RELATIVE_ENTROPY
from cvxpy_rls.compiler.presolve.table.trail import probes
from cvxpy_rls.cones.nonnegative import Nonnegative
from cvxpy_rls.cones.second_order import SecondOrder
from cvxpy_rls.sets.groups import TINY


def complete_scales(flat: Flat, scales: Array, others: Array) -> None:
    """For atoms y log(y / z) whose slots y get the atoms' weights as multipliers: y's true one follows from z's."""
    ys, zs = flat.ticket[scales], flat.ticket[others]

    def complete(duals: Array) -> None:
        weights = np.maximum(duals[ys], 0.0)
        duals[ys] = weights + xlogy(weights, np.maximum(-duals[zs], TINY)) - xlogy(weights, weights)

    flat.trail.dual_steps.append(complete)


def _with_constant(flat: Flat, entry: int) -> Array:
    """The relative entropies in which this entry is a positive constant."""
    if not flat.has(lambda kind: kind.action == RELATIVE_ENTROPY):
        return np.zeros(0, dtype=np.intp)
    atoms = np.flatnonzero(flat.where(lambda kind: kind.action == RELATIVE_ENTROPY))
    slots = flat.first[atoms] + entry
    return atoms[(flat.lengths[slots] == 0) & (flat.forms.offset[slots] > 0)]


def make_logarithms(flat: Flat) -> bool:
    if not len(atoms := _with_constant(flat, 0)):
        return False
    slots = flat.first[atoms]
    y = flat.forms.offset[slots]
    complete_scales(flat, slots, slots + 1)
    logarithms = flat.add_outputs(NegLog(), flat.read(slots + 1), flat.origin[atoms])
    flat.replace(atoms, logarithms.scaled(y).shifted(xlogy(y, y)) + probes(flat.ticket[slots]))
    flat.report["cones with a constant entry"] += len(atoms)
    return True


def make_entropies(flat: Flat) -> bool:
    if not len(atoms := _with_constant(flat, 1)):
        return False
    slots = flat.first[atoms]
    z, ys, zs = flat.forms.offset[slots + 1], flat.ticket[slots], flat.ticket[slots + 1]

    def complete(duals: Array) -> None:
        weights = duals[zs]
        duals[zs] = np.where(weights > 0, -weights * np.exp(duals[ys] / weights - 1), 0.0)

    flat.trail.dual_steps.append(complete)
    entropies = flat.add_outputs(NegEntropy(), flat.read(slots).scaled(1 / z), flat.origin[atoms])
    flat.replace(atoms, entropies.scaled(z) + probes(zs))
    flat.report["cones with a constant entry"] += len(atoms)
    return True


def as_rows(flat: Flat, slots: Array) -> Affine:
    """The functions that these slots keep at most zero. The head of a second-order cone gains the norm of its tail."""
    rows, groups = flat.read(slots), flat.owner[slots]
    cones = np.flatnonzero(flat.width[groups] > 1)
    entries = flat.slots(groups[cones])[0]
    tails = flat.read(entries[entries != flat.first[flat.owner[entries]]])
    norms = flat.add_outputs(NORM, tails, flat.origin[groups[cones]], flat.width[groups[cones]] - 1)
    return rows + norms.summed(cones, rows.size)


def make_norms(flat: Flat) -> bool:
    """A cone whose tail is all slacks, which nothing but their own rows read, is a limit on a norm."""
    if not flat.has(lambda kind: isinstance(kind.action, SecondOrder)):
        return False
    terms, size = flat.on_variables, len(flat.maker)
    in_rows = terms.only(flat.is_inequality[terms.rows])
    count = np.bincount(in_rows.columns, minlength=size)
    is_slack = (flat.uses == count + 1) & (np.abs(np.bincount(in_rows.columns, np.sign(in_rows.values), size)) == count)
    is_slack &= marked(in_rows.columns[~flat.is_bound[in_rows.rows]], size) & (count <= FEW)
    fits = flat.is_lone & marked(terms.rows[is_slack[terms.columns]], flat.forms.size)
    fits[flat.first] = True
    is_cone = flat.where(lambda kind: isinstance(kind.action, SecondOrder) and kind.width > 1)
    cones = np.flatnonzero(is_cone & np.logical_and.reduceat(fits, flat.first))
    if len(cones):
        flat.add_rows(Nonnegative(), as_rows(flat, flat.first[cones]), flat.origin[cones])
        flat.drop(cones)
    return bool(len(cones))


def make_squares(flat: Flat) -> bool:
    """|(x, a - b)| <= a + b, with b a positive constant, is Σ x² / 4b <= a. The entry a - b is first or last."""
    if not flat.has(lambda kind: isinstance(kind.action, SecondOrder)):
        return False
    cones = np.flatnonzero(flat.where(lambda kind: isinstance(kind.action, SecondOrder) and kind.width > 2))
    # The head's variables are in the tail too.
    forms, heads = flat.forms, marked(flat.first[cones], flat.forms.size)
    in_tails = marked(
        forms.columns[marked(cones, len(flat.kind))[flat.owner][forms.rows] & ~heads[forms.rows]], len(flat.maker)
    )
    cones = flat.owner[distinct(forms.rows[heads[forms.rows] & in_tails[forms.columns]])]
    heads, last = np.tile(flat.first[cones], 4), flat.width[cones] - 1
    partners = heads + np.tile(np.append(np.ones_like(last), last), 2)
    signs = np.repeat([1.0, -1.0], 2 * len(cones))
    tried = np.flatnonzero(flat.lengths[heads] == flat.lengths[partners])
    sums = (flat.forms.take(heads[tried]) + flat.forms.take(partners[tried]).scaled(signs[tried])).merged()
    found = tried[(sums.lengths() == 0) & (sums.offset < 0)]
    if not len(found):
        return False
    found = found[firsts(heads[found])]
    _square(flat, heads[found], partners[found], signs[found])
    return True


def _square(flat: Flat, heads: Array, partners: Array, signs: Array) -> None:
    cones, trail = flat.owner[heads], flat.trail
    head, partner = flat.read(heads), flat.read(partners).scaled(signs)
    b, tickets = -(head.offset + partner.offset) / 2, trail.issue(len(cones))
    slots, which = flat.slots(cones)
    kept = (slots != heads[which]) & (slots != partners[which])
    slots, which = slots[kept], which[kept]
    entries, ours, theirs = flat.ticket[slots], flat.ticket[heads], flat.ticket[partners]

    def complete(duals: Array) -> None:
        weights = duals[tickets]
        half_slopes = np.where(weights > 0, 0.5 * np.bincount(which, np.square(duals[entries])) / weights, 0.0)
        duals[ours] += half_slopes
        duals[theirs] += signs * half_slopes

    trail.dual_steps.append(complete)
    squares = flat.add_outputs(Square(), flat.read(slots), flat.origin[cones[which]])
    rows: Affine = squares.summed(which, len(cones)).scaled(0.25 / b) + (head - partner).scaled(0.5) + probes(tickets)
    flat.add_rows(Nonnegative(), rows, flat.origin[cones])
    flat.drop(cones)
    flat.report["cones with a constant entry"] += len(cones)
