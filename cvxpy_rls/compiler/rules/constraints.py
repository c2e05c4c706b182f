"""CVXPY's constraint classes. Each rule adds constraints to the walk and returns how to read the dual value."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol, TypeAlias

import numpy as np
from cvxpy.error import SolverError

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.compiler.affine import CANCELLED_SUM, Affine, stack
from cvxpy_rls.compiler.data import LARGEST
from cvxpy_rls.compiler.graph import Application, Constraint
from cvxpy_rls.compiler.hinge import ABSOLUTE_VALUE
from cvxpy_rls.compiler.internals import POWER_DUALS_BY_ROW
from cvxpy_rls.compiler.rules.affine_atoms import grouped
from cvxpy_rls.compiler.rules.arguments import matrices
from cvxpy_rls.compiler.walker import Table, Walker
from cvxpy_rls.cones.free import Free
from cvxpy_rls.cones.nonnegative import Nonnegative
from cvxpy_rls.cones.second_order import SecondOrder
from cvxpy_rls.cones.semidefinite import Semidefinite
from cvxpy_rls.oracles.tape import Role
from cvxpy_rls.sets.curved import GeoMeanDual, RelativeEntropyDual


class Multipliers(Protocol):
    def of(self, constraint: Constraint) -> Array:
        """The constraint's multipliers, (width, groups)."""

    def slope(self, atom: Application, weights: Array) -> Array:
        """The atom's subgradient that goes with them, (width, groups), times its weights in the Lagrangian."""


DualReader: TypeAlias = Callable[[Multipliers], Any]


def _shaped(values: Array, shape: tuple[int, ...]) -> Any:
    return values.reshape(shape) if shape else float(values.item())


def at_most_zero(walk: Walker, function: Affine, side: Array | float = 0.0) -> Callable[[Multipliers], Array]:
    """function <= 0, less the rows whose bound is as good as infinite. Returns the reader of the flat multipliers."""
    size, bounded = function.size, ~(function.offset <= -LARGEST)
    if not bounded.all():
        function, side = function.take(np.flatnonzero(bounded)), np.broadcast_to(side, size)[bounded]
    constraint = walk.require(Nonnegative(), function)
    constraint.side = side

    def read(multipliers: Multipliers) -> Array:
        values = np.zeros(size)
        if constraint.groups:
            values[bounded] = multipliers.of(constraint)[0]
        return values

    return read


def _sides(walk: Walker, constraint: Any) -> tuple[Affine, Array | float]:
    """Left less right, and the size of whichever side is constant."""
    sides = [walk.broadcast(side, constraint.shape) for side in constraint.args]
    function = (sides[0] if len(sides) == 1 else sides[0] - sides[1]).merged()
    pairs = zip(constraint.args, sides, strict=True)
    size = next((walk.side(arg, side) for arg, side in pairs if not len(side.values) or walk.follows(arg)), 0.0)
    if (real_part := walk.real_parts.get(constraint.id)) is not None and real_part.shape == constraint.shape:
        # The imaginary part of an entry such as trace(A X), with A and X Hermitian, is rounding beside its real part.
        real = walk.function(real_part.expr)
        significant = ~(function.row_sizes() < CANCELLED_SUM * real.row_sizes())
        function = replace(function.scaled(1.0 * significant), offset=function.offset)
        size = np.maximum(size, np.abs(real.offset))
    constant = function.row_sizes() == 0
    if constant.any():
        terms = np.maximum(np.maximum(size, np.abs(sides[0].offset)), 1.0)
        rounding = constant & (np.abs(function.offset) < CANCELLED_SUM * terms)
        function = replace(function, offset=np.where(rounding, 0.0, function.offset))
    return function, size


def _inequality(walk: Walker, constraint: Any, sign: float = 1.0) -> DualReader:
    function, side = _sides(walk, constraint)
    read, shape = at_most_zero(walk, function if sign > 0 else -function, side), constraint.shape
    return lambda multipliers: _shaped(read(multipliers), shape)


def _equality(walk: Walker, constraint: Any) -> DualReader:
    function, side = _sides(walk, constraint)
    rows, shape = walk.require(Free(), function), constraint.shape
    rows.side = side
    return lambda multipliers: _shaped(multipliers.of(rows), shape) if rows.groups else np.zeros(shape)


def _second_order(walk: Walker, constraint: Any) -> DualReader:
    t, x = constraint.args
    groups = grouped(x.shape, constraint.axis if x.ndim > 1 else None)
    cone = walk.require(SecondOrder(), -stack([walk.function(t), walk.function(x).take(groups)]), len(groups) + 1)
    return lambda multipliers: multipliers.of(cone).T.reshape(-1)


