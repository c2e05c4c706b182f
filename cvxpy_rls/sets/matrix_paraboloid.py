"""The set whose support function is matrix_frac.

The projection of (A0, B0) has the A that minimises |A - A0|²/2 + |S_+|²/2, where S = B0 + AA'/4, and B = S_- - AA'/4.
Newton's method finds A, working in the eigenbasis of S.
"""

from collections.abc import Callable
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg

from cvxpy_rls.arrays import Array
from cvxpy_rls.sets.base import Blocks, ConvexSet
from cvxpy_rls.sets.curved import Paraboloid
from cvxpy_rls.sets.epigraph import (
    Epigraph,
    Footprint,
    Writer,
    block_matrix,
    by_pulls,
    group_sizes,
    symmetric_variables,
    trace,
)
from cvxpy_rls.sets.function import Function
from cvxpy_rls.sets.groups import EPS
from cvxpy_rls.sets.monotonicity import (
    NOT_MONOTONE,
    Monotonicity,
)
from cvxpy_rls.sets.spectra import (
    MAX_DIRECTION_ENTRIES,
    divided_differences,
    eigh,
    svd,
    symmetric_part,
    to_groups,
    to_matrices,
)

MAX_NEWTON_STEPS = 100  # ten are typical unless B0 is hugely indefinite; any A gives a point of the set
MAX_BACKTRACKS = 30  # each at least halves the step
STEP_TOLERANCE = 1e-13  # relative to A; about the rounding in an eigendecomposition
DENSE_UNKNOWNS = 200  # past this many entries of A, conjugate gradients beat a Cholesky factor
CG_TOLERANCE = 1e-6  # each Newton step still gains six digits
MAX_CG_STEPS = 200  # a truncated solve still gives a descent direction
RANGE_TOLERANCE = 1e-12  # a part of X this small, relatively, is put down to rounding in the eigenvectors of P


class MatrixParaboloid(ConvexSet):
    """{(A, B): B symmetric, B + AA'/4 NSD}. The support function is tr(X' sym(P)^-1 X) at u = (X, P).

    A and X are rows x m, and B and P are rows x rows.
    """

    bounded: ClassVar[bool] = False

    rows: int

    def project(self, z: Array) -> Array:
        a, b = self._split(z)
        new_a, new_b = np.empty(a.shape), np.empty(b.shape)
        for group in np.ndindex(a.shape[:-2]):
            new_a[group], new_b[group] = _project(a[group], b[group])
        return _join(new_a, new_b)

    def jacobian(self, z: Array) -> Blocks:
        d, groups = z.shape
        trials = [_Trial(_project(a, b)[0], a, b) for a, b in zip(*self._split(z), strict=True)]
        count = max(trial.a.size + np.count_nonzero(np.triu(trial.slopes < 1)) for trial in trials)
        if count * z.size <= MAX_DIRECTION_ENTRIES:
            directions, weights = np.zeros((count, d, groups)), np.zeros((count, groups))
            for group, trial in enumerate(trials):
                if trial.factor is None:
                    break
                found = trial.jacobian_roots()
                directions[: len(found), :, group], weights[: len(found), group] = found, 1.0
            else:
                return Blocks(np.zeros(z.shape), directions, weights)
        return Blocks(np.stack([trial.rough_jacobian() for trial in trials], axis=-1), exact=False)

    def jacobian_product(self, z: Array) -> Callable[[Array], Array]:
        """Exact at any size."""
        trials = [_Trial(_project(a, b)[0], a, b) for a, b in zip(*self._split(z), strict=True)]

        def product(v: Array) -> Array:
            moves = [trial.jacobian_times(a, b) for trial, a, b in zip(trials, *self._split(v), strict=True)]
            return _join(*map(np.stack, zip(*moves, strict=True)))

        return product

    def support(self, u: Array) -> tuple[Array, Array]:
        x, p = self._split(u)
        values, vectors = eigh(p)
        rotated = vectors.swapaxes(-1, -2) @ x
        sizes = np.abs(rotated).max(axis=-1)
        null = np.abs(values) <= self.rows * EPS * values[..., -1:]
        idle = null & (sizes <= RANGE_TOLERANCE * sizes.max(axis=-1, keepdims=True))
        solved = rotated / np.where((values > 0) & ~idle, values, np.inf)[..., None]
        value = np.where(((values > 0) | idle).all(axis=-1), (solved * rotated).sum(axis=(-1, -2)), np.inf)
        half = vectors @ solved
        return value, _join(2.0 * half, -half @ half.swapaxes(-1, -2))

    def _split(self, z: Array) -> tuple[Array, Array]:
        cut = z.shape[-2] - self.rows**2
        return to_matrices(z[..., :cut, :], self.rows), symmetric_part(to_matrices(z[..., cut:, :], self.rows))

    @property
    def monotonicity(self) -> Monotonicity:
        return NOT_MONOTONE

    def footprint(self, width: int) -> Footprint:
        columns = width // self.rows - self.rows
        return Footprint(width, (self.rows + columns) ** 2 - width, extra_variables=columns**2, is_spectral=True)

    def conic_form(self, writer: Writer, u: Function, width: int) -> Epigraph:
        """The least trace T with [[P, X], [X', T]] semidefinite."""
        rows, groups = self.rows, u.shape[0] // width
        columns = width // rows - rows
        x, p = u[: rows * columns * groups], u[rows * columns * groups :]
        sizes = (
            rows * np.square(group_sizes(x, rows * columns, constants=True)) / group_sizes(p, rows**2, constants=True)
        )
        bottom = symmetric_variables(writer, sizes, columns)
        multipliers = writer.semidefinite(-block_matrix(p, x, bottom, rows, groups), (rows + columns) ** 2)

        def pulls(y: list[Array]) -> Array:
            whole = to_matrices(multipliers(y), rows + columns)
            return -_join(2 * whole[:, :rows, rows:], whole[:, :rows, :rows])

        return by_pulls(
            trace(bottom, columns), pulls, lambda y: multipliers(y)[:: rows + columns + 1][rows:].mean(axis=0)
        )


