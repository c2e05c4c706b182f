"""A slack s and its multiplier y inside a cone, and Newton's equation for keeping their product at a target.

In Nesterov and Todd's scaling that equation is ds + W dy = d, where W y = s. Arrays are (width, groups).
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.cones.linear import Nonnegative, SecondOrder, Semidefinite
from cvxpy_rls.sets.base import ConvexSet
from cvxpy_rls.sets.groups import dot, length
from cvxpy_rls.sets.spectra import Eigen, symmetric_part, to_groups, to_matrices

# A curve counts as bending at least this much, so that W stays finite.
FLATTEST = 1e-12


class Pair(Protocol):
    @property
    def diagonal(self) -> Array | float:
        """W, but for what a wider cone adds to it."""

    def weigh(self, dy: Array) -> Array:
        """W dy."""

    def correction(self, target: Array | float, ds: Array, dy: Array) -> Array:
        """d + s, for each group's target, with the product of the predicted steps allowed for."""

    def haste(self, ds: Array, dy: Array) -> tuple[float, float]:
        """One over the lengths at which the steps leave the cone."""


class Entries:
    def __init__(self, s: Array, y: Array) -> None:
        self._s, self._y, self.diagonal = s, y, s / y

    def weigh(self, dy: Array) -> Array:
        return self.diagonal * dy

    def correction(self, target: Array | float, ds: Array, dy: Array) -> Array:
        return (target - ds * dy) / self._y

    def haste(self, ds: Array, dy: Array) -> tuple[float, float]:
        return -(ds / self._s).min(), -(dy / self._y).min()


class Curve(NamedTuple):
    """A smooth convex term for each row. Its multiplier is its slope at -s, so Newton's equation is ds + W dy = 0."""

    at: Callable[[Array], tuple[Array, Array, Array]]  # the values, and their two derivatives
    is_singular: bool  # whether the argument must stay positive
    stride: Array | float  # how far one step may move it


class Bend:
    def __init__(self, curve: Curve, s: Array) -> None:
        self._curve, self._s, self.diagonal = curve, s, 1 / np.maximum(curve.at(-s)[2], FLATTEST)

    def weigh(self, dy: Array) -> Array:
        return self.diagonal * dy

    def correction(self, target: Array | float, ds: Array, dy: Array) -> Array:
        return self._s

    def haste(self, ds: Array, dy: Array) -> tuple[float, float]:
        return (-ds / self._s if self._curve.is_singular else np.abs(ds) / self._curve.stride).max(), 0.0


class Lorentz:
    """W is `diagonal` times (I + a a' - b b'), for the two `bumps`."""

    def __init__(self, s: Array, y: Array) -> None:
        self._s, self._y = s, y
        self._heights = of_s, of_y = _height(s), _height(y)
        self._w = (s / of_s + _mirrored(y) / of_y) / np.sqrt(2 + 2 * dot(s, y) / (of_s * of_y))
        self.diagonal = of_s / of_y
        self._root = np.sqrt(self.diagonal)
        self._middle = self._root * _boost(self._w, y)

    @property
    def bumps(self) -> tuple[Array, Array]:
        radius = length(self._w[1:])
        ray = np.vstack([np.ones_like(radius), self._w[1:] / np.where(radius > 0, radius, 1.0)])
        stretch = self._w[:1] + radius
        return ray * np.sqrt(radius * stretch), _mirrored(ray) * np.sqrt(radius / stretch)

    def weigh(self, dy: Array) -> Array:
        return self.diagonal * (2 * dot(self._w, dy) * self._w - _mirrored(dy))

    def correction(self, target: Array | float, ds: Array, dy: Array) -> Array:
        a, b, middle = _boost(_mirrored(self._w), ds), _boost(self._w, dy), self._middle
        head, tail = target - dot(a, b), -(a[:1] * b[1:] + b[:1] * a[1:])
        first = (middle[0] * head - dot(middle[1:], tail)) / (self._heights[0] * self._heights[1])
        return self._root * _boost(self._w, np.vstack([first, (tail - first * middle[1:]) / middle[0]]))

    def haste(self, ds: Array, dy: Array) -> tuple[float, float]:
        def of(point: Array, height: Array, step: Array) -> float:
            seen = _boost(_mirrored(point) / height, step)
            return ((length(seen[1:])[0] - seen[0]) / height).max()

        return of(self._s, self._heights[0], ds), of(self._y, self._heights[1], dy)


