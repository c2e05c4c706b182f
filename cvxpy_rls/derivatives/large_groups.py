"""Exact products with the Jacobians of which the rules give only a diagonal, since they are too large to write out.

For Z = Q diag(λ) Q', a map Q diag(y(λ)) Q' moves with V as Q (Ω ∘ Q'VQ) Q', where Ω_ij = (y_i - y_j) / (λ_i - λ_j) off
the diagonal, and the Jacobian of y acts on it. A map of singular values is that of the matrix [[0, Z], [Z', 0]].
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.atoms.spectral import Trace
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.cones.nonnegative import Nonnegative
from cvxpy_rls.cones.semidefinite import Semidefinite
from cvxpy_rls.sets.base import Blocks, ConvexSet
from cvxpy_rls.sets.matrix_paraboloid import MatrixParaboloid
from cvxpy_rls.sets.matrix_sets import Eigenvalues, SingularValues
from cvxpy_rls.sets.permutahedron import Permutahedron
from cvxpy_rls.sets.spectra import Eigen, Singular, divided_differences, symmetric_part, to_groups, to_matrices

Product: TypeAlias = Callable[[Array], Array]


def has_spectrum(rule: Rule) -> bool:
    matrix_sets = Semidefinite | Eigenvalues | SingularValues
    return isinstance(rule, Trace) or (isinstance(rule, Support) and isinstance(rule.dual_set, matrix_sets))


def exact_curvature(rule: Rule, u: Array, centre: Array | float, mu: Array) -> Product:
    """The product with `rule.curvature(u, centre, mu)`, as that would be if it were exact."""
    if isinstance(rule, Trace):
        eigen = Eigen.of(u)
        shape = eigen.values.shape
        values = eigen.values.reshape(1, -1)
        each_mu = np.broadcast_to(mu, shape).ravel()
        slopes = rule.inner.smoothed(values, 0.0, each_mu)[1].reshape(shape)
        return _of_eigenvalues(
            eigen, slopes, Blocks(rule.inner.curvature(values, 0.0, each_mu).diagonal.reshape(shape))
        )
    if not isinstance(rule, Support):
        raise NotImplementedError(f"The rule {type(rule).__name__} gives no exact curvature.")
    product = _of_projection(rule.dual_set, centre + u / mu)
    return lambda v: product(v) / mu


def _of_projection(dual_set: ConvexSet, z: Array) -> Product:
    if isinstance(dual_set, Semidefinite):
        dual_set = Eigenvalues(Nonnegative())
    if isinstance(dual_set, Eigenvalues):
        eigen = Eigen.of(z)
        return _of_eigenvalues(eigen, dual_set.inner.project(eigen.values), dual_set.inner.jacobian(eigen.values))
    if isinstance(dual_set, SingularValues):
        singular = Singular.of(z, dual_set.rows)
        inner = dual_set.inner
        return _of_singular_values(singular, inner.project(singular.values), inner.jacobian(singular.values))
    if isinstance(dual_set, Permutahedron | MatrixParaboloid):
        return dual_set.jacobian_product(z)
    raise NotImplementedError(f"The set {type(dual_set).__name__} gives no exact Jacobian.")


def _with_diagonal(result: Array, rotated: Array, inner: Blocks) -> Array:
    places = np.arange(result.shape[-1])
    result[:, places, places] = inner.times(rotated[:, places, places].T).T
    return result


def _of_eigenvalues(eigen: Eigen, y: Array, inner: Blocks) -> Product:
    ratios = divided_differences(eigen.values, y, inner.diagonal).transpose(2, 0, 1)
    vectors = eigen.vectors
    transposed = vectors.swapaxes(-1, -2)

    def product(v: Array) -> Array:
        rotated = transposed @ symmetric_part(to_matrices(v, len(y))) @ vectors
        return to_groups(vectors @ _with_diagonal(ratios * rotated, rotated, inner) @ transposed)

    return product


def _of_singular_values(singular: Singular, y: Array, inner: Blocks) -> Product:
    count, groups = y.shape
    zeros = np.zeros((1, groups))
    ratios = divided_differences(
        np.concatenate([singular.values, -singular.values, zeros]),
        np.concatenate([y, -y, zeros]),
        np.concatenate([inner.diagonal, inner.diagonal, zeros + 1]),
    ).transpose(2, 0, 1)
    even = ratios[:, :count, :count]
    odd = ratios[:, :count, count:-1]
    beyond = ratios[:, :count, -1:]
    left = singular.left
    right = singular.right.swapaxes(-1, -2)

    def product(v: Array) -> Array:
        matrices = to_matrices(v, left.shape[1])
        by_left = left.swapaxes(-1, -2) @ matrices
        rotated = by_left @ singular.right
        symmetric = symmetric_part(rotated)
        within = _with_diagonal(even * symmetric + odd * (rotated - symmetric), rotated, inner)
        # One of these two is zero: only the longer side has directions beyond the singular vectors.
        beyond_right = beyond * (by_left - rotated @ right)
        beyond_left = (matrices @ singular.right - left @ rotated) * beyond.swapaxes(-1, -2)
        return to_groups(left @ (within @ right + beyond_right) + beyond_left @ right)

    return product
