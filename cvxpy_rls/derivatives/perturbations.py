"""The ways in which a change δ of a constant enters a model, to first order.

Each is a function φ(δ, u) that is linear in δ, of an operand u that depends on the variables. With weights g on φ in
the Lagrangian, the optimality conditions change through φ itself and through the slope of g·φ in u.
"""

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.records import Record


class Form(Protocol):
    """Operands and weights are flat, and δ has the constant's shape."""

    def value(self, delta: Matrix, u: Array) -> Array:
        """φ(δ, u)."""

    def slope(self, delta: Matrix, u: Array, g: Array) -> Array:
        """The gradient of g·φ in u."""

    def gradient(self, u: Array, du: Array, g: Array, dg: Array) -> Matrix:
        """The gradient in δ of dg·φ(δ, u) + du·slope(δ, u, g)."""


def as_dense(value: Matrix) -> Array:
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def summed_to(shape: tuple[int, ...], values: Array) -> Array:
    """The adjoint of broadcasting from this shape."""
    padded = (1,) * (values.ndim - len(shape)) + shape
    axes = tuple(axis for axis, length in enumerate(padded) if length != values.shape[axis])
    return (values.sum(axis=axes) if axes else values).reshape(shape)


class Elementwise(Record):
    """δ ∘ u, with δ broadcast to the operand's shape."""

    constant_shape: tuple[int, ...]
    shape: tuple[int, ...]

    def value(self, delta: Matrix, u: Array) -> Array:
        return (as_dense(delta) * u.reshape(self.shape)).reshape(-1)

    def slope(self, delta: Matrix, u: Array, g: Array) -> Array:
        return self.value(delta, g)

    def gradient(self, u: Array, du: Array, g: Array, dg: Array) -> Array:
        return summed_to(self.constant_shape, (dg * u + g * du).reshape(self.shape))


class MatrixProduct(Record):
    """δ @ u, or u @ δ. Given a pattern, δ is a sparse matrix, and so is the gradient."""

    constant_shape: tuple[int, ...]
    operand_shape: tuple[int, ...]
    is_left: bool
    pattern: tuple[Array, ...] | None = None

    def _on_left(self, array: Matrix) -> Matrix:
        """Since u @ δ is (δ' @ u')', a constant on the right is one on the left of transposed arrays."""
        if self.is_left:
            return array
        return array.T if array.ndim == 2 else array.swapaxes(-1, -2)

    @property
    def _shapes(self) -> tuple[tuple[int, ...], tuple[int, ...], tuple[int, ...]]:
        """Of the constant, the operand and the product, with vectors as rows and columns."""
        left, right = (self.constant_shape, self.operand_shape)[:: 1 if self.is_left else -1]
        left = left if len(left) > 1 else (1, *left)
        right = right if len(right) > 1 else (*right, 1)
        product = (*np.broadcast_shapes(left[:-2], right[:-2]), left[-2], right[-1])
        return (left, right, product) if self.is_left else (right, left, product)

    def _constant(self, delta: Matrix) -> Matrix:
        constant_shape, operand_shape, _ = self._shapes
        return (as_dense(delta) if len(operand_shape) > 2 else delta).reshape(constant_shape)

    def value(self, delta: Matrix, u: Array) -> Array:
        operand = self._on_left(u.reshape(self._shapes[1]))
        return self._on_left(self._on_left(self._constant(delta)) @ operand).reshape(-1)

    def slope(self, delta: Matrix, u: Array, g: Array) -> Array:
        _, operand_shape, product_shape = self._shapes
        constant = self._on_left(self._constant(delta))
        transposed = constant.T if constant.ndim == 2 else constant.swapaxes(-1, -2)
        pulled = self._on_left(transposed @ self._on_left(g.reshape(product_shape)))
        return summed_to(operand_shape, pulled).reshape(-1)

    def gradient(self, u: Array, du: Array, g: Array, dg: Array) -> Matrix:
        """dg u' + g du' as one product, so that nothing else of the constant's size is made."""
        constant_shape, operand_shape, product_shape = self._shapes
        weights = np.concatenate([self._on_left(each.reshape(product_shape)) for each in (dg, g)], axis=-1)
        operands = np.concatenate([self._on_left(each.reshape(operand_shape)) for each in (u, du)], axis=-1)
        rows, columns = (weights, operands) if self.is_left else (operands, weights)
        if self.pattern is None:
            return summed_to(constant_shape, rows @ columns.swapaxes(-1, -2)).reshape(self.constant_shape)
        i, j = self.pattern
        entries = sum(row[i] * column[j] for row, column in zip(rows.T, columns.T, strict=True))
        return sp.coo_array((entries, self.pattern), shape=constant_shape)


class QuadraticForm(Record):
    """u' δ u."""

    def value(self, delta: Matrix, u: Array) -> Array:
        return np.array([u @ (delta.reshape(len(u), -1) @ u)])

    def slope(self, delta: Matrix, u: Array, g: Array) -> Array:
        matrix = delta.reshape(len(u), -1)
        return g * (matrix @ u + matrix.T @ u)

    def gradient(self, u: Array, du: Array, g: Array, dg: Array) -> Array:
        half = g * du + 0.5 * dg * u
        return np.stack([half, u], axis=1) @ np.stack([u, half])


class SortedProduct(Record):
    """The sum of δ_i times the entry of u that has the rank of weight i. Among tied entries any order will do."""

    ranks: Array  # shaped like the weights

    def value(self, delta: Matrix, u: Array) -> Array:
        return np.array([np.sum(as_dense(delta) * np.sort(u)[self.ranks])])

    def slope(self, delta: Matrix, u: Array, g: Array) -> Array:
        slope = np.zeros(len(u))
        slope[np.argsort(u)[self.ranks]] = g * as_dense(delta)
        return slope

    def gradient(self, u: Array, du: Array, g: Array, dg: Array) -> Array:
        return (dg * u + g * du)[np.argsort(u)[self.ranks]]
