"""Small operations on groups, shared by the sets and the atom rules. Shapes are as in `base`."""

import numpy as np

from cvxpy_rls.arrays import Array

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)
HUGE = float(np.finfo(float).max)

HYPOT_SIZE = 200  # up to this many entries, one slow call to hypot beats three fast calls


def dot(a: Array, b: Array) -> Array:
    """Each group's inner product, (..., G)."""
    if a.shape[-2] == 1:
        return (a * b)[..., 0, :]
    return np.einsum("...ig,...ig->...g", a, b)


def squared_distances(a: Array, b: Array | float) -> Array:
    """Between each group of a, (d, G), and of b."""
    move = a - b
    return np.einsum("ij,ij->j", move, move)


def length(z: Array) -> Array:
    """Each group's 2-norm, (..., 1, G), without overflow."""
    if z.size > HYPOT_SIZE:
        squares = dot(z, z)
        if squares.max() < np.inf:
            return np.sqrt(squares, out=squares)[..., None, :]
    return np.hypot.reduce(z, axis=-2, keepdims=True, initial=0.0)