def _join(a: Array, b: Array) -> Array:
    return np.concatenate([to_groups(a), to_groups(b)], axis=-2)


class _Trial:
    """The objective's derivatives at one A. `rotated`, `gradient` and Newton steps are in the eigenbasis of S."""

    def __init__(self, a: Array, a0: Array, b0: Array) -> None:
        self.a = a
        self.values, self.vectors = eigh(b0 + 0.25 * (a @ a.T))
        self.rotated = self.vectors.T @ a
        self.stiffness = 1.0 + 0.5 * np.maximum(self.values, 0.0)[:, None]
        self.gradient = self.stiffness * self.rotated - self.vectors.T @ a0

    @cached_property
    def slopes(self) -> Array:
        """The derivative of S -> S_+, which acts entry by entry in the eigenbasis."""
        values = self.values[:, None]
        return divided_differences(values, np.maximum(values, 0.0), 1.0 * (values > 0))[..., 0]

    @cached_property
    def hessian_diagonal(self) -> Array:
        squares = self.rotated**2
        return self.stiffness + (self.slopes @ squares + self.slopes.diagonal()[:, None] * squares) / 8.0

    @cached_property
    def factor(self) -> Array | None:
        """The Hessian's lower Cholesky factor, or None if it has none in floating point."""
        (n, m), a = self.a.shape, self.rotated
        hessian = self.slopes[:, None, :, None] * a[:, None, None, :] * (a.T[:, :, None] / 8.0)
        each = np.arange(n)
        hessian[each, :, each, :] += (self.slopes[:, None, :] * a.T) @ a / 8.0
        hessian = hessian.reshape(n * m, n * m)
        np.fill_diagonal(hessian, self.hessian_diagonal * (1.0 + n * m * EPS))
        if not np.isfinite(hessian).all():
            return None
        factor, failed = lapack.dpotrf(hessian, lower=True)
        return None if failed else factor

    def rounding(self, b0: Array) -> float:
        """A rough bound on the rounding error in the gradient, which comes from the eigenvalues of S."""
        size = float(np.linalg.norm(self.a))
        return 4.0 * EPS * size * (float(np.linalg.norm(b0)) + size * size)

    def newton_step(self) -> Array:
        shape, size, gradient = self.a.shape, self.a.size, self.gradient.ravel()
        if size <= DENSE_UNKNOWNS and self.factor is not None:
            return -lapack.dpotrs(self.factor, gradient, lower=True)[0].reshape(shape)

        def product(flat: Array) -> Array:
            move = flat.reshape(shape)
            return self.stiffness * move + 0.5 * self._response(move) @ self.rotated

        diagonal = self.hessian_diagonal.ravel()
        hessian = LinearOperator((size, size), product, dtype=float)
        scaling = LinearOperator((size, size), lambda flat: flat / diagonal, dtype=float)
        return -cg(hessian, gradient, rtol=CG_TOLERANCE, maxiter=MAX_CG_STEPS, M=scaling)[0].reshape(shape)

    def _response(self, move: Array) -> Array:
        """The change in S_+ for a change in A."""
        return 0.5 * self.slopes * symmetric_part(move @ self.rotated.T)

    def jacobian_roots(self) -> Array:
        """Rows r with Jacobian Σ r r'.

        The Jacobian is K H^-1 K', for the Hessian H and K = (identity, -response), plus the derivative of S_- in B0.
        """
        (n, m), q = self.a.shape, self.vectors
        moves = lapack.dtrtri(self.factor, lower=True)[0].reshape(n * m, n, m)
        roots = _join(q @ moves, -q @ self._response(moves) @ q.T).T
        i, j = np.nonzero(np.triu(self.slopes < 1))
        scale = np.sqrt((1.0 - self.slopes[i, j]) * np.where(i == j, 1.0, 2.0))
        pairs = symmetric_part((scale * q[:, i]).T[:, :, None] * q.T[j][:, None, :])
        return np.concatenate([roots, _join(np.zeros((len(i), n, m)), pairs).T])

    def jacobian_times(self, a: Array, b: Array) -> tuple[Array, Array]:
        """The same Jacobian, applied to a move of A0 and of B0."""
        if self.factor is None:
            raise np.linalg.LinAlgError("the curvature of matrix_frac has no factor")
        q = self.vectors
        rotated = q.T @ b @ q
        pulled = q.T @ a - 0.5 * (self.slopes * rotated) @ self.rotated
        move = lapack.dpotrs(self.factor, pulled.ravel(), lower=True)[0].reshape(a.shape)
        return q @ move, q @ ((1.0 - self.slopes) * rotated - self._response(move)) @ q.T

    def rough_jacobian(self) -> Array:
        """The Jacobian's diagonal if the Jacobian and the Hessian were diagonal in the eigenbasis."""
        squares, inverse = self.vectors**2, 1.0 / self.hessian_diagonal
        coupled = 1.0 - self.slopes + self.slopes**2 * symmetric_part(inverse @ (self.rotated**2).T) / 8.0
        return np.concatenate([(squares @ inverse).ravel(), (squares @ coupled @ squares.T).ravel()])


