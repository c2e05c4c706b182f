"""Affine atoms. They fold into the triplets of their arguments, except products with a large matrix."""

from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy import Constant
from cvxpy.error import SolverError

from cvxpy_rls.arrays import Array
from cvxpy_rls.compiler.affine import Affine, stack, total
from cvxpy_rls.compiler.data import dense, require_finite
from cvxpy_rls.compiler.walker import Table, Walker
from cvxpy_rls.oracles.maps.linear import Convolution, RunningSum

# A convolution with more products than this goes through the FFT instead of a banded matrix.
FFT_ABOVE = 2_000_000

# A running sum of up to this many terms is written out.
SHORT_SUM = 16


def grouped(shape: tuple[int, ...], axis: int | tuple[int, ...] | None) -> Array:
    """The positions of an array's entries as (d, G): one column for each entry of its reduction along the axes."""
    positions = np.arange(prod(shape)).reshape(shape)
    if axis is None or not shape:
        return positions.reshape(-1, 1)
    axes = np.ravel(axis).tolist()
    moved = np.moveaxis(positions, axes, range(len(axes)))
    return moved.reshape(prod(moved.shape[: len(axes)]), -1)


def summed_groups(function: Affine, groups: Array) -> Affine:
    targets = np.zeros(function.size, dtype=np.intp)
    if groups.shape[1] > 1:
        targets[groups] = np.arange(groups.shape[1])
    return function.summed(targets, groups.shape[1])


def transposed(function: Affine, shape: tuple[int, ...]) -> Affine:
    """The last two axes swapped."""
    if 1 in shape[-2:]:
        return function
    return function.take(np.swapaxes(function.positions.reshape(shape), -1, -2))


def _same(walk: Walker, atom: Any) -> Affine:
    return walk.function(atom.args[0])


def _indexed(walk: Walker, atom: Any) -> Affine:
    function = walk.function(atom.args[0])
    return walk.select(function, np.asarray(atom.numeric([function.positions.reshape(atom.args[0].shape)])))


def _broadcast(walk: Walker, atom: Any) -> Affine:
    return walk.broadcast(atom.args[0], atom.shape)


def _rearranged(walk: Walker, atom: Any) -> Affine:
    """An atom that only moves entries about: CVXPY moves their numbers, and any zero that it adds picks a zero."""
    parts = [walk.function(argument) for argument in atom.args]
    starts = np.cumsum([1] + [part.size for part in parts])
    numbers = [(part.positions + starts[i]).reshape(atom.args[i].shape) for i, part in enumerate(parts)]
    entries = dense(atom.numeric(numbers)).astype(np.intp)
    if entries.all():
        return stack(parts).take(entries - 1)
    return stack([Affine.constant(np.zeros(1)), *parts]).take(entries)


def _reshape(walk: Walker, atom: Any) -> Affine:
    """Stacking scalars reshapes each of them, so the case in which nothing moves has to be quick."""
    return _same(walk, atom) if atom.order == "C" or atom.size == 1 else _rearranged(walk, atom)


def _add(walk: Walker, atom: Any) -> Affine:
    return total([walk.broadcast(term, atom.shape) for term in atom.args])


def _sum(walk: Walker, atom: Any) -> Affine:
    function = walk.function(atom.args[0])
    if function.size == 0:
        return Affine.constant(np.zeros(atom.shape))
    return summed_groups(function, grouped(atom.args[0].shape, atom.axis))


