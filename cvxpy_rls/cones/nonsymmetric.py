"""What the exponential and the power cone share: a primal-dual scaling, its correction, and a search for the boundary.

The multipliers' barrier is F(y) = -Σ log ψ_k(y) - Σ c_i log |y_i|, for concave ψ_k whose Hessian is -ω h h'. Each point
has a shadow on the other side: s~ = -∇F(y), and the y~ with -∇F(y~) = s. On the central path s = μ s~ and y = μ y~.
The scaling is the BFGS update of μ ∇²F(y) that takes y to s and y~ to s~:

    W = s s' / s·y + δs δs' / δs·δy + μ a a' / a'∇²F(y)⁻¹a,    δs = s - μ s~,  δy = y - μ y~,  a = y × δy.

The second-order term of the corrector is ∇³F(y)[dy, ∇²F(y)⁻¹ ds] / 2. Both are Dahl and Andersen's, as Clarabel's
solver/core/cones/nonsymmetric_common.rs applies them.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.cones.cone import FULL_STEP, BarrierCone, Scaling
from cvxpy_rls.cones.small_blocks import Elimination, times, transposed_times
from cvxpy_rls.sets.groups import EPS, dot

DEGREE = 3

# δs·δy is the square of the distance from the central path. Below this many times its rounding it has no digits.
LEAST_OFF_CENTRE = 1e3

# The boundary is sought at these shares of a bracket, each within the last, until it is known to the second share.
GRID = np.arange(1, 4)[:, None] / 4
RESOLUTION = 0.004
MOST_GRIDS = 18

HALVINGS = 60


class Barrier(NamedTuple):
    """The parts of F at one y."""

    margins: Array  # ψ_k, (terms, groups)
    gradients: Array  # ∇ψ_k, (terms, 3, groups)
    bend: Array  # ω
    bend_direction: Array  # h, whose entries are ±1 / y_i or 0
    bend_rates: Array  # ∇ log ω
    log_weights: Array  # c
    inverses: Array  # 1 / y_i, and 0 where c_i is

    @property
    def shadow(self) -> Array:
        return (self.gradients / self.margins[:, None]).sum(axis=0) + self.log_weights * self.inverses

    @property
    def hessian_root(self) -> Array:
        steep = (self.gradients / self.margins[:, None]).swapaxes(0, 1)
        bent = self.bend_direction * np.sqrt(self.bend * (1 / self.margins).sum(axis=0))
        diagonal = np.eye(3)[:, :, None] * (np.sqrt(self.log_weights) * self.inverses)
        return np.concatenate([steep, bent[:, None], diagonal], axis=1)

    def third_derivative(self, p: Array, q: Array) -> Array:
        h, bend = self.bend_direction, self.bend
        h_p, h_q = dot(h, p), dot(h, q)
        turn = -h * q * self.inverses  # the derivative of h along q
        of_margin = -bend * ((dot(self.bend_rates, q) * h_p + dot(turn, p)) * h + h_p * turn)
        total = -2 * self.log_weights * p * q * self.inverses * np.square(self.inverses)
        for margin, gradient in zip(self.margins, self.gradients, strict=True):
            g_p, g_q = dot(gradient, p) / margin, dot(gradient, q) / margin
            of_gradient = (2 * g_p * g_q + bend * h_p * h_q / margin) / margin
            total -= of_gradient * gradient + bend * (g_p * h_q + g_q * h_p) / margin * h + of_margin / margin
        return total


class NonsymmetricCone(BarrierCone):
    is_small: ClassVar[bool] = True
    free_entry: ClassVar[int]  # of y: the one that has no logarithm of its own in F

    @abstractmethod
    def barrier(self, y: Array) -> Barrier: ...

    @abstractmethod
    def shadow(self, s: Array) -> Array:
        """The y with -∇F(y) = s."""

    @abstractmethod
    def holds_slacks(self, s: Array, groups: Array | slice) -> Array:
        """Whether s, (3, ..., some groups), is strictly inside its cone."""

    @abstractmethod
    def holds_multipliers(self, y: Array, groups: Array | slice) -> Array: ...

    @abstractmethod
    def project_slacks(self, v: Array) -> Array: ...

    def project(self, z: Array) -> Array:
        return z + self.project_slacks(-z)

    def scaling(self, s: Array, y: Array) -> Scaling:
        return _Scaling(self, s, y)

    def depth(self, v: Array) -> float:
        return float(np.abs(v).max())


class _Scaling(Scaling):
    def __init__(self, cone: NonsymmetricCone, s: Array, y: Array) -> None:
        self._cone, self._s, self._y = cone, s, y
        self._barrier = cone.barrier(y)
        self._shadow = self._barrier.shadow
        hessian_root = self._barrier.hessian_root
        self._hessian = Elimination.of(hessian_root)

        product = dot(s, y)
        mu = product / DEGREE
        ds = s - mu * self._shadow
        dy = y - mu * cone.shadow(s)
        off_centre = dot(ds, dy)
        is_central = ~(off_centre > LEAST_OFF_CENTRE * EPS * dot(np.abs(s), np.abs(y)))
        if is_central.any():
            # Any other direction then serves, with what the update that takes y to s alone makes of it.
            other = np.zeros(y.shape)
            other[cone.free_entry] = 1.0
            image = times(hessian_root, hessian_root[cone.free_entry])
            image = mu * (image - self._shadow * self._shadow[cone.free_entry] / DEGREE)
            ds, dy = np.where(is_central, image, ds), np.where(is_central, other, dy)
            off_centre = dot(ds, dy)
        axis = y[[1, 2, 0]] * dy[[2, 0, 1]] - y[[2, 0, 1]] * dy[[1, 2, 0]]
        axis *= np.sqrt(mu / self._hessian.inverse_form(axis))
        self._root = np.stack([s / np.sqrt(product), ds / np.sqrt(off_centre), axis], axis=1)

    @property
    def root(self) -> Array:
        return self._root

    def times(self, dy: Array) -> Array:
        return times(self._root, transposed_times(self._root, dy))

    def correction(self, target: Array | float, ds: Array, dy: Array) -> Array:
        return target * self._shadow + 0.5 * self._barrier.third_derivative(dy, self._hessian.solve(ds))

    def longest_steps(self, ds: Array, dy: Array) -> tuple[float, float]:
        """One length for both, which must stay near the central path together."""
        of_s = _longest_step(self._cone.holds_slacks, self._s, ds, FULL_STEP)
        length = _longest_step(self._cone.holds_multipliers, self._y, dy, of_s)
        return length, length


def _longest_step(holds: Callable[[Array, Array | slice], Array], point: Array, step: Array, most: float) -> float:
    """A cone is convex, so a group that is inside at one length need not be tried at a shorter one."""
    inside, outside = 0.0, most
    groups = np.flatnonzero(~holds(point + outside * step, slice(None)))
    if not len(groups):
        return most
    point, step = point.take(groups, axis=1)[:, None], step.take(groups, axis=1)[:, None]
    for _ in range(MOST_GRIDS):
        lengths = inside + (outside - inside) * GRID
        is_in = holds(point + lengths * step, groups)
        first_out = int(np.append(is_in.all(axis=1), False).argmin())
        if first_out > 0:
            inside = lengths[first_out - 1, 0]
        if first_out < len(GRID):
            outside, kept = lengths[first_out, 0], np.flatnonzero(~is_in[first_out])
            groups, point, step = groups[kept], point.take(kept, axis=2), step.take(kept, axis=2)
        if outside - inside <= RESOLUTION * outside:
            break
    return inside


def bisect(is_above: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where a test turns true, between these ends."""
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        above = is_above(middle)
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return (low + high) / 2
