"""Slack and epigraph variables.

A few rows or cones of its own bound t from below, and every other use of t wants it small. Then t may as well be the
largest of those bounds. The same holds upside down: a variable's direction is 1 in the first case and -1 in the second.
"""

from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.compiler.affine import Affine, stack
from cvxpy_rls.compiler.presolve.reductions.equalities import MOST_COPIES
from cvxpy_rls.compiler.presolve.reductions.special_cones import as_rows
from cvxpy_rls.compiler.presolve.table.flat import FEW, Flat, distinct, marked
from cvxpy_rls.compiler.presolve.table.pieces import largest
from cvxpy_rls.compiler.presolve.table.shapes import trends
from cvxpy_rls.compiler.presolve.table.signs import all_signed, halve, known_signs, lone_in_even

# Slacks that bound one another more deeply than this are the states of a chain.
DEEPEST = 5


class _Choice(NamedTuple):
    direction: Array  # by column, or 0
    own: Affine  # the variables' triplets in their own rows
    centred: Affine  # and in the even atoms that stand for one more bound
    in_even: Array  # the slots of even atoms in which they keep a sign
    signs: Array  # by slot


def remove_epigraphs(flat: Flat) -> bool:
    if (choice := _choose(flat)) is None:
        return False
    direction, own, centred, in_even, signs = choice
    columns, owners = np.flatnonzero(direction), np.append(own.columns, centred.columns)
    flat.forget()
    # The lower bounds on each variable times its direction.
    bounds = stack([as_rows(flat, own.rows), flat.read(centred.rows).scaled(-1.0 * signs[centred.rows])])
    bounds = bounds.only(bounds.columns != owners[bounds.rows])
    bounds = bounds.scaled(1 / np.abs(np.append(own.values, centred.values)))
    flat.drop(flat.owner[own.rows])
    del choice, own
    halve(flat, in_even, signs)
    bounds = largest(flat, bounds, (np.cumsum(direction != 0) - 1)[owners], flat.home[columns])
    bounds = bounds.scaled(1.0 * direction[columns])
    flat.eliminate(columns, bounds)
    flat.report["slack variables"] += len(columns)
    return True


def _choose(flat: Flat) -> _Choice | None:
    terms, is_limit, size = flat.on_variables, flat.is_limit, len(flat.maker)
    limited = marked(terms.columns[(is_limit & ~flat.is_bound & ~flat.is_domain)[terms.rows]], size)
    limited &= (flat.uses <= 2 * FEW) & ~flat.is_state
    if not limited.any():
        return None
    terms = terms.only(limited[terms.columns])
    signs = known_signs(flat)
    is_signed = all_signed(flat, signs)
    pushes = np.sign(terms.values) * (trends(flat) + signs * is_signed)[terms.rows]
    # Where an even atom is a variable's only use, it pulls the variable to the atom's centre, as one more bound would.
    centred = (lone_in_even(flat) & ~is_signed)[terms.rows]
    direction = _directions(flat, terms, pushes, is_limit[terms.rows], centred)
    if not direction.any():
        return None
    own = is_limit[terms.rows] & (direction[terms.columns] * pushes < 0)
    direction *= _outermost(flat, terms.only(own))
    centred &= direction[terms.columns] != 0
    signs[terms.rows[centred]] = (np.sign(terms.values) * direction[terms.columns])[centred]
    is_signed = all_signed(flat, signs)
    direction[terms.columns[centred & ~is_signed[terms.rows]]] = 0
    chosen = direction[terms.columns] != 0
    if not chosen.any():
        return None
    in_even = terms.rows[chosen & is_signed[terms.rows]]
    return _Choice(direction, terms.only(own & chosen), terms.only(centred & chosen), in_even, signs)


