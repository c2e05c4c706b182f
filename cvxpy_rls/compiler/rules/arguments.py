"""What nonlinear atoms ask of their arguments: monotone extensions and domains."""

from typing import Any

import numpy as np

from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.atoms.smooth import Rising
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.compiler.affine import Affine, stack
from cvxpy_rls.compiler.rules.affine_atoms import transposed
from cvxpy_rls.compiler.walker import Walker
from cvxpy_rls.cones.free import Free
from cvxpy_rls.cones.nonnegative import Nonnegative
from cvxpy_rls.cones.semidefinite import Semidefinite
from cvxpy_rls.oracles.tape import Role
from cvxpy_rls.sets.balls import NonnegativePart
from cvxpy_rls.sets.base import ConvexSet


def magnitude(walk: Walker, argument: Any) -> tuple[Affine, bool]:
    """The argument of an even atom, and whether the atom must use its monotone extension.

    DCP lets an even atom take a convex argument that is nonnegative, or the negative of one. Smoothing can push such an
    argument below zero, where the atom must not rise again, or the composition would not be convex.
    """
    function = walk.function(argument)
    if argument.is_affine():
        return function, False
    return (function if argument.is_convex() and argument.is_nonneg() else -function), True


def even_rule(rule: Rule, rising: bool) -> Rule:
    return Rising(rule) if rising else rule


def even_support(dual_set: ConvexSet, rising: bool, free: int = 0) -> Rule:
    return Support(NonnegativePart(dual_set, free) if rising else dual_set)


def nonnegative(walk: Walker, argument: Any, strictly: bool = False) -> Affine:
    """The argument, with the constraint that keeps it in the domain [0, inf), or (0, inf) if `strictly`."""
    function = walk.function(argument)
    # A convex argument appears only under a rising atom, which CVXPY too reads as flat below zero.
    if argument.is_concave() and (strictly or not argument.is_nonneg()):
        keep_nonnegative(walk, function)
    return function


def keep_nonnegative(walk: Walker, function: Affine) -> None:
    walk.require(Nonnegative(), -function, role=Role.DOMAIN)


def matrices(function: Affine, shape: tuple[int, ...]) -> Affine:
    """A stack of matrices as (d, G), one matrix a group."""
    return function.take(function.positions.reshape(-1, shape[-2] * shape[-1]).T)


def symmetric(walk: Walker, argument: Any) -> Affine:
    """The argument as (d, G), with the constraint that it is symmetric."""
    function = walk.function(argument)
    if not argument.is_symmetric():
        skew = (function - transposed(function, argument.shape)).merged()
        above = np.broadcast_to(np.triu(np.ones(argument.shape[-2:], dtype=bool), 1), argument.shape).reshape(-1)
        differs = (skew.row_sizes() > 0) | ~np.isclose(skew.offset, 0)
        walk.require(Free(), skew.take(np.flatnonzero(above & differs)), role=Role.DOMAIN)
    return matrices(function, argument.shape)


def semidefinite(walk: Walker, function: Affine) -> Affine:
    """One square matrix, with the constraint that keeps it in the positive semidefinite cone."""
    walk.require(Semidefinite(), -function, function.size, Role.DOMAIN)
    return function


def side_by_side(walk: Walker, atom: Any) -> Affine:
    """An elementwise atom's arguments as (d, G), with d the number of arguments."""
    return stack([walk.broadcast(argument, atom.shape) for argument in atom.args])
