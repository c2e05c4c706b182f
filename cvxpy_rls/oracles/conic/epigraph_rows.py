"""Each atom as new variables and rows: the least value that they allow is the atom's.

Every function here returns that value, and a reader of the atom's tangent: the slope of a kinked atom, and for a smooth
one the argument at which the tangent touches it, or nothing if that is the point's own.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.atoms.singular import MildPower, NegEntropy, NegLog, SingularPower
from cvxpy_rls.atoms.smooth import EvenPower, Exp, Huber, Logistic, Quadratic, Rising, Square
from cvxpy_rls.atoms.spectral import Trace
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.cones.linear import Free, Nonnegative, SecondOrder, Semidefinite
from cvxpy_rls.oracles.conic.writer import Function, Reader, Sheet, group_sizes, scaled, stack, summed, tiled
from cvxpy_rls.sets.balls import Ball, L1Ball, NonnegativePart
from cvxpy_rls.sets.base import ConvexSet
from cvxpy_rls.sets.box import Box
from cvxpy_rls.sets.curved import Paraboloid
from cvxpy_rls.sets.groups import EPS, TINY
from cvxpy_rls.sets.matrix_sets import Eigenvalues, SingularValues
from cvxpy_rls.sets.permutahedron import Permutahedron
from cvxpy_rls.sets.simplex import CappedSimplex, Simplex
from cvxpy_rls.sets.spectra import Eigen

Epigraph: TypeAlias = tuple[Function, Reader]

LOGARITHMS = (NegLog(), Trace(NegLog()))
CURVES = (EvenPower, Exp, Logistic, MildPower, NegEntropy, SingularPower)


def _share(part: Array, whole: Array) -> Array:
    return part / np.maximum(whole, TINY)


def _box(sheet: Sheet, box: Box, u: Function, width: int) -> Epigraph:
    excess, span = sheet.variables(group_sizes(u, 1)), box.upper - box.lower
    above, positive = sheet.enter(Nonnegative(), u - excess), sheet.enter(Nonnegative(), -excess)
    value = summed(span * excess + box.lower * u if box.lower else span * excess, width)
    return value, lambda y: (box.lower + span * _share(above(y), above(y) + positive(y))).reshape(width, -1)


def _simplex(sheet: Sheet, _: ConvexSet, u: Function, width: int) -> Epigraph:
    top = sheet.variables(group_sizes(u, width))
    rows = sheet.enter(Nonnegative(), u - tiled(top, width))
    return top, lambda y: _share(z := rows(y).reshape(width, -1), z.sum(axis=0))


def _l1_ball(sheet: Sheet, _: ConvexSet, u: Function, width: int) -> Epigraph:
    top, read = _simplex(sheet, Simplex(), stack([u, -u]), 2 * width)
    return top, lambda y: np.subtract(*read(y).reshape(2, width, -1))


def _capped_simplex(sheet: Sheet, simplex: CappedSimplex, u: Function, width: int) -> Epigraph:
    if simplex.total == width:
        return summed(u, width), lambda y: np.ones((width, u.shape[0] // width))
    threshold = sheet.variables(group_sizes(u, width))
    excess, read = _box(sheet, Box(0.0, 1.0), u - tiled(threshold, width), width)
    return simplex.total * threshold + excess, read


def _permutahedron(sheet: Sheet, hull: Permutahedron, u: Function, width: int) -> Epigraph:
    """The dual of assigning the entries to the weights: a price for each distinct weight, and one for each entry."""
    weights, counts = np.unique(hull.weights, return_counts=True)
    kinds, groups, sizes = len(weights), u.shape[0] // width, group_sizes(u, width) * np.abs(weights).max()
    gains = scaled(tiled(sheet.named(u), kinds), np.repeat(weights, u.shape[0]))
    # Only differences of prices matter, so the first is zero.
    prices = stack([sheet.constant(np.zeros(groups)), sheet.variables(np.tile(sizes, kinds - 1))])
    each = np.broadcast_to(np.arange(kinds * groups).reshape(kinds, 1, groups), (kinds, width, groups))
    best, read = _simplex(sheet, Simplex(), gains - prices[each.reshape(-1)], kinds)
    value = summed(best, width) + summed(scaled(prices, np.repeat(1.0 * counts, groups)), kinds)
    return value, lambda y: (weights @ read(y)).reshape(width, groups)


def _ball(sheet: Sheet, _: ConvexSet, u: Function, width: int) -> Epigraph:
    radius = sheet.variables(group_sizes(u, width) * math.sqrt(width))
    cone = sheet.enter(SecondOrder(), stack([-radius, u]), width + 1)
    return radius, lambda y: _share(cone(y)[1:], cone(y)[0])


def _paraboloid(sheet: Sheet, _: ConvexSet, u: Function, width: int) -> Epigraph:
    """|x|² <= t s is |(t / a - a s, 2 x)| <= t / a + a s, where a brings the two to one size."""
    groups = u.shape[0] // width
    x, s = u[:-groups], u[-groups:]
    size = group_sizes(x, width - 1) * math.sqrt(width - 1)
    a = size / group_sizes(s, 1, constants=True)
    first, second = sheet.variables(size), scaled(s, a)
    cone = sheet.enter(SecondOrder(), stack([-first - second, first - second, 2 * x]), width + 1)

    def read(y: list[Array]) -> Array:
        z = cone(y)
        slopes = _share(2 * a * z[2:], z[0] - z[1])
        return np.vstack([slopes, -np.square(slopes).sum(axis=0) / 4])

    return scaled(first, a), read


def _nonnegative_part(sheet: Sheet, part: NonnegativePart, u: Function, width: int) -> Epigraph:
    clipped = u.shape[0] // width * (width - part.free)
    return _SETS[type(part.inner)](sheet, part.inner, stack([_above(sheet, u[:clipped]), u[clipped:]]), width)


def _above(sheet: Sheet, u: Function) -> Function:
    raised = sheet.variables(group_sizes(u, 1))
    sheet.enter(Nonnegative(), u - raised)
    return raised


def _eigenvalues(sheet: Sheet, _: ConvexSet, u: Function, width: int) -> Epigraph:
    top, is_diagonal = sheet.variables(group_sizes(u, width)), np.eye(math.isqrt(width)).reshape(-1)
    cone = semidefinite(sheet, u - scaled(tiled(top, width), is_diagonal.repeat(top.shape[0])), width)
    return top, lambda y: _share(cone(y), is_diagonal @ cone(y))


def _singular_values(sheet: Sheet, ball: SingularValues, u: Function, width: int) -> Epigraph:
    """Both norms bound [[0, U], [U', 0]]: the largest value by a multiple of I, and their sum by two blocks."""
    rows, groups = ball.rows, u.shape[0] // width
    side = rows + width // rows
    i, j = np.divmod(np.arange(side * side), side)
    i, j = np.minimum(i, j), np.maximum(i, j)
    is_corner = (i < rows) & (j >= rows)

    def spread(function: Function, places: Array, kept: Array) -> Function:
        return scaled(
            function[((places * kept)[:, None] * groups + np.arange(groups)).reshape(-1)], kept.repeat(groups)
        )

    bordered = spread(u, i * (side - rows) + j - rows, is_corner)
    if isinstance(ball.inner, L1Ball):
        value, shares = _eigenvalues(sheet, ball, bordered, side * side)
    else:
        distinct, places = np.unique((i * side + j) * ~is_corner, return_inverse=True)
        blocks = spread(sheet.variables(np.tile(group_sizes(u, width), len(distinct))), places, ~is_corner)
        value = summed(scaled(blocks, 0.5 * (i == j).repeat(groups)), side * side)
        cone = semidefinite(sheet, bordered - blocks, side * side)

        def shares(y: list[Array]) -> Array:
            return _share(cone(y), 2 * cone(y)[i == j].mean(axis=0))

    return value, lambda y: 2 * shares(y).reshape(side, side, groups)[:rows, rows:].reshape(width, groups)


def semidefinite(sheet: Sheet, u: Function, width: int, logs: Array | None = None) -> Reader:
    """The constraint that the symmetric part of u is negative semidefinite."""
    side = math.isqrt(width)
    mirrored = np.arange(u.shape[0]).reshape(side, side, -1).swapaxes(0, 1).reshape(-1)
    return sheet.enter(Semidefinite(), 0.5 * (u + u[mirrored]), width, logs)


_SETS: dict[type, Callable[[Sheet, Any, Function, int], Epigraph]] = {
    Box: _box,
    Simplex: _simplex,
    L1Ball: _l1_ball,
    CappedSimplex: _capped_simplex,
    Permutahedron: _permutahedron,
    Ball: _ball,
    Paraboloid: _paraboloid,
    NonnegativePart: _nonnegative_part,
    Eigenvalues: _eigenvalues,
    SingularValues: _singular_values,
}


def has_rows(rule: Rule, is_priced: bool) -> bool:
    """Whether `epigraph` takes the rule."""
    if rule in LOGARITHMS or isinstance(rule, CURVES):
        return is_priced
    if isinstance(rule, Rising):
        return not isinstance(rule.inner, Quadratic) and has_rows(rule.inner, is_priced)
    if not isinstance(rule, Support):
        return isinstance(rule, Square | Huber | Quadratic)
    dual_set = rule.dual_set.inner if isinstance(rule.dual_set, NonnegativePart) else rule.dual_set
    return dual_set.inner == Simplex() if isinstance(dual_set, Eigenvalues) else type(dual_set) in _SETS


def epigraph(sheet: Sheet, rule: Rule, u: Function, width: int, prices: Array | None) -> Epigraph:
    """Given `prices`, the objective alone reads the atom, with those weights, and its squares need no variable."""
    groups = u.shape[0] // width
    if isinstance(rule, Support):
        return _SETS[type(rule.dual_set)](sheet, rule.dual_set, u, width)
    if isinstance(rule, Rising):
        return epigraph(sheet, rule.inner, _above(sheet, u), width, prices)
    if isinstance(rule, Huber):
        inner = sheet.variables(np.full(groups, rule.threshold))
        tails, slopes = _box(sheet, Box(-2 * rule.threshold, 2 * rule.threshold), u - inner, 1)
        return epigraph(sheet, Square(), inner, 1, prices)[0] + tails, lambda y: slopes(y) / 2
    if isinstance(rule, Quadratic):
        return _quadratic(sheet, rule.matrix, u, prices)
    if prices is not None and rule in LOGARITHMS:
        return sheet.constant(np.zeros(groups)), _logarithm(sheet, u, width, prices)
    if prices is not None and isinstance(rule, CURVES):
        return sheet.constant(np.zeros(groups)), sheet.bend(rule, u, prices)
    if prices is not None:
        rows = sheet.enter(Free(), u, softness=0.5 / prices)
        return sheet.constant(np.zeros(groups)), lambda y: rows(y) * (0.5 / prices)
    value, slopes = _paraboloid(sheet, Paraboloid(), stack([u, sheet.constant(np.ones(groups))]), 2)
    return value, lambda y: slopes(y)[:1] / 2


def _logarithm(sheet: Sheet, u: Function, width: int, prices: Array) -> Reader:
    """It is a barrier whose weight never falls."""
    if width == 1:
        rows = sheet.enter(Nonnegative(), -u, 1, prices)
        return lambda y: _share(prices, rows(y))
    cone = semidefinite(sheet, -u, width, prices)
    return lambda y: (eigen := Eigen.of(cone(y))).compose(_share(prices, eigen.values))


def _quadratic(sheet: Sheet, matrix: Any, u: Function, prices: Array | None) -> Epigraph:
    if prices is not None:
        sheet.charge(u if u.nnz <= 2 * u.shape[0] else sheet.named(u), 2 * prices[0] * matrix)
        return sheet.constant(np.zeros(1)), lambda y: np.zeros((0, 1))
    values, vectors = np.linalg.eigh(matrix.toarray() if sp.issparse(matrix) else matrix)
    kept = values >= len(values) * EPS * values[-1]
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    rotated = stack([sp.csr_array((vectors * roots).T) @ u, sheet.constant(np.ones(1))])
    value, slopes = _paraboloid(sheet, Paraboloid(), rotated, len(roots) + 1)
    return value, lambda y: (vectors / roots) @ slopes(y)[:-1] / 2