def _directions(flat: Flat, terms: Affine, pushes: Array, in_limit: Array, centred: Array) -> Array:
    """By column: the direction in which it can be eliminated, or 0. No two variables get the same row."""
    size, claims = len(flat.maker), []
    for direction in (1, -1):
        own = in_limit & (direction * pushes < 0)
        claimed = terms.only(own & ~flat.is_bound[terms.rows])
        claimed = claimed.only(_fits(flat, terms, own, direction * pushes > 0, centred)[claimed.columns])
        if len(claimed.values):
            claims.append((claimed.rows, claimed.columns + size * (direction < 0), _ranks(flat, claimed, direction)))
    if not claims:
        return np.zeros(size, dtype=np.intp)
    slots, claimants, ranks = (np.concatenate(part) for part in zip(*claims, strict=True))
    # A row goes to its first claimant, and to none if two have the same rank, as in a covering row.
    best = np.full(flat.forms.size, ranks.max())
    np.minimum.at(best, slots, ranks)
    lost = (ranks != best[slots]) | (np.bincount(slots[ranks == best[slots]], minlength=len(best))[slots] > 1)
    up, down = (marked(claimants, 2 * size) & ~marked(claimants[lost], 2 * size)).reshape(2, size)
    result = np.where(up, 1, -1 * down)
    winners = np.flatnonzero(result)
    result[winners] *= flat.worth_it(winners)
    return result


def _fits(flat: Flat, terms: Affine, own: Array, helped: Array, centred: Array) -> Array:
    """By column, given by triplet which are in its own rows, and which are uses that gain from its direction."""

    def count(mask: Array) -> Array:
        return np.bincount(terms.columns[mask], minlength=len(flat.maker))

    in_bound = flat.is_bound[terms.rows]
    rows, uses = count(own & ~in_bound), count(~own)
    fits = (count(helped) == uses) | ((uses == 1) & (count(centred) == 1))
    fits &= (rows > 0) & (rows <= FEW) & (uses <= FEW)
    if not fits.any():
        return fits
    # With a bound on its other side, a variable has a constraint that would remain.
    fits &= count(helped & in_bound & ~flat.is_domain[terms.rows]) == 0
    # One row is not made an atom but copied into every use.
    fits &= (count(own) > 1) | (uses <= MOST_COPIES) | (count(own & (flat.lengths[terms.rows] > MOST_COPIES)) == 0)
    # Outside its domain a smoothed atom is a penalty, and a maximum would let all but one of those go unheeded.
    singular = flat.made_by(lambda kind: isinstance(kind.action, Rule) and not kind.action.finite)
    in_singular = marked(flat.forms.rows[singular[flat.forms.columns]], flat.forms.size)[terms.rows]
    return fits & ((rows == 1) | (count(own & in_singular) == 0))


def _ranks(flat: Flat, claimed: Affine, direction: int) -> Array:
    """First come variables whose every entry could go, then those with fewer rows, then those that no atom reads."""
    size, terms = len(flat.maker), flat.on_variables
    columns, is_part = distinct(claimed.columns), np.zeros(size, dtype=bool)
    is_part[columns] = flat.shares(columns) < 1
    in_atom = marked(terms.columns[flat.where(lambda kind: kind.outputs > 0)[flat.owner[terms.rows]]], size)
    ranks = 4 * ((FEW + 1) * is_part + np.bincount(claimed.columns, minlength=size)) + 2 * in_atom + (direction < 0)
    return ranks[claimed.columns]


def _outermost(flat: Flat, own: Affine) -> Array:
    """By column: whether it has rows here, and none of these rows depends on it but its own, directly."""
    owners = np.full(len(flat.kind), -1)
    owners[flat.owner[own.rows]] = own.columns
    owners, columns = owners[flat.owner][flat.forms.rows], flat.forms.columns
    reads = np.flatnonzero((owners >= 0) & (owners != columns))
    layers = [marked(own.columns, len(flat.maker))]
    while layers[-1].any() and len(layers) <= DEEPEST:
        layers.append(layers[-1] & flat.ancestors(columns[reads[layers[-1][owners[reads]]]]))
    flat.is_state |= layers[0] & marked(flat.home[layers[-1]], len(flat.names))[flat.home]
    return layers[0] & ~layers[1] & ~flat.is_state