def _trace(walk: Walker, atom: Any) -> Affine:
    function, side = walk.function(atom.args[0]), atom.args[0].shape[-1]
    diagonals = function.positions.reshape(-1, side * side)[:, :: side + 1]
    return function.take(diagonals).summed(np.arange(diagonals.size) // side, len(diagonals))


def _constant_first(atom: Any) -> tuple[Any, Any]:
    left, right = atom.args
    if not (left.is_constant() or right.is_constant()):
        raise SolverError(f"RLS cannot take {type(atom).__name__} of two expressions that both hold variables.")
    return (left, right) if left.is_constant() else (right, left)


def _scaled(walk: Walker, expression: Any, constant: Any, shape: tuple[int, ...], power: int) -> Affine:
    """Times the constant, to the power 1 or -1."""
    if walk.follows(constant):
        is_scalar = type(constant).__name__ == "Promote"
        return walk.scaled_by_varying(
            constant.args[0] if is_scalar else constant, walk.broadcast(expression, shape), shape, power
        )
    factor = walk.array(constant) if power == 1 else np.asarray(1 / walk.array(constant))
    require_finite(factor)
    function = walk.broadcast(expression, shape)
    return function.scaled(factor.item() if factor.size == 1 else np.broadcast_to(factor, shape).reshape(-1))


def _multiply(walk: Walker, atom: Any) -> Affine:
    constant, other = _constant_first(atom)
    return _scaled(walk, other, constant, atom.shape, 1)


def _divide(walk: Walker, atom: Any) -> Affine:
    return _scaled(walk, atom.args[0], atom.args[1], atom.shape, -1)


def _matmul(walk: Walker, atom: Any) -> Affine:
    left, right = atom.args
    if not left.shape or not right.shape:
        return _multiply(walk, atom)
    if left.size == 0 or right.size == 0:
        return Affine.constant(np.zeros(atom.shape))
    constant, other = _constant_first(atom)
    if left.ndim > 2 or right.ndim > 2:
        return _batched_matmul(walk, atom)
    function, inner = walk.function(other), right.shape[0]
    if constant is right:
        return _times(walk, constant, (inner, constant.size // inner), function, is_transposed=True)
    copies = function.size // inner
    vectors = transposed(function, (inner, copies))
    product = _times(walk, constant, (constant.size // inner, inner), vectors, is_transposed=False)
    return transposed(product, (copies, product.size // copies))


def _times(walk: Walker, constant: Any, shape: tuple[int, int], vectors: Affine, is_transposed: bool) -> Affine:
    if walk.follows(constant):
        return walk.times_varying(constant, shape, vectors, is_transposed)
    value = walk.value(constant)
    matrix = (value if sp.issparse(value) else np.asarray(value)).reshape(shape)
    owner = constant if isinstance(constant, Constant) else None
    return walk.times(matrix.T if is_transposed else matrix, vectors, owner, is_transposed)


def _batched_matmul(walk: Walker, atom: Any) -> Affine:
    """One block-diagonal matrix, from the triplets of the product's definition."""
    left, right = (np.arange(side.size).reshape(side.shape) for side in atom.args)
    left, right = left[None] if left.ndim == 1 else left, right[:, None] if right.ndim == 1 else right
    left, right = np.broadcast_arrays(left[..., :, None, :], np.swapaxes(right, -1, -2)[..., None, :, :])
    constant, other = _constant_first(atom)
    weights, entries = (left, right) if constant is atom.args[0] else (right, left)
    rows = np.arange(left.size) // left.shape[-1]
    triplets = walk.array(constant).reshape(-1)[weights.reshape(-1)], (rows, entries.reshape(-1))
    return walk.times(sp.csr_array(triplets, shape=(atom.size, other.size)), walk.function(other))


def _kron(walk: Walker, atom: Any) -> Affine:
    constant, other = _constant_first(atom)
    function = walk.function(other)

    def expanded(mine: Array, theirs: Array) -> Array:
        return (np.kron(mine, theirs) if constant is atom.args[0] else np.kron(theirs, mine)).reshape(-1)

    weights = expanded(walk.array(constant), np.ones(other.shape))
    entries = expanded(np.ones(constant.shape, dtype=np.intp), function.positions.reshape(other.shape))
    require_finite(weights)
    rows = np.flatnonzero(weights)
    return function.transformed(rows, entries[rows], weights[rows], atom.size)


def _convolve(walk: Walker, atom: Any) -> Affine:
    constant, other = _constant_first(atom)
    kernel, vectors, rows, columns = walk.array(constant).reshape(-1), walk.function(other), atom.size, other.size
    require_finite(kernel)
    if len(kernel) * columns > FFT_ABOVE:
        return walk.through(Convolution(kernel, rows, columns), vectors)
    band = sp.diags_array(list(kernel), offsets=-np.arange(len(kernel)), shape=(rows, columns), format="csr")
    return walk.times(band, vectors)


def _cumsum(walk: Walker, atom: Any) -> Affine:
    runs = grouped(atom.args[0].shape, atom.axis).T
    length, terms = runs.shape[1], walk.function(atom.args[0]).take(runs)
    sums = walk.through(RunningSum(length), terms) if length > SHORT_SUM else walk.times(np.tri(length), terms)
    return sums.summed(runs, sums.size)


_WRAPS = ("nonneg", "nonpos", "psd", "nsd", "symmetric", "hermitian", "skew_symmetric")
_REARRANGING = ("transpose", "Hstack", "Vstack", "Concatenate", "diag_vec", "diag_mat", "upper_tri")

AFFINE_ATOMS: Table = {
    **{f"{name}_wrap": _same for name in _WRAPS},
    **dict.fromkeys(_REARRANGING, _rearranged),
    "reshape": _reshape,
    "real": _same,
    "conj": _same,
    "imag": lambda walk, atom: Affine.constant(np.zeros(atom.shape)),
    "index": _indexed,
    "special_index": _indexed,
    "Promote": _broadcast,
    "broadcast_to": _broadcast,
    "NegExpression": lambda walk, atom: -_same(walk, atom),
    "AddExpression": _add,
    "Sum": _sum,
    "Trace": _trace,
    "trace": _trace,
    "multiply": _multiply,
    "DivExpression": _divide,
    "MulExpression": _matmul,
    "kron": _kron,
    "conv": _convolve,
    "convolve": _convolve,
    "cumsum": _cumsum,
}
