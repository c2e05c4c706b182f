"""Nonlinear atoms that reduce an array, whole or along axes."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.atoms.smooth import LogSumExp, Quadratic, Square
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.compiler.affine import Affine, stack, total
from cvxpy_rls.compiler.data import dense, require_finite
from cvxpy_rls.compiler.internals import geo_mean_entries
from cvxpy_rls.compiler.rules.affine_atoms import grouped, summed_groups
from cvxpy_rls.compiler.rules.arguments import even_rule, even_support, keep_nonnegative, magnitude, nonnegative
from cvxpy_rls.compiler.rules.elementwise_atoms import absolute, largest, squares
from cvxpy_rls.compiler.walker import Table, Walker
from cvxpy_rls.sets.balls import Ball, L1Ball
from cvxpy_rls.sets.base import ConvexSet
from cvxpy_rls.sets.curved import ConcaveNormDual, DualNormBall, GeoMeanDual, Paraboloid
from cvxpy_rls.sets.permutahedron import Permutahedron
from cvxpy_rls.sets.simplex import CappedSimplex, Simplex

# A quadratic form up to this size becomes a sum of squares, which merges with the others that a Python loop made.
FACTOR_UP_TO = 32

# Of a running maximum. Shorter runs take more layers, and longer ones more rows.
RUN = 6


def _groups(atom: Any) -> Array:
    return grouped(atom.args[0].shape, getattr(atom, "axis", None))


def _reduce(walk: Walker, atom: Any, rule: Rule, function: Affine) -> Affine:
    groups = _groups(atom)
    return walk.apply(rule, function.take(groups), atom, len(groups))


def _norm(walk: Walker, atom: Any, dual_ball: ConvexSet) -> Affine:
    function, rising = magnitude(walk, atom.args[0])
    if function.size == 0:
        return Affine.constant(np.zeros(atom.shape))
    return _reduce(walk, atom, even_support(dual_ball, rising), function)


def _pnorm(walk: Walker, atom: Any) -> Affine:
    p = float(atom.p)
    if p > 1:
        return _norm(walk, atom, Ball() if p == 2 else DualNormBall(p))
    return -_reduce(walk, atom, Support(ConcaveNormDual(p)), nonnegative(walk, atom.args[0]))


def top_sum_set(k: float, width: int) -> ConvexSet:
    return Simplex() if k == 1 else CappedSimplex(float(min(k, width)))


def _sum_largest(walk: Walker, atom: Any) -> Affine:
    return _reduce(walk, atom, Support(top_sum_set(atom.k, len(_groups(atom)))), walk.function(atom.args[0]))


def _dotsort(walk: Walker, atom: Any) -> Affine:
    weights = walk.array(atom.args[1]).reshape(-1)
    require_finite(weights)
    padded = np.sort(np.pad(weights, (0, atom.args[0].size - len(weights))))
    function, top = walk.function(atom.args[0]), padded[-1]
    # Equal weights and one fraction of them make a sum of the largest, which is how CVXPY 1.7 writes `cvar`.
    if padded[0] == 0 < top and np.count_nonzero((padded > 0) & (padded < top)) <= 1:
        return _reduce(walk, atom, Support(top_sum_set((padded / top).sum(), len(padded))), function).scaled(top)
    return _reduce(walk, atom, Support(Permutahedron(tuple(padded.tolist()))), function)


def _cummax(walk: Walker, atom: Any) -> Affine:
    groups = _groups(atom)
    function = walk.function(atom.args[0]).take(groups)
    return _running_maxima(walk, atom, function, groups.shape).summed(groups, function.size)


def _running_maxima(walk: Walker, atom: Any, function: Affine, shape: tuple[int, ...]) -> Affine:
    """Down the first axis, by a recurrence on runs of entries, which takes two layers for each power of `RUN`.

    A recurrence on single entries would take a layer for each, or variables that only bound the atom's value.
    """
    length, grid = shape[0], function.positions.reshape(shape[0], -1)
    if length == 1:
        return function
    width = min(RUN, length)
    runs = grid[: length - length % width].reshape(-1, width, grid.shape[1])
    of_runs = largest(walk, [function.take(runs[:, place]) for place in range(width)], atom)
    at_ends = _running_maxima(walk, atom, of_runs, runs[:, 0].shape)

    # Each other entry's maximum is over its run so far and the end of the last run. Short lists repeat their first.
    inner = np.flatnonzero((np.arange(length) + 1) % width)
    run, place = np.divmod(inner, width)
    both = stack([function, at_ends])
    ends = function.size + at_ends.positions.reshape(len(runs), -1)
    before = np.where(run[:, None] > 0, ends[run - 1], grid[inner])
    pieces = [before, *(grid[inner - np.minimum(back, place)] for back in range(width - 1))]
    inside = largest(walk, [both.take(piece) for piece in pieces], atom)
    return stack([at_ends, inside]).summed(np.concatenate([runs[:, -1], grid[inner]], axis=None), function.size)


def _geo_mean(walk: Walker, atom: Any) -> Affine:
    # The weights follow the reduced axes in column-major order.
    shape, axis = atom.args[0].shape, getattr(atom, "axis", None)
    axes = tuple(np.ravel(range(len(shape)) if axis is None else axis)[::-1].astype(int))
    groups = grouped(shape, axes)
    weights = np.array([float(weight) for weight in atom.w])
    if len(weights) < len(groups):
        groups = groups[geo_mean_entries(atom)]
    function = walk.function(atom.args[0])
    # CVXPY reads the mean of one entry as that entry, whatever its sign.
    if len(groups) > 1 and not atom.args[0].is_nonneg():
        keep_nonnegative(walk, function.take(groups))
    groups, weights = groups[weights > 0], weights[weights > 0]
    if len(weights) == 1:
        return function.take(groups)
    return -walk.apply(Support(GeoMeanDual(tuple(weights.tolist()))), function.take(groups), atom, len(groups))


def _quad_over_lin(walk: Walker, atom: Any) -> Affine:
    top, bottom = atom.args
    groups = _groups(atom)
    if top.size == 0:
        return Affine.constant(np.zeros(atom.shape))
    if bottom.is_constant() and (divisor := walk.array(bottom).item()) > 0:
        return summed_groups(squares(walk, atom), groups).scaled(1 / divisor)
    function, rising = magnitude(walk, top)
    divisors = nonnegative(walk, bottom, strictly=True).take(np.zeros(groups.shape[1], dtype=np.intp))
    rule = even_support(Paraboloid(), rising, free=1)
    return walk.apply(rule, stack([function.take(groups), divisors]), atom, len(groups) + 1)


def _quad_form(walk: Walker, atom: Any) -> Affine:
    """An entry that the matrix couples to no other is a square of its own, or is not read at all."""
    function, rising = magnitude(walk, atom.args[0])
    value, size = walk.value(atom.args[1]), function.size
    matrix = sp.csr_array(value, dtype=float) if sp.issparse(value) else dense(value).reshape(size, -1)
    require_finite(matrix if isinstance(matrix, np.ndarray) else matrix.data)
    sign = 1.0 if atom.is_atom_convex() else -1.0
    if sign < 0 or (matrix != matrix.T).sum():
        matrix = (matrix + matrix.T) * (sign / 2)
    diagonal = matrix.diagonal()
    is_coupled = (matrix != 0).sum(axis=1) > (diagonal != 0)
    coupled, alone = np.flatnonzero(is_coupled), np.flatnonzero(~is_coupled & (diagonal > 0))
    parts = [Affine.constant(np.zeros(1))]
    if len(alone):
        terms = walk.apply(even_rule(Square(), rising), function.take(alone), atom).scaled(diagonal[alone])
        parts.append(summed_groups(terms, terms.positions[:, None]))
    if len(coupled):
        block = matrix if len(coupled) == size else matrix[coupled][:, coupled]
        parts.append(_coupled_form(walk, atom, block, function.take(coupled), rising))
    return total(parts).scaled(sign)


def _coupled_form(walk: Walker, atom: Any, matrix: Matrix, function: Affine, rising: bool) -> Affine:
    if (size := function.size) > FACTOR_UP_TO or rising:
        return walk.apply(even_rule(Quadratic(matrix), rising), function, atom, size)
    matrix = dense(matrix)
    # Scaled to a unit diagonal, the matrix keeps its small eigenvalues whatever the units of its columns.
    roots = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    weights, vectors = np.linalg.eigh(matrix / roots / roots[:, None])
    kept = weights > size * np.finfo(float).eps * max(weights[-1], 0.0)
    if not kept.any():
        return Affine.constant(np.zeros(1))
    terms = walk.apply(Square(), walk.times((vectors[:, kept] * np.sqrt(weights[kept])).T * roots, function), atom)
    return summed_groups(terms, terms.positions[:, None])


def _norm1(walk: Walker, atom: Any) -> Affine:
    if atom.args[0].size == 0:
        return Affine.constant(np.zeros(atom.shape))
    return summed_groups(absolute(walk, atom), _groups(atom))


REDUCTION_ATOMS: Table = {
    "max": lambda walk, atom: _reduce(walk, atom, Support(Simplex()), walk.function(atom.args[0])),
    "min": lambda walk, atom: -_reduce(walk, atom, Support(Simplex()), -walk.function(atom.args[0])),
    "log_sum_exp": lambda walk, atom: _reduce(walk, atom, LogSumExp(), walk.function(atom.args[0])),
    "norm1": _norm1,
    "norm_inf": lambda walk, atom: _norm(walk, atom, L1Ball()),
    "Pnorm": _pnorm,
    "PnormApprox": _pnorm,
    "sum_largest": _sum_largest,
    "dotsort": _dotsort,
    "cummax": _cummax,
    **dict.fromkeys(("geo_mean", "GeoMean", "GeoMeanApprox"), _geo_mean),
    "quad_over_lin": _quad_over_lin,
    "QuadForm": _quad_form,
}