def _semidefinite(walk: Walker, constraint: Any) -> DualReader:
    shape = constraint.args[0].shape
    cone = walk.require(Semidefinite(), -matrices(walk.function(constraint.args[0]), shape), shape[-1] ** 2)
    return lambda multipliers: multipliers.of(cone).T.reshape(shape)


def _by_columns(walk: Walker, expression: Any) -> Affine:
    function = walk.function(expression)
    return function.take(function.positions.reshape(expression.shape).T)


def _exponential(walk: Walker, constraint: Any) -> DualReader:
    """y exp(x / y) <= z is x + rel_entr(y, z) <= 0 with y, z >= 0; the chain rule gives the cone's multipliers."""
    x, y, z = (_by_columns(walk, argument) for argument in constraint.args)
    pair = stack([y, z])
    atom = walk.graph.apply(Support(RelativeEntropyDual()), pair, 2, "ExpCone")
    rows, domain = walk.require(Nonnegative(), x + atom.value), walk.require(Nonnegative(), -pair, role=Role.DOMAIN)

    def read(multipliers: Multipliers) -> Array:
        weight = multipliers.of(rows)
        others = multipliers.of(domain).reshape(2, -1) - multipliers.slope(atom, weight[0])
        return np.vstack([-weight, others]).T.reshape(-1)

    return read


def _power_cones(walk: Walker, bases: Affine, z: Affine, powers: Array) -> DualReader:
    """|z| - geo_mean(bases) <= 0 with bases >= 0; `bases` and `powers` are (d, G). Equal powers share a node."""
    width, count = powers.shape
    distinct, kinds = np.unique(powers, axis=1, return_inverse=True)
    members = [np.flatnonzero(kinds.reshape(-1) == kind) for kind in range(distinct.shape[1])]
    means = []
    for weights, chosen in zip(distinct.T, members, strict=True):
        rule = Support(GeoMeanDual(tuple((weights / weights.sum()).tolist())))
        means.append(
            walk.graph.apply(rule, bases.take(bases.positions.reshape(width, -1)[:, chosen]), width, "PowCone")
        )
    order = np.concatenate(members)
    size = walk.graph.apply(ABSOLUTE_VALUE, z, 1, "PowCone")
    rows = walk.require(Nonnegative(), size.value + stack([mean.value for mean in means]).summed(order, count))
    domain = walk.require(Nonnegative(), -bases, role=Role.DOMAIN)

    def read(multipliers: Multipliers) -> Array:
        weights = multipliers.of(rows)[0]
        slopes = [multipliers.slope(mean, weights[chosen]) for mean, chosen in zip(means, members, strict=True)]
        duals = -np.vstack([np.hstack(slopes)[:, np.argsort(order)], multipliers.slope(size, weights)])
        duals[:-1] += multipliers.of(domain).reshape(width, -1)
        return duals

    return read


def _power_3d(walk: Walker, constraint: Any) -> DualReader:
    x, y, z = (_by_columns(walk, argument) for argument in constraint.args)
    alpha = walk.array(constraint.alpha).reshape(-1, order="F")
    return _power_cones(walk, stack([x, y]), z, np.stack([alpha, 1 - alpha]))


def _power_nd(walk: Walker, constraint: Any) -> DualReader:
    bases, z = constraint.args
    groups = grouped(bases.shape, constraint.axis if bases.ndim > 1 else None)
    powers = walk.array(constraint.alpha).reshape(-1)[groups]
    read = _power_cones(walk, walk.function(bases).take(groups), walk.function(z), powers)
    return (lambda multipliers: read(multipliers).T) if POWER_DUALS_BY_ROW else read


def _finite_set(walk: Walker, constraint: Any) -> None:
    raise SolverError(f"RLS solves continuous problems, but {walk.label} is a FiniteSet.")


CONSTRAINTS: Table = {
    "Inequality": _inequality,
    "NonPos": _inequality,
    "NonNeg": lambda walk, constraint: _inequality(walk, constraint, -1.0),
    "Equality": _equality,
    "Zero": _equality,
    "SOC": _second_order,
    "PSD": _semidefinite,
    "ExpCone": _exponential,
    "PowCone3D": _power_3d,
    "PowCone3DApprox": _power_3d,
    "PowConeND": _power_nd,
    "FiniteSet": _finite_set,
}
