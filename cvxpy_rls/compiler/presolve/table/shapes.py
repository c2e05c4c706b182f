"""What the reductions know about the atoms. A rule that is not named here is left as it is."""

from typing import Any

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.perspective import PerspectiveLogSumExp
from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.atoms.singular import MildPower, NegLog, SingularPower
from cvxpy_rls.atoms.smooth import EvenPower, Exp, Huber, Logistic, LogSumExp, Rising, Square, XExp
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.compiler.presolve.table.flat import Flat, Kind, is_linear
from cvxpy_rls.compiler.rules.elementwise_atoms import ABSOLUTE_VALUE, POSITIVE_PART
from cvxpy_rls.cones.linear import Nonnegative, SecondOrder
from cvxpy_rls.sets.balls import Ball, L1Ball, NonnegativePart
from cvxpy_rls.sets.curved import ConcaveNormDual, DualNormBall, GeoMeanDual, Paraboloid, RelativeEntropyDual
from cvxpy_rls.sets.permutahedron import Permutahedron
from cvxpy_rls.sets.simplex import CappedSimplex, Simplex

MAXIMUM = Support(Simplex())
NORM = Support(Ball())
RELATIVE_ENTROPY = Support(RelativeEntropyDual())

_EVEN_RULES = Square, Huber, EvenPower
_RISING = Nonnegative, Simplex, CappedSimplex, Logistic, Exp, XExp, LogSumExp, PerspectiveLogSumExp, MildPower
_FALLING = NegLog, SingularPower, ConcaveNormDual, GeoMeanDual

# A maximum of pieces: the signs with which each entry of the argument is a piece, and whether zero is one.
PIECES: dict[Any, tuple[tuple[float, ...], bool]] = {
    POSITIVE_PART: ((1.0,), True),
    ABSOLUTE_VALUE: ((1.0, -1.0), False),
    MAXIMUM: ((1.0,), False),
    Support(L1Ball()): ((1.0, -1.0), False),
    Support(NonnegativePart(L1Ball(), 0)): ((1.0,), True),
}


def _core(kind: Kind) -> Any:
    return kind.action.dual_set if isinstance(kind.action, Support) else kind.action


def _is(kind: Kind, *classes: type) -> bool:
    """A subclass may be any function at all."""
    return type(_core(kind)) in classes


def is_even(kind: Kind) -> bool:
    """Whether the atom depends on the sizes of its entries alone, and grows with each."""
    return kind.action == ABSOLUTE_VALUE or _is(kind, *_EVEN_RULES, Ball, DualNormBall, L1Ball)


def rising_half(rule: Rule) -> Rule:
    """An even rule, taken at the positive parts of its entries."""
    if rule == ABSOLUTE_VALUE:
        return POSITIVE_PART
    return Support(NonnegativePart(rule.dual_set, 0)) if isinstance(rule, Support) else Rising(rule)


def is_rising_half(kind: Kind) -> bool:
    if _is(kind, Rising):
        return type(kind.action.inner) in _EVEN_RULES
    return _is(kind, NonnegativePart) and not _core(kind).free


def is_nonnegative(kind: Kind) -> bool:
    is_hinge = is_rising_half(kind) or kind.action == POSITIVE_PART
    return is_hinge or is_even(kind) or _is(kind, Exp, Logistic, MildPower, Paraboloid)


def _trends(kind: Kind) -> tuple[int, int, int]:
    """Of the first entry, of those in the middle, and of the last."""
    if kind.action in (None, POSITIVE_PART) or _is(kind, *_RISING) or is_rising_half(kind):
        return 1, 1, 1
    if _is(kind, Permutahedron) and min(_core(kind).weights) >= 0:
        return 1, 1, 1
    if _is(kind, *_FALLING):
        return -1, -1, -1
    if _is(kind, Paraboloid, RelativeEntropyDual):
        return 0, 0, -1
    return int(_is(kind, SecondOrder)), 0, 0


def trends(flat: Flat) -> Array:
    """By slot: 1 where a smaller value is never worse for the model, -1 where a larger one is not, and otherwise 0.

    The model is convex, so a smaller value of an atom is never worse.
    """
    table = np.array([_trends(kind) for kind in flat.kinds], dtype=np.int8)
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
