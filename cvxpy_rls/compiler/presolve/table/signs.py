"""A square or a norm of variables that keep one sign is monotone in them, once it is cut down to its rising half."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.compiler.affine import stack
from cvxpy_rls.compiler.bounds import find_bounds
from cvxpy_rls.compiler.presolve.table.flat import Flat, distinct, marked
from cvxpy_rls.compiler.presolve.table.shapes import is_even, rising_half


def bounds(flat: Flat) -> tuple[Array, Array]:
    """By column: the lower and the upper bound."""
    terms = flat.on_variables.only(flat.is_bound[flat.on_variables.rows])
    lower, upper = find_bounds(terms, len(flat.maker))
    return lower.limits, upper.limits


def lone_in_even(flat: Flat) -> Array:
    """By slot: whether it is an entry of an even atom, and reads one variable."""
    return flat.where(is_even)[flat.owner] & flat.is_lone


def known_signs(flat: Flat) -> Array:
    """By slot: the sign that its variable's bounds give to an entry of an even atom, or 0."""
    terms, signs = flat.on_variables, np.zeros(flat.forms.size, dtype=np.int8)
    is_bounded = marked(terms.columns[flat.is_bound[terms.rows]], len(flat.maker))
    if len((terms := terms.only(lone_in_even(flat)[terms.rows] & is_bounded[terms.columns])).values):
        ends = np.array([terms.values * bound[terms.columns] + terms.offset[terms.rows] for bound in bounds(flat)])
        signs[terms.rows] = np.where(ends.min(axis=0) >= 0, 1, np.where(ends.max(axis=0) <= 0, -1, 0))
    return signs


def all_signed(flat: Flat, signs: Array) -> Array:
    """By slot: whether every slot of its group has a sign."""
    return np.logical_and.reduceat(signs != 0, flat.first)[flat.owner] if signs.any() else signs != 0


def halve(flat: Flat, slots: Array, signs: Array) -> None:
    """Replace the even atoms that hold these slots. `signs` is by slot, and has one for each entry of those atoms."""
    atoms, halves = [], []
    for kind, groups in flat.sorted_by_kind(distinct(flat.owner[slots])):
        entries = flat.slots(groups)[0]
        argument = flat.read(entries).scaled(signs[entries].astype(float))
        halves.append(flat.add_outputs(rising_half(kind.action), argument, flat.origin[groups], kind.width))
        atoms.append(groups)
    if atoms:
        flat.replace(np.concatenate(atoms), stack(halves))
        flat.drop(np.concatenate(atoms))