def _height(v: Array) -> Array:
    radius = length(v[1:])[0]
    return np.sqrt((v[0] - radius) * (v[0] + radius))


def _mirrored(v: Array) -> Array:
    mirrored = -v
    mirrored[0] = v[0]
    return mirrored


def _boost(w: Array, v: Array) -> Array:
    """The hyperbolic rotation that takes the cone's axis to w, which has height one."""
    along = dot(w[1:], v[1:])
    moved = v + w * (v[0] + along / (1 + w[0]))
    moved[0] = w[0] * v[0] + along
    return moved


class Spectral:
    """W takes V to M V M, for the `means` M = R R'. Both R' Y R and R⁻¹ S R⁻ᵀ are one diagonal matrix."""

    diagonal = 0.0

    def __init__(self, s: Array, y: Array) -> None:
        self._side = side = math.isqrt(len(s))
        lower = np.linalg.cholesky(to_matrices(s, side))
        pulled = to_matrices(y, side) @ lower
        squares, vectors = np.linalg.eigh(lower.swapaxes(1, 2) @ pulled)
        self._middle = np.sqrt(squares)[:, None, :]
        self._root, self._unroot = lower @ vectors * self._middle**-0.5, pulled @ vectors * self._middle**-1.5
        self.means = self._root @ self._root.swapaxes(1, 2)
        self._seen: tuple[Array, Array, Array] | None = None

    @property
    def inverse_means(self) -> Array:
        return self._unroot @ self._unroot.swapaxes(1, 2)

    def weigh(self, dy: Array) -> Array:
        return congruence(self.means, dy)

    def _scaled(self, ds: Array, dy: Array) -> tuple[Array, Array]:
        if self._seen is None or self._seen[0] is not ds:
            a, b = (
                r.swapaxes(1, 2) @ to_matrices(v, self._side) @ r for r, v in [(self._unroot, ds), (self._root, dy)]
            )
            self._seen = ds, a, b
        return self._seen[1:]

    def correction(self, target: Array | float, ds: Array, dy: Array) -> Array:
        a, b = self._scaled(ds, dy)
        wanted = (
            (np.reshape(target, (-1, 1, 1)) * np.eye(self._side) - symmetric_part(a @ b))
            * 2
            / (self._middle + self._middle.swapaxes(1, 2))
        )
        return congruence(self._root, to_groups(wanted))

    def haste(self, ds: Array, dy: Array) -> tuple[float, float]:
        sizes = np.sqrt(self._middle * self._middle.swapaxes(1, 2))
        of_s, of_y = (-np.linalg.eigvalsh(step / sizes).min() for step in self._scaled(ds, dy))
        return of_s, of_y


def congruence(matrices: Array, v: Array) -> Array:
    """M V M' for each group."""
    return to_groups(symmetric_part(matrices @ to_matrices(v, matrices.shape[-1]) @ matrices.swapaxes(1, 2)))


def log_determinants(v: Array) -> Array:
    """Of each group, which is a number or a matrix."""
    return np.log(v[0]) if len(v) == 1 else np.linalg.slogdet(to_matrices(v, math.isqrt(len(v))))[1]


def on_path(v: Array, products: Array) -> Array:
    """The y inside the cone with y (y - v) = products: the projection of v, kept off the boundary by a logarithm."""

    def root(values: Array) -> Array:
        spread = np.sqrt(np.square(values) + 4 * products) + np.abs(values)
        return np.where(values > 0, spread / 2, 2 * products / spread)

    return root(v) if len(v) == 1 else (eigen := Eigen.of(v)).compose(root(eigen.values))


PAIRS: dict[ConvexSet, type[Entries | Lorentz | Spectral]] = {
    Nonnegative(): Entries,
    SecondOrder(): Lorentz,
    Semidefinite(): Spectral,
}