def _project(a0: Array, b0: Array) -> tuple[Array, Array]:
    if a0.shape[1] > len(a0):
        # The rows of A lie in the span of the rows of A0.
        left, values, right = svd(a0)
        a, b = _project(left * values, b0)
        return a @ right, b
    # Row by row in the eigenbasis of B0, which is exact when those rows of A0 are orthogonal.
    values, vectors = eigh(b0)
    start = vectors @ Paraboloid().project(np.vstack([a0.T @ vectors, values]))[:-1].T
    trial = _minimise(start, a0, b0)
    slack = (trial.vectors * np.minimum(trial.values, 0.0)) @ trial.vectors.T
    return trial.a, symmetric_part(slack - 0.25 * (trial.a @ trial.a.T))


def _minimise(start: Array, a0: Array, b0: Array) -> _Trial:
    trial, last = _Trial(start, a0, b0), np.inf
    for _ in range(MAX_NEWTON_STEPS):
        if not np.isfinite(trial.gradient).all():
            break
        step = trial.newton_step()
        move, fall = trial.vectors @ step, -np.vdot(trial.gradient, step)
        size = np.abs(move).max() / np.abs(trial.a).max()
        if not size > STEP_TOLERANCE:
            break
        if np.abs(trial.gradient).max() <= trial.rounding(b0):
            # A slope is no guide here. Carry on with whole steps only while they shrink.
            if size > 0.5 * min(last, 1.0):
                break
            trial, last = _Trial(trial.a + move, a0, b0), size
            continue
        # The search tests slopes, since the objective's own changes are lost in rounding when B0 is large.
        for _ in range(MAX_BACKTRACKS):
            following = _Trial(trial.a + move, a0, b0)
            if np.vdot(following.vectors @ following.gradient, move) <= 0.5 * fall:
                break
            move, fall = 0.5 * move, 0.5 * fall
        else:
            break
        trial = following
    return trial
