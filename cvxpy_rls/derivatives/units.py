"""The natural sizes of a solution's parts. Every tolerance and penalty of the derivatives is a share of one of them."""

import numpy as np

from cvxpy_rls.arrays import Array, inverse, random_numbers
from cvxpy_rls.atoms.rule import Smoothing
from cvxpy_rls.derivatives.network import VARIABLES, Atoms, ByStage, Linearisation, Vectors
from cvxpy_rls.records import Record
from cvxpy_rls.sets.base import Blocks

# A variable or a force that is zero but for the solver's error counts as this share of the usual one.
LEAST_SHARE = 1e-3

# An atom that is singular at zero is continued by a parabola below this share of its argument's size.
SINGULAR_BELOW = 1e-10

# A kink's compliance is at least this share of what its own sizes give, however small its weight.
LEAST_COMPLIANCE = 1e-4

# Random moves that measure a sum of atoms, whose terms may all move together. Only the order of magnitude matters.
PROBES = 2


class Units(Record):
    """The arrays by stage have an entry for each group."""

    variables: Array
    forces: Array  # the terms of the Lagrangian's gradient, and what a move of a variable's own size adds to them
    arguments: ByStage
    multipliers: ByStage
    compliances: ByStage  # how far an argument gives way to a unit of its multiplier

    @property
    def curvatures(self) -> Array:
        return self.forces / self.variables


def extension(stage: Atoms, sizes: Array) -> Array:
    """The `mu` of a smooth rule."""
    return stage.rule.natural_mu(SINGULAR_BELOW * sizes)


def diagonal_of(blocks: Blocks) -> Array:
    diagonal = blocks.diagonal
    if blocks.directions is not None and blocks.weights is not None:
        diagonal = diagonal + np.einsum("kdg,kdg,kg->dg", blocks.directions, blocks.directions, blocks.weights)
    if blocks.matrix is not None:
        diagonal = diagonal + blocks.matrix_weight * blocks.matrix.diagonal()[:, None]
    return np.maximum(diagonal, 0.0)


def measure(point: Linearisation, owners: Array) -> Units:
    """`owners` numbers the model's variable to which each entry of x belongs."""
    variables = _variable_sizes(point, owners)
    # An inner atom's slope may be zero here and not a little further on.
    slopes = {stage: _typical_slopes(stage, slope) for stage, slope in point.slopes.items()}
    arguments = {}
    for stage, squares in point.row_squares(np.square(variables), slopes).items():
        offsets = np.square(stage.argument.offset).reshape(squares.shape)
        arguments[stage] = _positive(np.sqrt(np.mean(squares + offsets + np.square(point.arguments[stage]), axis=0)))
    forces = _forces(point, variables, arguments, slopes)
    multipliers = {}
    compliances = {}
    for stage, given in _compliances(point, variables / forces, slopes).items():
        if stage.is_constraint:
            compliances[stage] = _positive(given)
            multipliers[stage] = arguments[stage] / compliances[stage]
        else:
            multipliers[stage] = np.abs(slopes[stage]).max(axis=0)
            own = arguments[stage] / multipliers[stage]
            compliances[stage] = np.clip(point.weights(stage) * given, LEAST_COMPLIANCE * own, own)
    return Units(variables, forces, arguments, multipliers, compliances)


def _positive(sizes: Array) -> Array:
    """A size of zero belongs to a constant, for which any other will do."""
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def _typical_slopes(stage: Atoms, slopes: Array) -> Array:
    if not stage.has_multipliers or stage.is_constraint:
        return slopes
    ramp = np.arange(1.0, stage.width + 1)[:, None]
    return np.maximum(np.abs(slopes), np.abs(stage.rule.exact(ramp)[1]).mean() or 1.0)


def _variable_sizes(point: Linearisation, owners: Array) -> Array:
    """An entry's own size, or else its variable's, but no more than would change some atom beyond recognition."""
    weights = {}
    for stage in point.network.atoms:
        offset = stage.argument.offset
        size = max(np.sqrt(np.mean(np.square(offset))), stage.rule.bend or 0.0)
        if size > 0 and not stage.is_constraint:
            weights[stage] = np.full(point.slopes[stage].shape, 1 / (len(offset) * size**2))
    reach = inverse(np.sqrt(point.column_squares(weights)))
    usual = np.sqrt(np.bincount(owners, np.square(point.x)) / np.maximum(np.bincount(owners), 1))[owners]
    floor = np.where(
        reach > 0, np.clip(usual, LEAST_SHARE * reach, reach), np.maximum(usual, LEAST_SHARE * usual.max())
    )
    return _positive(np.maximum(np.abs(point.x), floor))


def _forces(point: Linearisation, variables: Array, arguments: ByStage, slopes: ByStage) -> Array:
    seed: Vectors = {}
    point.network.objective.squared.scatter(np.ones(1), seed)
    curvatures = {}
    least = {}  # in an exact fit every slope is zero
    for stage in point.network.atoms:
        if stage.rule.smoothing is not Smoothing.CENTRED:
            # A singular atom's curvature at the point would hold over no distance.
            mu = stage.rule.natural_mu(LEAST_SHARE * arguments[stage])
            curvatures[stage] = point.weights(stage) * diagonal_of(
                stage.rule.curvature(point.arguments[stage], 0.0, mu)
            )
        elif not stage.is_constraint:
            least[stage] = np.square(LEAST_SHARE * point.weights(stage) * slopes[stage])
    forces = np.sqrt(point.column_squares(least, seed)) + point.column_squares(curvatures) * variables
    return np.maximum(forces, LEAST_SHARE * (np.mean(forces * variables) or 1.0) / variables)


def _compliances(point: Linearisation, flexibility: Array, slopes: ByStage) -> ByStage:
    """The diagonal of J diag(flexibility) J', averaged over each group."""
    stages = [stage for stage in point.network.atoms if stage.has_multipliers]
    if not stages:
        return {}
    squares = point.row_squares(flexibility, slopes)
    nested = [stage for stage in stages if _reads_atoms(point, stage)]
    for signs in random_numbers().standard_normal((PROBES if nested else 0, len(flexibility))):
        moves = point.push({VARIABLES: signs * np.sqrt(flexibility)})[0]
        for stage in nested:
            squares[stage] = np.maximum(squares[stage], np.square(moves[stage]))
    return {stage: squares[stage].mean(axis=0) for stage in stages}


def _reads_atoms(point: Linearisation, stage: Atoms) -> bool:
    return any(other.block in stage.argument.matrices for other in point.network.atoms)
