"""Slack and epigraph variables.

A few rows or cones of its own bound t from below, and every other use of t wants it small. Then t may as well be the
largest of those bounds. The same holds upside down: a variable's direction is 1 in the first case and -1 in the second.
"""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.compiler.affine import Affine, stack
from cvxpy_rls.compiler.presolve.equalities import MOST_COPIES
from cvxpy_rls.compiler.presolve.flat import FEW, Flat, marked
from cvxpy_rls.compiler.presolve.pieces import largest
from cvxpy_rls.compiler.presolve.shapes import NORM, trends
from cvxpy_rls.compiler.presolve.signs import all_signed, halve, known_signs, lone_in_even
from cvxpy_rls.oracles.atoms.rule import Rule
from cvxpy_rls.sets.cones import SecondOrder

# Slacks that bound one another more deeply than this are the states of a chain.
DEEPEST = 5


def remove_epigraphs(flat: Flat) -> bool:
    is_limit = flat.is_inequality.copy()
    is_limit[flat.first[flat.where(lambda kind: isinstance(kind.action, SecondOrder))]] = True
    terms, size = flat.on_variables, len(flat.maker)
    limited = marked(terms.columns[(is_limit & ~flat.is_bound & ~flat.is_domain)[terms.rows]], size)
    limited &= (flat.uses <= 2 * FEW) & ~flat.is_state
    if not limited.any():
        return False
    terms = terms.only(limited[terms.columns])
    signs = known_signs(flat)
    is_signed = all_signed(flat, signs)
    pushes = np.sign(terms.values) * (trends(flat) + signs * is_signed)[terms.rows]
    # Where an even atom is a variable's only use, it pulls the variable to the atom's centre, as one more bound would.
    centred = (lone_in_even(flat) & ~is_signed)[terms.rows]
    direction = _directions(flat, terms, pushes, is_limit[terms.rows], centred)
    if not direction.any():
        return False
    own = is_limit[terms.rows] & (direction[terms.columns] * pushes < 0)
    direction *= _outermost(flat, terms.only(own))
    centred &= direction[terms.columns] != 0
    signs[terms.rows[centred]] = (np.sign(terms.values) * direction[terms.columns])[centred]
    is_signed = all_signed(flat, signs)
    direction[terms.columns[centred & ~is_signed[terms.rows]]] = 0
    chosen = direction[terms.columns] != 0
    if not chosen.any():
        return False
    _eliminate(flat, direction, terms.only(own & chosen), terms.only(centred & chosen), terms.rows[chosen], signs)
    return True


def _directions(flat: Flat, terms: Affine, pushes: Array, in_limit: Array, centred: Array) -> Array:
    """By column: the direction in which it can be eliminated, or 0. No two variables get the same row."""
    size, in_bound = len(flat.maker), flat.is_bound[terms.rows]

    def count(mask: Array) -> Array:
        return np.bincount(terms.columns[mask], minlength=size)

    # Outside its domain a smoothed atom is a penalty, and a maximum would let all but one of those go unheeded.
    reads = flat.made_by(lambda kind: isinstance(kind.action, Rule) and not kind.action.finite)[flat.forms.columns]
    in_singular, claims = marked(flat.forms.rows[reads], flat.forms.size)[terms.rows], []
    for direction in (1, -1):
        own, helped = in_limit & (direction * pushes < 0), direction * pushes > 0
        rows, uses = count(own & ~in_bound), count(~own)
        fits = (count(helped) == uses) | ((uses == 1) & (count(centred) == 1))
        if not rows[fits].any():
            continue
        # A variable with bounds on both sides is cheaper as it is than as a kink inside a constraint.
        fits &= count(helped & in_bound & ~flat.is_domain[terms.rows]) == 0
        fits &= (rows <= np.where(count(own & in_singular), 1, FEW)) & (uses <= FEW)
        fits &= (count(own) > 1) | (uses <= MOST_COPIES) | (count(own & (flat.lengths[terms.rows] > MOST_COPIES)) == 0)
        claimed = own & ~in_bound & fits[terms.columns]
        columns = terms.columns[claimed]
        claims.append((terms.rows[claimed], columns + size * (direction < 0), rows[columns]))
    if not claims:
        return np.zeros(size, dtype=np.intp)
    slots, claimants, rows = (np.concatenate(part) for part in zip(*claims, strict=True))
    # A row goes to the variable with the fewest rows, and to none if two could take it alike, as in a covering row.
    ranks, best = rows * 2 * size + claimants, np.full(flat.forms.size, np.iinfo(np.intp).max)
    np.minimum.at(best, slots, ranks)
    rivals = np.bincount(slots[best[slots] // size == ranks // size], minlength=len(best))
    lost = (ranks != best[slots]) | (rivals[slots] > 1)
    up, down = (marked(claimants, 2 * size) & ~marked(claimants[lost], 2 * size)).reshape(2, size)
    result = np.where(up, 1, -1 * down)
    winners = np.flatnonzero(result)
    result[winners] *= flat.worth_it(winners)
    return result


def _outermost(flat: Flat, own: Affine) -> Array:
    """By column: whether it has rows here, and none of these rows depends on it but its own, directly."""
    slots, which = flat.slots(flat.owner[own.rows])
    rows = flat.forms.take(slots)
    owners = own.columns[which[rows.rows]]
    layers = [marked(own.columns, len(flat.maker))]
    while layers[-1].any() and len(layers) <= DEEPEST:
        layers.append(layers[-1] & flat.ancestors(rows.columns[layers[-1][owners] & (rows.columns != owners)]))
    flat.is_state |= layers[0] & marked(flat.home[layers[-1]], len(flat.names))[flat.home]
    return layers[0] & ~layers[1] & ~flat.is_state


def _eliminate(flat: Flat, direction: Array, own: Affine, centred: Affine, slots: Array, signs: Array) -> None:
    columns, in_even = np.flatnonzero(direction), slots[signs[slots] != 0]
    in_even = in_even[all_signed(flat, signs)[in_even]]
    rows = stack([_rows(flat, own.rows), flat.read(centred.rows).scaled(-1.0 * signs[centred.rows])])
    owners, sizes = np.append(own.columns, centred.columns), np.abs(np.append(own.values, centred.values))
    pieces = (rows.scaled(1 / sizes) + Affine.picking(owners).scaled(1.0 * direction[owners])).merged()
    flat.drop(flat.owner[own.rows])
    halve(flat, in_even, signs)
    values = largest(flat, pieces, np.searchsorted(columns, owners), flat.home[columns])
    flat.eliminate(columns, values.scaled(1.0 * direction[columns]), direction[columns])
    flat.report["slack variables"] += len(columns)


def _rows(flat: Flat, slots: Array) -> Affine:
    """The functions that these slots keep at most zero. The head of a second-order cone gains the norm of its tail."""
    rows, groups = flat.read(slots), flat.owner[slots]
    cones = np.flatnonzero(flat.width[groups] > 1)
    entries = flat.slots(groups[cones])[0]
    tails = flat.read(entries[entries != flat.first[flat.owner[entries]]])
    norms = flat.add_outputs(NORM, tails, flat.origin[groups[cones]], flat.width[groups[cones]] - 1)
    return rows + norms.summed(cones, rows.size)
