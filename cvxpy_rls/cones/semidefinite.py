"""The cone of positive semidefinite matrices. The barrier is -log det S.

Nesterov and Todd's scaling takes V to M V M, for the M = R R' with M Y M = S. Both R'YR and R⁻¹SR⁻ᵀ are then one
diagonal matrix Λ, in whose terms the product and the step lengths are found.
"""

import math
from typing import ClassVar

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.cones.cone import Scaling, SymmetricCone, reciprocal
from cvxpy_rls.cones.nonnegative import Nonnegative
from cvxpy_rls.sets.base import Blocks
from cvxpy_rls.sets.epigraph import Footprint
from cvxpy_rls.sets.function import Function
from cvxpy_rls.sets.matrix_sets import Eigenvalues
from cvxpy_rls.sets.monotonicity import NOT_MONOTONE, Monotonicity
from cvxpy_rls.sets.simplex import Simplex
from cvxpy_rls.sets.spectra import Eigen, symmetric_part, to_groups, to_matrices


class Semidefinite(SymmetricCone):
    """Symmetric PSD matrices, the multipliers of "sym(u) is NSD". The violation is the largest eigenvalue of sym(u)."""

    is_matrix: ClassVar[bool] = True

    @property
    def monotonicity(self) -> Monotonicity:
        return NOT_MONOTONE

    def footprint(self, width: int) -> Footprint:
        return Footprint(kinks=width, is_spectral=True)

    def project(self, z: Array) -> Array:
        return Eigenvalues(Nonnegative()).project(z)

    def jacobian(self, z: Array) -> Blocks:
        return Eigenvalues(Nonnegative()).jacobian(z)

    def support(self, u: Array) -> tuple[Array, Array]:
        return Eigenvalues(Simplex()).support(u)

    def inward(self, d: int) -> Array:
        return -np.eye(math.isqrt(d)).reshape(d, 1)

    def rows(self, u: Function, width: int) -> Function:
        side = math.isqrt(width)
        transposed = np.arange(u.shape[0]).reshape(side, side, -1).swapaxes(0, 1).reshape(-1)
        return 0.5 * (u + u[transposed])

    def scaling(self, s: Array, y: Array) -> Scaling:
        return MatrixScaling(s, y)

    def log_determinants(self, v: Array) -> Array:
        return np.linalg.slogdet(to_matrices(v, math.isqrt(len(v))))[1]

    def barrier_prox(self, v: Array, weights: Array) -> Array:
        """The Y with Y (Y - V) = weight I: the projection of V, kept off the boundary by the weighted barrier."""
        eigen = Eigen.of(v)
        # The positive root of a quadratic, in whichever of its two forms does not cancel.
        spread = np.sqrt(np.square(eigen.values) + 4 * weights) + np.abs(eigen.values)
        return eigen.compose(np.where(eigen.values > 0, spread / 2, 2 * weights / spread))


class MatrixScaling(Scaling):
    """It raises `LinAlgError` where rounding has taken S out of the cone."""

    def __init__(self, s: Array, y: Array) -> None:
        self._side = math.isqrt(len(s))
        lower = np.linalg.cholesky(to_matrices(s, self._side))
        y_lower = to_matrices(y, self._side) @ lower
        squares, vectors = np.linalg.eigh(lower.swapaxes(1, 2) @ y_lower)
        self._lambda = np.sqrt(squares)[:, None, :]
        self.mean_root = lower @ vectors * self._lambda**-0.5  # R
        self.inverse_mean_root = y_lower @ vectors * self._lambda**-1.5  # R⁻ᵀ
        self._last: tuple[Array, Array, Array] | None = None

    @property
    def root(self) -> Array:
        return np.einsum("gia,gjb->ijabg", self.mean_root, self.mean_root).reshape(self._side**2, self._side**2, -1)

    def times(self, dy: Array) -> Array:
        return through_root(self.mean_root, dy)

    def _scaled(self, ds: Array, dy: Array) -> tuple[Array, Array]:
        """R⁻¹ dS R⁻ᵀ and R' dY R."""
        if self._last is None or self._last[0] is not ds:
            scaled_ds = self.inverse_mean_root.swapaxes(1, 2) @ to_matrices(ds, self._side) @ self.inverse_mean_root
            scaled_dy = self.mean_root.swapaxes(1, 2) @ to_matrices(dy, self._side) @ self.mean_root
            self._last = ds, scaled_ds, scaled_dy
        return self._last[1:]

    def correction(self, target: Array | float, ds: Array, dy: Array) -> Array:
        # Solve (ΛV + VΛ) / 2 = target I - sym(a b) for V, entry by entry, and undo the scaling.
        a, b = self._scaled(ds, dy)
        right = np.reshape(target, (-1, 1, 1)) * np.eye(self._side) - symmetric_part(a @ b)
        return congruence(self.mean_root, to_groups(right * 2 / (self._lambda + self._lambda.swapaxes(1, 2))))

    def longest_steps(self, ds: Array, dy: Array) -> tuple[float, float]:
        sizes = np.sqrt(self._lambda * self._lambda.swapaxes(1, 2))
        of_s, of_y = (reciprocal(-np.linalg.eigvalsh(step / sizes).min()) for step in self._scaled(ds, dy))
        return of_s, of_y


def through_root(root: Array, v: Array) -> Array:
    """M V M for each group, where M = R R'. With M itself, the rounding would swamp its small eigenvalues."""
    transposed = root.swapaxes(1, 2)
    return to_groups(symmetric_part(root @ (transposed @ to_matrices(v, root.shape[-1]) @ root) @ transposed))


def congruence(matrices: Array, v: Array) -> Array:
    """M V M' for each group."""
    return to_groups(symmetric_part(matrices @ to_matrices(v, matrices.shape[-1]) @ matrices.swapaxes(1, 2)))
