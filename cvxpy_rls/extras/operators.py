"""`operator`: data that is not a matrix in memory, as a factor in CVXPY expressions."""

import sys
from collections.abc import Callable
from numbers import Real
from typing import Any
from weakref import WeakValueDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from cvxpy_rls.arrays import Array, random_numbers
from cvxpy_rls.compiler.rules.operator_atom import OperatorProduct
from cvxpy_rls.oracles.maps.external import Products, Tiled
from cvxpy_rls.oracles.maps.linear import LinearMap
from cvxpy_rls.oracles.sharded.matrix import Sharded

# The adjoint may be off by this power of the type's rounding error: 2e-11 for doubles and 2e-5 for singles.
ADJOINT_POWER = 0.68

# By the id of the data, which its map keeps alive. Data that comes twice is checked once and multiplied once.
_maps: WeakValueDictionary[int, LinearMap] = WeakValueDictionary()


class Operator:
    """What `operator` returns. It goes on the left of `@`."""

    __array_ufunc__ = None  # NumPy must not take it for the entry of an array

    def __init__(self, matrix: LinearMap, factor: float = 1.0) -> None:
        self._map, self._factor = matrix, factor
        self.shape = matrix.shape

    def __repr__(self) -> str:
        return f"operator({self.shape[0]} x {self.shape[1]})"

    def __matmul__(self, x: Any) -> Any:
        x = x if isinstance(x, cp.Expression) else cp.Constant(x)
        if x.ndim not in (1, 2) or x.shape[0] != self.shape[1]:
            raise ValueError(
                f"An operator of shape {self.shape} needs a vector or a matrix with {self.shape[1]} rows, but the "
                f"expression has shape {x.shape}."
            )
        if x.is_complex():
            return self @ cp.real(x) + 1j * (self @ cp.imag(x))
        product = OperatorProduct(x, self._map)
        return product if self._factor == 1 else self._factor * product

    # Python reads `-A @ x` and `2 * A @ x` from the left.
    def __neg__(self) -> "Operator":
        return self * -1.0

    def __mul__(self, factor: float) -> "Operator":
        if not isinstance(factor, Real):
            raise TypeError("An operator can be scaled only by a number. Write operator(A) @ x for its product with x.")
        return Operator(self._map, self._factor * float(factor))

    __rmul__ = __mul__


def operator(A: Any) -> Operator:
    """Let `operator(A) @ x` be an affine CVXPY expression, with A never copied or written out. Only RLS can solve it.

    A is real and two-dimensional: a SciPy `LinearOperator` with `matvec` and `rmatvec`, a Dask array, or a NumPy array,
    which may be memory-mapped. x is an expression with one or two dimensions.
    """
    dask_array = sys.modules.get("dask.array")
    if dask_array is not None and isinstance(A, dask_array.Array):
        if np.isnan(A.shape).any():
            raise ValueError("The Dask array's chunk sizes are unknown. Call its compute_chunk_sizes() first.")
        _check_form(A)
        return Operator(Sharded.of(A.rechunk({1: -1})))
    matrix = _maps.get(id(A))
    if matrix is None:
        matrix = _maps[id(A)] = _checked_map(A)
    return Operator(matrix)


def _checked_map(A: Any) -> LinearMap:
    if isinstance(A, np.ndarray) and not np.ma.is_masked(A):
        _check_form(A)
        return Tiled(A)
    if not isinstance(A, LinearOperator):
        wrappers = "Wrap other data with dask.array.from_array or scipy.sparse.linalg.aslinearoperator."
        advice = "A sparse matrix needs none: write A @ x." if sp.issparse(A) else wrappers
        raise TypeError(
            f"operator takes a SciPy LinearOperator, a Dask array or a NumPy array, not {type(A).__name__}. {advice}"
        )
    _check_form(A)
    _check_products(A)
    return Products(A)


def _check_form(A: Any) -> None:
    if len(A.shape) != 2 or 0 in A.shape:
        raise ValueError(f"operator needs two dimensions, neither of them empty, but the shape is {A.shape}.")
    if np.dtype(A.dtype).kind not in "fiub":
        raise TypeError(f"operator needs real numbers, but the dtype is {A.dtype}.")


def _check_products(A: Any) -> None:
    """w·(Av) = (A'w)·v. Since w contains Av, the two sides are large, and a wrong adjoint cannot hide in rounding."""
    (height, width), random = A.shape, random_numbers()
    v = random.standard_normal(width)
    image = _product("matvec", A.matvec, v, height)
    w = random.standard_normal(height) + image / (np.sqrt(np.mean(np.square(image, dtype=float))) or 1.0)
    pulled = _product("rmatvec", A.rmatvec, w, width)
    kinds = [kind for kind in (A.dtype, image.dtype, pulled.dtype, float) if np.dtype(kind).kind == "f"]
    tolerance = max(float(np.finfo(kind).eps) for kind in kinds) ** ADJOINT_POWER
    left, right = w @ image, pulled @ v
    if abs(left - right) > tolerance * max(np.abs(w) @ np.abs(image), np.abs(pulled) @ np.abs(v)):
        raise ValueError(
            f"The operator's rmatvec is not the adjoint of its matvec: for random v and w, w @ matvec(v) is "
            f"{left:.12g} but rmatvec(w) @ v is {right:.12g}. Both must be linear, and one the other's transpose."
        )


def _product(name: str, function: Callable[[Array], Array], vector: Array, size: int) -> Array:
    try:
        result = np.array(function(vector.copy()))
    except NotImplementedError as fault:
        raise TypeError(f"The operator has no {name}. RLS needs products with the matrix and its transpose.") from fault
    except Exception as fault:
        raise ValueError(f"The operator's {name} must turn {len(vector)} numbers into {size}, but: {fault}") from fault
    if np.iscomplexobj(result):
        raise TypeError(f"The operator's {name} returned complex numbers. Return the real part, or use a real FFT.")
    if not np.isfinite(result).all():
        raise ValueError(f"The operator's {name} returned NaN or an infinity for a random vector.")
    return result
