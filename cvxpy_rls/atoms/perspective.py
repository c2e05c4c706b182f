"""The perspective of log-sum-exp, which is what a sum of exponential cones with one scale comes to."""

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.cone_forms import log_of_sum, positive
from cvxpy_rls.atoms.rule import Rule, Smoothing
from cvxpy_rls.sets.base import Blocks
from cvxpy_rls.sets.epigraph import Epigraph, Footprint, Tangent, Writer, group_sizes, share, weighed
from cvxpy_rls.sets.function import Function
from cvxpy_rls.sets.groups import HUGE, TINY, dot
from cvxpy_rls.sets.monotonicity import (
    RISING,
    Monotonicity,
)

# Smaller shares would make subnormal numbers, which are slow.
LEAST_LOG = -200.0


class PerspectiveLogSumExp(Rule):
    """y log Σ exp(x_i / y) for u = (x, y). At y = 0 it is the largest x_i, with a kink, and so it stays below zero.

    It rises with y, by at most the logarithm of the number of terms. The minorant takes it at y + m, less that much.
    Here m is the root of mu: cut tenfold in each round, it would bring back the kink before y had left zero.
    """

    @property
    def smoothing(self) -> Smoothing:
        return Smoothing.EXTENDED

    def natural_mu(self, size: Array) -> Array:
        return np.square(size)

    def exact(self, u: Array) -> tuple[Array, Array]:
        y = u[..., -1:, :]
        value, shares, entropy, _ = _at(u[..., :-1, :], np.maximum(y, TINY))
        return value[..., 0, :], np.concatenate([shares, entropy * (y >= 0)], axis=-2)

    def smoothed(self, u: Array, centre: Array | float, mu: Array | float) -> tuple[Array, Array]:
        scale, slope, _ = _ramp(u[..., -1:, :], np.sqrt(mu))
        value, shares, entropy, _ = _at(u[..., :-1, :], scale)
        return value[..., 0, :] - np.sqrt(mu) * np.log(u.shape[-2] - 1), np.concatenate(
            [shares, entropy * slope], axis=-2
        )

    def curvature(self, u: Array, centre: Array | float, mu: Array | float) -> Blocks:
        """With p the shares, q = p (log p + entropy) and v = Σ q² / p, it is [[diag p - pp', -q], [-q', v]] / y."""
        scale, slope, bend = _ramp(u[-1:], np.sqrt(mu))
        _, shares, entropy, logs = _at(u[:-1], scale)
        cross = shares * (logs + entropy)
        spread = np.sqrt(np.maximum(dot(cross, logs + entropy), TINY))
        directions = np.zeros((3, *u.shape))
        directions[0, :-1], directions[1:, :-1], directions[2, -1:] = shares, cross / spread, -spread * slope
        weights = np.array([[-1.0], [-1.0], [1.0]]) / scale
        return Blocks(np.concatenate([shares / scale, entropy * bend]), directions, weights)

    @property
    def monotonicity(self) -> Monotonicity:
        return RISING

    def footprint(self, width: int) -> Footprint:
        return Footprint(extra_rows=2 * width)

    def conic_form(self, writer: Writer, u: Function, width: int, prices: Array | None) -> Epigraph:
        """At a scale that is at least y, which the cones keep nonnegative."""
        groups = u.shape[0] // width
        scale = writer.variables(group_sizes(u[-groups:], 1, constants=True))
        in_scale = writer.at_most_zero(u[-groups:] - scale)
        bare, shares, _ = log_of_sum(writer, u[:-groups], width - 1, scale)
        value, weight = weighed(writer, bare)
        return Epigraph(value, lambda y: np.vstack([shares(y), share(in_scale(y), weight(y))]))

    def tangent(self, reading: Array) -> Tangent:
        """The reading is a slope. The atom is the support function of the shares, with up to their entropy for y."""
        shares = positive(reading[:-1])
        shares /= shares.sum(axis=0)
        slope = np.vstack([shares, reading[-1].clip(0.0, -dot(shares, np.log(shares)))])
        return Tangent(0.0, slope)


def _at(x: Array, y: Array) -> tuple[Array, Array, Array, Array]:
    """The value, each term's share, the shares' entropy, and their logarithms."""
    top = x.max(axis=-2, keepdims=True).clip(-HUGE, HUGE)
    logs = np.maximum((x - top) / y, LEAST_LOG)
    shares = np.exp(logs)
    total = shares.sum(axis=-2, keepdims=True)
    shares /= total
    logs -= np.log(total)
    return top + y * np.log(total), shares, -dot(shares, logs)[..., None, :], logs


def _ramp(y: Array, m: Array | float) -> tuple[Array, Array, Array]:
    """y + m, which below zero levels off along a parabola at m / 2; and its two derivatives."""
    slope = (1.0 + y / m).clip(0.0, 1.0)
    return np.maximum(y, 0.0) + 0.5 * m * (1.0 + np.square(slope)), slope, ((slope > 0) & (y < 0)) / m
