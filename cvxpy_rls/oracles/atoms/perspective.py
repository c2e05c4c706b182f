"""The perspective of log-sum-exp, which is what a sum of exponential cones with one scale comes to."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.oracles.atoms.rule import Rule, Smoothing
from cvxpy_rls.sets.base import Blocks
from cvxpy_rls.sets.groups import HUGE, TINY, dot

# Smaller shares would make subnormal numbers, which are slow.
LEAST_LOG = -200.0


class PerspectiveLogSumExp(Rule):
    """y log Σ exp(x_i / y) for u = (x, y) with y >= 0. At y = 0 it is the largest x_i, and has a kink.

    It rises with y, by at most the logarithm of the number of terms. The minorant takes it at y + mu, less that much.
    """

    @property
    def smoothing(self) -> Smoothing:
        return Smoothing.EXTENDED

    @property
    def finite(self) -> bool:
        return False

    def exact(self, u: Array) -> tuple[Array, Array]:
        y = u[..., -1:, :]
        value, shares, entropy, _ = _at(u[..., :-1, :], np.maximum(y, TINY))
        return np.where(y >= 0, value, np.inf)[..., 0, :], np.concatenate([shares, entropy], axis=-2)

    def smoothed(self, u: Array, centre: Array | float, mu: Array | float) -> tuple[Array, Array]:
        scale, slope, _ = _ramp(u[..., -1:, :], mu)
        value, shares, entropy, _ = _at(u[..., :-1, :], scale)
        return value[..., 0, :] - mu * np.log(u.shape[-2] - 1), np.concatenate([shares, entropy * slope], axis=-2)

    def curvature(self, u: Array, centre: Array | float, mu: Array | float) -> Blocks:
        """With p the shares, q = p (log p + entropy) and v = Σ q² / p, it is [[diag p - pp', -q], [-q', v]] / y."""
        scale, slope, bend = _ramp(u[-1:], mu)
        _, shares, entropy, logs = _at(u[:-1], scale)
        cross = shares * (logs + entropy)
        spread = np.sqrt(np.maximum(dot(cross, logs + entropy), TINY))
        directions = np.zeros((3, *u.shape))
        directions[0, :-1], directions[1:, :-1], directions[2, -1:] = shares, cross / spread, -spread * slope
        weights = np.array([[-1.0], [-1.0], [1.0]]) / scale
        return Blocks(np.concatenate([shares / scale, entropy * bend]), directions, weights)


def _at(x: Array, y: Array) -> tuple[Array, Array, Array, Array]:
    """The value, each term's share, the shares' entropy, and their logarithms."""
    top = x.max(axis=-2, keepdims=True).clip(-HUGE, HUGE)
    logs = np.maximum((x - top) / y, LEAST_LOG)
    shares = np.exp(logs)
    total = shares.sum(axis=-2, keepdims=True)
    shares /= total
    logs -= np.log(total)
    return top + y * np.log(total), shares, -dot(shares, logs)[..., None, :], logs


def _ramp(y: Array, mu: Array | float) -> tuple[Array, Array, Array]:
    """y + mu, continued below -mu / 2 so that it stays positive, convex and rising; and its two derivatives."""
    below, depth = y < -mu / 2, np.maximum(-y, mu / 2)
    slope = np.square(mu / (2 * depth))
    return np.where(below, slope * depth, y + mu), slope, below * 2 * slope / depth
