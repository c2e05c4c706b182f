"""What an atom writes its conic form with: new variables and cones under which the least value is the atom's.

A function's entries lie as a flattened (width, groups) array does. Every constraint is on the side u <= 0.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.sets.function import Function, stack

# A pull over this is still a number.
LEAST_WEIGHT = 1e-100

# From the multipliers of all the rows that were written, to what one atom or constraint makes of them: (width, groups).
Reader: TypeAlias = Callable[[list[Array]], Array]


class Epigraph(NamedTuple):
    value: Function
    reading: Reader  # see `Rule.tangent`
    # At the edge of an atom's domain, a slope is a pull over a weight that is next to zero, and so is mostly error.
    # Such an atom's reading is a slope, and this is the weight that it was divided by, so a better one can replace it.
    weight: Reader | None = None


class Tangent(NamedTuple):
    """An affine function that lies below an atom everywhere."""

    intercept: Array | float  # (groups,)
    slope: Array  # (width, groups)


class Footprint(NamedTuple):
    """What one group of an atom takes in a conic form, as far as the choice of an algorithm needs to know."""

    kinks: int = 0  # that a solution can rest on
    extra_rows: int = 0  # beyond one for each entry
    extra_variables: int = 0  # beyond five for each entry
    is_spectral: bool = False  # whether its value takes a decomposition of a matrix


class SquareRoot(NamedTuple):
    matrix: sp.csr_array  # R, with R'R = P
    solve: Callable[[Array], Array]  # from a column v to a u with R u = v


class Elementwise(Protocol):
    """A smooth convex function of one entry."""

    @property
    def is_singular(self) -> bool:
        """Whether its argument must stay positive."""

    @property
    def bend(self) -> float | None: ...

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        """Its values, slopes and curvatures."""


class Writer(Protocol):
    def constant(self, values: Array) -> Function: ...

    def variables(self, sizes: Array) -> Function:
        """New ones, of about these sizes."""

    def named(self, u: Function) -> Function:
        """New variables that equal u."""

    def equal_zero(self, u: Function) -> Reader: ...

    def at_most_zero(self, u: Function) -> Reader: ...

    def second_order(self, u: Function, width: int) -> Reader:
        """u_0 + |u_1:| <= 0 in each group."""

    def semidefinite(self, u: Function, width: int, logs: Array | None = None) -> Reader:
        """The symmetric part of each group is negative semidefinite. Or the objective gains -logs · log det(-u)."""

    def exponential(self, x: Function, y: Function, z: Function) -> Reader:
        """y exp(x / y) <= z. The Lagrangian gains minus the multipliers' product with (x, y, z)."""

    def power(self, x: Function, y: Function, z: Function, alpha: Array | float) -> Reader:
        """|z| <= x^alpha y^(1 - alpha), with multipliers likewise."""

    def square_root(self, matrix: Matrix) -> SquareRoot:
        """Of a positive semidefinite matrix."""

    def add_squares(self, u: Function, weights: Array) -> Reader:
        """The objective gains weights · u². The reader gives u."""

    def add_quadratic(self, u: Function, matrix: Matrix) -> None:
        """The objective gains u' matrix u / 2."""

    def add_smooth(self, function: Elementwise, u: Function, weights: Array) -> Reader:
        """The objective gains weights · function(u). The reader gives u."""


def scaled(function: Function, factors: Array | float) -> Function:
    """Each entry times its factor."""
    is_array = isinstance(factors, np.ndarray) and factors.ndim > 0
    return function.with_data(function.data * (np.repeat(factors, function.lengths) if is_array else factors))


def tiled(function: Function, times: int) -> Function:
    return function[np.tile(np.arange(function.shape[0]), times)]


def summed(function: Function, width: int) -> Function:
    """The sum of each group's entries."""
    if width == 1:
        return function
    groups = function.shape[0] // width
    return Function.from_terms(function.rows % groups, function.indices, function.data, (groups, function.shape[1]))


def offsets(function: Function) -> Array:
    """Each entry's constant."""
    return np.bincount(function.rows, function.data * (function.indices == 0), function.shape[0]).astype(float)


def group_sizes(function: Function, width: int, constants: bool = False) -> Array:
    """How much each group's entries change under a typical move; or their size, if `constants` count too."""
    squares = np.square(function.data) * (constants | (function.indices > 0))
    rows = np.bincount(function.rows, squares, function.shape[0])
    sizes = np.sqrt(rows if width == 1 else rows.reshape(width, -1).mean(axis=0))
    if sizes.all():
        return sizes
    return np.where(sizes > 0, sizes, 1.0 if constants else group_sizes(function, width, constants=True))


def above(writer: Writer, u: Function) -> Function:
    """New variables that are at least u. Under an even atom, the best of them are the positive parts of u."""
    raised = writer.variables(group_sizes(u, 1))
    writer.at_most_zero(u - raised)
    return raised


def ones(writer: Writer, like: Function) -> Function:
    return writer.constant(np.ones(like.shape[0]))


def weighed(writer: Writer, value: Function) -> tuple[Function, Reader]:
    """A variable above the value, and the reader of its weight in the Lagrangian."""
    top = writer.variables(group_sizes(value, 1))
    return top, writer.at_most_zero(value - top)


def symmetric_variables(writer: Writer, sizes: Array, side: int) -> Function:
    """A symmetric matrix for each size."""
    places = np.zeros((side, side), dtype=np.intp)
    i, j = np.triu_indices(side)
    places[i, j] = places[j, i] = np.arange(len(i))
    return picked(writer.variables(np.tile(sizes, len(i))), places, len(sizes))


def picked(function: Function, places: Array, groups: int) -> Function:
    """The entries at these places of each group, and zeros for negative places."""
    places = places.reshape(-1)
    entries = np.maximum(places, 0)[:, None] * groups + np.arange(groups)
    return scaled(function[entries.reshape(-1)], (places >= 0).repeat(groups))


def block_matrix(top: Function, corner: Function, bottom: Function, rows: int, groups: int) -> Function:
    """[[top, corner], [corner', bottom]] in each group, where the top has so many rows."""
    columns = corner.shape[0] // groups // rows
    of_top, of_corner, of_bottom = np.split(
        np.arange(rows**2 + rows * columns + columns**2), [rows**2, rows**2 + rows * columns]
    )
    of_corner = of_corner.reshape(rows, columns)
    places = np.block([[of_top.reshape(rows, rows), of_corner], [of_corner.T, of_bottom.reshape(columns, columns)]])
    return picked(stack([top, corner, bottom]), places, groups)


def times_identity(values: Function, side: int) -> Function:
    return picked(values, np.eye(side, dtype=np.intp) - 1, values.shape[0])


def trace(matrices: Function, side: int) -> Function:
    return summed(picked(matrices, np.arange(side) * (side + 1), matrices.shape[0] // side**2), side)


def by_pulls(value: Function, pulls: Reader, weight: Reader) -> Epigraph:
    """For an atom whose slope is the ratio of these."""
    return Epigraph(value, lambda y: pulls(y) / _divisor(weight(y)), lambda y: _divisor(weight(y)))


def _divisor(weight: Array) -> Array:
    return np.maximum(weight, LEAST_WEIGHT)


def share(part: Array, whole: Array) -> Array:
    """Multipliers give a slope as a ratio, which stays in the atom's set while they are still far from a solution."""
    return part / _divisor(whole)
