"""Elementwise nonlinear atoms. A concave atom is the negative of a convex rule."""

from typing import Any

import numpy as np
from scipy.special import xlogy

from cvxpy_rls.atoms.singular import MildPower, NegEntropy, NegLog, SingularPower
from cvxpy_rls.atoms.smooth import EvenPower, Exp, Huber, Logistic, Rising, Square, XExp
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.compiler.affine import Affine, stack
from cvxpy_rls.compiler.hinge import ABSOLUTE_VALUE, hinge, keeps_digits
from cvxpy_rls.compiler.rules.arguments import even_rule, keep_nonnegative, magnitude, nonnegative, side_by_side
from cvxpy_rls.compiler.walker import Table, Walker
from cvxpy_rls.sets.curved import RelativeEntropyDual
from cvxpy_rls.sets.simplex import Simplex


def absolute(walk: Walker, atom: Any) -> Affine:
    function, rising = magnitude(walk, atom.args[0])
    return function if rising else walk.apply(ABSOLUTE_VALUE, function, atom)


def squares(walk: Walker, atom: Any) -> Affine:
    function, rising = magnitude(walk, atom.args[0])
    return walk.apply(even_rule(Square(), rising), function, atom)


def largest(walk: Walker, functions: list[Affine], atom: Any) -> Affine:
    if len(functions) == 2:
        first, second = sorted(functions, key=lambda function: -len(function.values))
        if walk.graph.depth(second) == 0 and keeps_digits(second.offset).all():
            return hinge(first, second, lambda rule, argument: walk.apply(rule, argument, atom))
    return walk.apply(Support(Simplex()), stack(functions), atom, len(functions))


def _maximum(walk: Walker, atom: Any) -> Affine:
    return largest(walk, [walk.broadcast(argument, atom.shape) for argument in atom.args], atom)


def _minimum(walk: Walker, atom: Any) -> Affine:
    return -largest(walk, [-walk.broadcast(argument, atom.shape) for argument in atom.args], atom)


def _huber(walk: Walker, atom: Any) -> Affine:
    function, rising = magnitude(walk, atom.args[0])
    threshold = walk.array(atom.M).item()
    if threshold == 0:
        return Affine.constant(np.zeros(atom.shape))
    if threshold == np.inf:
        return squares(walk, atom)
    return walk.apply(even_rule(Huber(1.0), rising), function.scaled(1 / threshold), atom).scaled(threshold**2)


def _power(walk: Walker, atom: Any) -> Affine:
    p, argument = float(atom.p.value), atom.args[0]
    if p == 0:
        return Affine.constant(np.ones(atom.shape))
    if p == 1:
        return walk.function(argument)
    if p == 2:
        return squares(walk, atom)
    if p < 1:
        value = walk.apply(SingularPower(p), nonnegative(walk, argument, strictly=p < 0), atom)
        return value if p < 0 else -value
    # CVXPY takes an even power on the whole line only if it is a power of two, or was asked for with approx=False.
    if p % 2 == 0 and (np.log2(p).is_integer() or (type(atom).__name__ == "Power" and argument.is_affine())):
        function, rising = magnitude(walk, argument)
        return walk.apply(even_rule(EvenPower(p), rising), function, atom)
    return walk.apply(MildPower(p) if p < 2 else Rising(EvenPower(p)), nonnegative(walk, argument), atom)


def _log1p(walk: Walker, atom: Any) -> Affine:
    function = walk.function(atom.args[0]).shifted(1.0)
    keep_nonnegative(walk, function)
    return -walk.apply(NegLog(), function, atom)


def _rel_entr(walk: Walker, atom: Any) -> Affine:
    top, bottom = atom.args
    x, y = walk.broadcast(top, atom.shape), walk.broadcast(bottom, atom.shape)
    if bottom.is_constant() and (y.offset > 0).all():
        nonnegative(walk, top)
        return walk.apply(NegEntropy(), x, atom) - x.scaled(np.log(y.offset))
    nonnegative(walk, bottom, strictly=True)
    if top.is_constant() and (x.offset >= 0).all():
        return walk.apply(NegLog(), y, atom).scaled(x.offset).shifted(xlogy(x.offset, x.offset))
    nonnegative(walk, top)
    return walk.apply(Support(RelativeEntropyDual()), side_by_side(walk, atom), atom, 2)


def _kl_div(walk: Walker, atom: Any) -> Affine:
    x, y = (walk.broadcast(argument, atom.shape) for argument in atom.args)
    return _rel_entr(walk, atom) - x + y


ELEMENTWISE_ATOMS: Table = {
    "abs": absolute,
    "maximum": _maximum,
    "minimum": _minimum,
    **dict.fromkeys(("huber", "HuberAtom"), _huber),
    **dict.fromkeys(("power", "Power", "PowerApprox"), _power),
    "logistic": lambda walk, atom: walk.apply(Logistic(), walk.function(atom.args[0]), atom),
    "exp": lambda walk, atom: walk.apply(Exp(), walk.function(atom.args[0]), atom),
    "xexp": lambda walk, atom: walk.apply(XExp(), nonnegative(walk, atom.args[0]), atom),
    "log": lambda walk, atom: -walk.apply(NegLog(), nonnegative(walk, atom.args[0], strictly=True), atom),
    "log1p": _log1p,
    "entr": lambda walk, atom: -walk.apply(NegEntropy(), nonnegative(walk, atom.args[0]), atom),
    "rel_entr": _rel_entr,
    "kl_div": _kl_div,
}
