"""What the reductions read of the atoms' monotonicity."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.atoms.smooth import Rising
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.compiler.hinge import ABSOLUTE_VALUE, POSITIVE_PART
from cvxpy_rls.compiler.presolve.table.flat import Flat, Kind, is_linear, marked
from cvxpy_rls.cones.semidefinite import Semidefinite
from cvxpy_rls.sets.balls import Ball, NonnegativePart
from cvxpy_rls.sets.curved import RelativeEntropyDual
from cvxpy_rls.sets.monotonicity import NOT_MONOTONE, RISING, Monotonicity
from cvxpy_rls.sets.simplex import Simplex

MAXIMUM = Support(Simplex())
NORM = Support(Ball())
RELATIVE_ENTROPY = Support(RelativeEntropyDual())


def monotonicity(kind: Kind) -> Monotonicity:
    if kind.action is None:  # the objective
        return RISING
    return NOT_MONOTONE if is_linear(kind) else kind.action.monotonicity


def in_matrices(flat: Flat) -> Array:
    """By column: whether it is a variable that is an entry of a semidefinite matrix. One factor couples them all."""
    terms = flat.on_variables
    is_entry = flat.where(lambda kind: kind.action == Semidefinite())[flat.owner] & flat.is_lone
    return marked(terms.columns[is_entry[terms.rows]], len(flat.maker))


def is_even(kind: Kind) -> bool:
    return monotonicity(kind).is_even


def is_rising_half(kind: Kind) -> bool:
    return monotonicity(kind).is_rising_half


def is_nonnegative(kind: Kind) -> bool:
    return monotonicity(kind).is_nonnegative


def rising_half(rule: Rule) -> Rule:
    """An even rule, taken at the positive parts of its entries."""
    if rule == ABSOLUTE_VALUE:
        return POSITIVE_PART
    return Support(NonnegativePart(rule.dual_set, 0)) if isinstance(rule, Support) else Rising(rule)


def trends(flat: Flat) -> Array:
    """By slot: 1 where a smaller value is never worse for the model, -1 where a larger one is not, and otherwise 0.

    The model is convex, so a smaller value of an atom is never worse.
    """
    table = np.array([monotonicity(kind).trends for kind in flat.kinds], dtype=np.int8)
    result = table[:, 1][flat.kind][flat.owner]
    if (table != table[:, 1:2]).any():
        result[flat.first + flat.width - 1] = table[:, 2][flat.kind]
        result[flat.first] = table[:, 0][flat.kind]
    is_product = flat.where(is_linear)
    if is_product.any():
        reads = flat.forms.only(flat.made_by(is_linear)[flat.forms.columns])
        makers, count = flat.maker[reads.columns], len(flat.kind)
        pushes = np.bincount(makers, np.sign(reads.values) * result[reads.rows], count)
        agreed = is_product & (np.abs(pushes) == np.bincount(makers, minlength=count))
        for kind, groups in flat.sorted_by_kind(np.flatnonzero(agreed)):
            slots, which = flat.slots(groups)
            result[slots] = kind.action.sign * np.sign(pushes[groups])[which]
    return result
