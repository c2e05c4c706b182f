"""The exact Hessian of the augmented Lagrangian, A = Σ J' B J, as one term a stage.

For a smooth atom B is w times its Hessian. For a kink or a constraint it is (w / μ) D, where D is the Jacobian of the
projection: 1 along what the point must keep, 0 along what is free, and in between where the atom is curved.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.derivatives.kkt_point import KktPoint
from cvxpy_rls.derivatives.large_groups import Product, exact_curvature, has_spectrum
from cvxpy_rls.derivatives.network import VARIABLES, Atoms
from cvxpy_rls.derivatives.units import diagonal_of
from cvxpy_rls.records import Record
from cvxpy_rls.sets.base import Blocks

# A multiplier within this share of its size from the end of its range is at the end. Polishing is ten times finer.
WEAK = 1e-9

# An atom whose share of the Lagrangian is below this is idle: rounding would decide its multipliers.
IDLE = 1e-14

# A group's Jacobian is zero if its trace is this share of its terms.
CANCELLED = 1e-13

# With more numbers in the directions of a matrix's Jacobian, four products of matrices apply it faster.
FEW_DIRECTIONS = 100_000


class Term(Record):
    """B is `weights` times the matrix that `product` applies. `blocks` is that matrix too, or else near it."""

    stage: Atoms
    weights: Array  # (groups,)
    blocks: Blocks
    product: Product

    @cached_property
    def entries(self) -> Array:
        """The flat positions of the rows of B that are not zero."""
        return np.flatnonzero(self.diagonal > 0)

    @cached_property
    def diagonal(self) -> Array:
        return self.weights * diagonal_of(self.blocks)


def terms_at(point: KktPoint, mu: Mapping[Atoms, Array]) -> list[Term]:
    """Those that are not zero. Each μ may differ from the point's own."""
    terms = [
        _kinked_term(point, stage, mu[stage]) if stage.has_multipliers else _smooth_term(point, stage)
        for stage in point.network.atoms
    ]
    return [term for term in terms if len(term.entries)]


def hessian_product(point: KktPoint, terms: list[Term], dx: Array) -> Array:
    du = point.push({VARIABLES: dx})[0]
    return point.pull({term.stage: term.weights * term.product(du[term.stage]) for term in terms})[VARIABLES]


def is_idle(point: KktPoint, stage: Atoms) -> Array:
    units = point.units
    share = point.weights(stage) * units.arguments[stage] * units.multipliers[stage]
    return (share <= IDLE * np.mean(units.forces * units.variables)) & (not stage.is_constraint)


def _smooth_term(point: KktPoint, stage: Atoms) -> Term:
    u = point.fitting_argument(stage)
    blocks = stage.rule.curvature(u, 0.0, point.floor(stage))
    product = exact_curvature(stage.rule, u, 0.0, point.floor(stage)) if _is_large(stage, blocks) else blocks.times
    return Term(stage, point.weights(stage), blocks, product)


def _is_large(stage: Atoms, blocks: Blocks) -> bool:
    if not blocks.exact:
        return True
    return has_spectrum(stage.rule) and blocks.directions is not None and blocks.directions.size > FEW_DIRECTIONS


def _kinked_term(point: KktPoint, stage: Atoms, mu: Array) -> Term:
    """At the slope y and the argument to which it belongs, so that the active set does not depend on μ."""
    y = point.slopes[stage]
    u = point.fitting_argument(stage)
    weights = np.where(is_idle(point, stage), 0.0, point.weights(stage) / mu)
    if stage.width == 1:
        # A row that is active with no force to spare counts as free.
        margin = WEAK * point.units.multipliers[stage]
        sides = [stage.rule.curvature(u, y + sign * margin, point.mu[stage]) for sign in (-1.0, 1.0)]
        blocks = Blocks(np.round(np.minimum(*map(diagonal_of, sides)) * point.mu[stage]))
        return Term(stage, weights, blocks, blocks.times)
    blocks = stage.rule.curvature(u, y, mu).scaled(mu)
    weights[diagonal_of(blocks).sum(axis=0) <= CANCELLED * blocks.diagonal.sum(axis=0)] = 0.0
    if not _is_large(stage, blocks):
        return Term(stage, weights, blocks, blocks.times)
    curvature = exact_curvature(stage.rule, u, y, mu)
    return Term(stage, weights, blocks, lambda v: mu * curvature(v))
