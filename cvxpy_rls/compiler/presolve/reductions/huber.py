"""A variable that one square and one hinge pull at, in one sum: the least of that sum is a Huber function.

With v the square's argument, the sum is a v² + b v + hinge(g (v - k)), whose kink k does not depend on v. The hinge's
slopes leave v between two ends, so v is k clipped to them.
"""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.smooth import Huber, Rising, Square
from cvxpy_rls.compiler.affine import CANCELLED_SUM, Affine, stack
from cvxpy_rls.compiler.hinge import ABSOLUTE_VALUE, POSITIVE_PART
from cvxpy_rls.compiler.presolve.table.flat import Flat, marked
from cvxpy_rls.compiler.presolve.table.shapes import trends
from cvxpy_rls.compiler.presolve.table.signs import bounds
from cvxpy_rls.compiler.presolve.table.trail import Formula
from cvxpy_rls.records import Record

# As a multiple of the terms' constants, or of 1. Its square takes six digits of the value.
FARTHEST_CENTRE = 1e3


class _Sums(Record):
    """One for each variable t."""

    columns: Array
    squares: Affine  # t's triplet in the square
    hinges: Affine  # and in the hinge
    slots: Array  # of the sum
    a: Array  # the square's weight in it
    weights: Array  # the hinge's
    costs: Array  # t's own

    def only(self, kept: Array) -> "_Sums":
        numbers = (part[kept] for part in (self.slots, self.a, self.weights, self.costs))
        return _Sums(self.columns[kept], self.squares.only(kept), self.hinges.only(kept), *numbers)


def _is_hinge(rule: object) -> bool:
    return rule in (POSITIVE_PART, ABSOLUTE_VALUE)


def _find(flat: Flat) -> _Sums | None:
    terms, forms, size = flat.on_variables, flat.forms, len(flat.maker)
    masks = [flat.where(lambda kind: kind.action == Square()), flat.where(lambda kind: _is_hinge(kind.action))]
    in_square, in_hinge = (mask[flat.owner[terms.rows]] for mask in masks)

    def count(mask: Array) -> Array:
        return np.bincount(terms.columns[mask], minlength=size)

    if not (fits := (count(in_square) == 1) & (count(in_hinge) == 1)).any():
        return None
    is_sum = (trends(flat) > 0) & ~flat.is_bound
    in_sum = is_sum[terms.rows] & ~in_hinge
    others = flat.uses - 2 - count(flat.is_bound[terms.rows])
    columns = np.flatnonzero(fits & (others <= 1) & (others == count(in_sum)))

    def the_triplet(function: Affine, wanted: Array) -> Affine:
        places = np.zeros(size, dtype=np.intp)
        places[function.columns] = np.arange(len(function.columns))
        return function.only(places[wanted])

    squares, hinges = the_triplet(terms.only(in_square), columns), the_triplet(terms.only(in_hinge), columns)
    outputs = [flat.output[flat.owner[part.rows]] for part in (squares, hinges)]
    square, hinge = (the_triplet(forms, part) for part in outputs)
    places, costs = np.full(size, -1), np.zeros(size)
    linear = terms.only(in_sum)
    places[linear.columns], costs[linear.columns] = linear.rows, linear.values
    kept = (square.rows == hinge.rows) & is_sum[square.rows]
    kept &= (places[columns] == square.rows) | (places[columns] < 0)
    for part in outputs:
        kept &= (flat.uses[part] == 1) & (np.bincount(part, minlength=size)[part] == 1)
    return _Sums(columns, squares, hinges, square.rows, square.values, hinge.values, costs[columns]).only(kept)


def _ends(flat: Flat, sums: _Sums) -> Array:
    """Of v, (2, count): where the hinge has its least slope, and its greatest."""
    least = -1.0 * flat.where(lambda kind: kind.action == ABSOLUTE_VALUE)[flat.owner[sums.hinges.rows]]
    slopes = sums.weights * sums.hinges.values * np.stack([least, np.ones(len(least))])
    totals = sums.costs + slopes
    return np.where(np.abs(totals) <= CANCELLED_SUM * np.abs(slopes), 0.0, totals) / (-2 * sums.a * sums.squares.values)


def remove_huber_variables(flat: Flat) -> bool:
    if not (flat.has(lambda kind: kind.action == Square()) and flat.has(lambda kind: _is_hinge(kind.action))):
        return False
    if (sums := _find(flat)) is None or not len(sums.columns):
        return False
    ends, (lower, upper) = _ends(flat, sums), (bound[sums.columns] for bound in bounds(flat))
    # Bounds must be idle: t is known to lie between two ends only if v depends on nothing else.
    reach = (ends - flat.forms.offset[sums.squares.rows]) / sums.squares.values
    slack = CANCELLED_SUM * np.abs(reach).max(axis=0)
    inside = (reach.min(axis=0) >= lower - slack) & (reach.max(axis=0) <= upper + slack)
    kept = (inside & flat.is_lone[sums.squares.rows]) | (np.isinf(lower) & np.isinf(upper))
    # Of a convex hinge's argument, only a rising function is convex.
    kept &= (flat.curved(flat.forms.take(sums.hinges.rows)) == 0) | (ends[0] == 0)
    # Huber's function is centred between the ends, and the square of that centre cancels out of its value.
    constants = np.abs(flat.forms.offset[[sums.squares.rows, sums.hinges.rows]]).max(axis=0, initial=1.0)
    kept &= np.abs(ends.mean(axis=0)) <= FARTHEST_CENTRE * constants
    kept[kept] = flat.worth_it(sums.columns[kept])
    for curved in (False, True):
        part = sums.only(kept & ((flat.curved(flat.forms.take(sums.hinges.rows)) > 0) == curved))
        # A hinge that reads another of these atoms waits for the next round.
        if (
            len(part.columns)
            and not flat.ancestors(flat.forms.take(part.hinges.rows).columns)[_atoms(flat, part)].any()
        ):
            _replace(flat, part, curved)
            return True
    return False


def _atoms(flat: Flat, sums: _Sums) -> Array:
    return flat.output[flat.owner[np.append(sums.squares.rows, sums.hinges.rows)]]


def _replace(flat: Flat, sums: _Sums, curved: bool) -> None:
    t, scale, ends, atoms = Affine.picking(sums.columns), sums.squares.values, _ends(flat, sums), _atoms(flat, sums)
    v, b = flat.read(sums.squares.rows), sums.costs / scale
    rest = (v - t.scaled(scale)).merged()
    kink = (v - flat.read(sums.hinges.rows).scaled(scale / sums.hinges.values)).merged()
    centre, radius = (ends[0], ends[1]) if curved else (ends.mean(axis=0), np.abs(ends[1] - ends[0]) / 2)
    rule = Rising(Huber(1.0)) if curved else Huber(1.0)
    hubers = flat.add_outputs(rule, kink.shifted(-centre).scaled(1 / radius), flat.home[sums.columns])
    value = hubers.scaled(sums.a * radius**2).shifted(-sums.a * centre**2) - rest.scaled(b)
    tilt = 2 * sums.a * centre + b
    value += kink.scaled(np.where(np.abs(tilt) <= CANCELLED_SUM * np.abs(b), 0.0, tilt))
    old = Affine.picking(atoms).scaled(np.append(sums.a, sums.weights)).summed(np.tile(t.positions, 2), t.size)
    flat.add_to(sums.slots, value - old - t.scaled(sums.costs))
    terms = flat.on_variables
    own_bounds = terms.rows[flat.is_bound[terms.rows] & marked(sums.columns, len(flat.maker))[terms.columns]]
    flat.drop(np.append(flat.maker[atoms], flat.owner[own_bounds]))
    low, high = np.sort(ends, axis=0)

    def clipped(u: Array) -> Array:
        kinks, rests = u.reshape(2, -1)
        return (kinks.clip(low, high) - rests) / scale

    flat.define(Formula(sums.columns, stack([kink, rest]), clipped))
    flat.report["variables of Huber's QP"] += len(sums.columns)
