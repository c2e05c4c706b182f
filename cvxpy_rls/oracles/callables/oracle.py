"""The user's callables as the level-set method sees them. See `protocol.Smoothed` for what each method promises.

The region is enforced by the method of multipliers, so the method's x may be slightly outside it. The callables are
never called there: their tangents at the nearest point of the region stand in, and by convexity those are minorants.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array, norm, random_numbers
from cvxpy_rls.oracles.callables.functions import Callables
from cvxpy_rls.oracles.callables.gradient_changes import KnownTerm, Secants
from cvxpy_rls.oracles.scales.unit_length import FURTHER_PROBES
from cvxpy_rls.protocol import UNSEEN_TERMS, Check, Duals, Factor, Minorant, Scales, Term, gentlest, is_constant

# The region's first penalty, where the objective's gradient and the variables are of unit size.
FIRST_PENALTY = 30.0

# It grows tenfold after a round that has cut the distance to the region by less than this factor.
GOOD_FALL = 0.25

# The slopes are also read at this share of the unit of length from the start.
PROBE = 0.01

# A line search of this many trials has met a kink if a tenth of a slope's rise lies within this share of its span.
KINK_TRIALS = 8
KINK_WIDTH = 1e-3

# A smaller jump, as a share of the function's natural slope, may be rounding.
KINK_SIZE = 1e-7


class KinkFound(Exception):
    """The functions are not smooth, which quasi-Newton steps need them to be. `x` is where the search began."""

    def __init__(self, x: Array) -> None:
        self.x = x


class Sample(NamedTuple):
    """The callables' answers at a point of the region."""

    x: Array
    values: Array
    jacobian: Array


class CalledPoint(NamedTuple):
    x: Array
    values: Array
    sample: Sample
    tangents: Array  # the sample's, at x
    normal: Array  # the region's multipliers
    contact: Array  # the point of the region to which they are normal


class SmoothedCallables:
    work = costs.FUNCTION_CALL
    data_bytes = 0.0
    conic = None  # there are no rows to write out
    pins = None  # a call costs the same however few variables have moved

    def __init__(self, functions: Callables) -> None:
        self._functions, self._region = functions, functions.region
        self._latest = Sample(functions.start, *functions.at_start)
        self.constant_objective = False
        self._weights, self._shifts = np.ones(len(functions.factors)), np.zeros(len(functions.factors))
        self._begin(self._latest, max(norm(functions.start) / math.sqrt(len(functions.start)), 1.0))
        self.sizes = np.minimum(self.scales.slopes[1:], 1.0)  # what violations are relative to

    def _begin(self, sample: Sample, length: float) -> None:
        size = len(sample.x)
        # A start near the solution has small gradients, which say nothing of the functions' natural slopes.
        downhill = -sample.jacobian[0] if sample.jacobian[0].any() else np.ones(size)
        nearby = self._region.project(sample.x[None] + PROBE * length / norm(downhill) * downhill)[0]
        jacobians = np.array([sample.jacobian, self._functions.evaluate(nearby)[1]])
        slopes = np.linalg.norm(jacobians, axis=2).max(axis=0) * length
        direction = length * random_numbers().standard_normal(size)
        for multiple in FURTHER_PROBES:
            if slopes.all():
                break
            further = self._region.project(sample.x[None] + multiple * direction)[0]
            slopes += self._functions.gradient_norms(further, slopes == 0) * length
        slopes = np.where(slopes > 0, slopes, np.where(sample.values != 0, np.abs(sample.values), 1.0))
        # An entry of the gradient that is the same at both points is taken for a cost, which has no floor in the open.
        is_cost = (jacobians[0, 0] == jacobians[1, 0]) & np.isinf(
            np.where(downhill > 0, self._region.upper, self._region.lower)
        )
        costs = np.abs(jacobians[0, 0, is_cost]) * length
        self.scales = Scales(np.full(size, length), slopes, gentlest=gentlest(costs, slopes[0]))
        self._secants = Secants(slopes[0] / length**2)
        self._centre, self._penalty, self._distance = np.zeros(size), FIRST_PENALTY * slopes[0] / length**2, math.inf

    @property
    def passes(self) -> int:
        return self._functions.passes

    def _sample(self, x: Array) -> Sample:
        x = self._region.project(x[None])[0]
        if not np.array_equal(x, self._latest.x):
            self._latest = Sample(x, *self._functions.evaluate(x))
        return self._latest

    def _point(self, x: Array, sample: Sample) -> CalledPoint:
        shifted = x + self._centre / self._penalty
        contact = self._region.project(shifted[None])[0]
        normal = self._penalty * (shifted - contact)
        tangents = (sample.values + sample.jacobian @ (x - sample.x)) * self._weights + self._shifts
        values, move = tangents.copy(), normal - self._centre
        values[0] += normal @ (x - contact) - move @ move / (2 * self._penalty)
        return CalledPoint(x, np.nan_to_num(values, nan=np.inf, posinf=np.inf), sample, tangents, normal, contact)

    def at(self, x: Array) -> CalledPoint:
        return self._point(x, self._sample(x))

    def jacobian(self, point: CalledPoint) -> Array:
        jacobian = point.sample.jacobian * self._weights[:, None]
        jacobian[0] += point.normal
        return jacobian

    def ray(self, point: CalledPoint, direction: Array) -> Callable[[float], tuple[CalledPoint, Array]]:
        slopes = {0.0: point.sample.jacobian @ direction}
        least_jumps = KINK_SIZE * self.scales.slopes * norm(direction / self.scales.variables)

        def along(length: float) -> tuple[CalledPoint, Array]:
            there = self.at(point.x + length * direction)
            if there.values[0] == np.inf:
                return there, there.values
            slopes[length] = there.sample.jacobian @ direction
            if len(slopes) > KINK_TRIALS and _jumps(slopes, least_jumps):
                raise KinkFound(point.sample.x)
            return there, self.jacobian(there) @ direction

        return along

    def curvature(self, point: CalledPoint, weights: Array) -> tuple[Array, list[Term]]:
        self._secants.learn(point.sample.x, point.sample.jacobian, weights * self._weights)
        diagonal, terms = self._secants.curvature(len(point.x))
        region, penalty = self._region, weights[0] * self._penalty
        shifted = point.x + self._centre / self._penalty
        diagonal += penalty * ((shifted <= region.lower) | (shifted >= region.upper))
        for piece in region.pieces:
            blocks = piece.shape.jacobian(piece.local(shifted[None]))
            diagonal[piece.variables] += penalty * (1 - blocks.diagonal[:, 0])
            if blocks.directions is not None and blocks.weights is not None and blocks.weights.any():
                rows = np.zeros((len(blocks.weights), len(point.x)))
                rows[:, piece.variables] = blocks.directions[..., 0]
                terms.append(KnownTerm(Factor(rows, -penalty * blocks.weights[:, 0]), complete=True))
        return diagonal, terms

    def minorant(self, point: CalledPoint, duals: Array) -> Minorant:
        constraints = float(duals @ point.tangents[1:] + point.normal @ (point.x - point.contact))
        gradient = duals @ point.sample.jacobian[1:] + point.normal
        priced_violation = float(duals @ np.maximum(point.sample.values[1:], 0.0))
        return Minorant(point.tangents[0] + constraints, constraints, gradient, priced_violation)

    def _check(self, sample: Sample) -> Check:
        margin = float((sample.values[1:] / self.sizes).max(initial=-np.inf))
        return Check(sample.x, float(sample.values[0]), max(margin, 0.0), sample.values[1:].max(initial=0.0), margin)

    def check(self, point: CalledPoint) -> Check:
        return self._check(point.sample)

    def sample(self) -> None:
        """A call does not show its rows."""

    def clip(self, x: Array) -> Array:
        return self._region.project(x[None])[0]

    def settle(self, x: Array) -> Check:
        return self._check(self._sample(x))

    def recentre(self, point: CalledPoint, duals: Array, eps: float, allowance: float) -> CalledPoint:
        if not (point.normal.any() or self._centre.any()):
            return point
        distance = norm(point.x - point.contact)
        if distance > GOOD_FALL * self._distance and distance * norm(point.normal) > 0.1 * allowance:
            self._penalty *= 10
        self._centre, self._distance = point.normal, distance
        return self._point(point.x, point.sample)

    def recedes(self, x: Array, direction: Array) -> bool:
        """No number of calls can show that a function falls for ever."""
        return False

    def written_residual(self, check: Check, multipliers: Duals) -> float:
        """Callables are solved as they were written."""
        return 0.0

    def certificate(self, point: CalledPoint, duals: Array) -> Duals | None:
        """The terms inside a callable cannot be seen, and count as curved."""
        _, value, gradient, *_ = self.minorant(point, duals)
        terms = self._terms(point, np.append(0.0, duals)) / value
        is_proof = self._shifts.any() or is_constant(
            gradient / value, UNSEEN_TERMS * terms, terms, point.x, self.scales.variables
        )
        return Duals(duals / value, {}) if is_proof else None

    def terms(self, point: CalledPoint, duals: Array) -> Array:
        return self._terms(point, np.append(1.0, duals))

    def _terms(self, point: CalledPoint, weights: Array) -> Array:
        return weights @ np.abs(point.sample.jacobian) + np.abs(point.normal)

    def multipliers(self, point: CalledPoint, duals: Array) -> Duals:
        return Duals(duals, {})

    def rescaled(self, x: Array, scale: Array | None) -> "SmoothedCallables":
        other, sample = copy.copy(self), self._sample(x)
        other._begin(sample, norm(x if scale is None else scale) / math.sqrt(len(x)) or 1.0)
        scales = other.scales._replace(slopes=np.maximum(other.scales.slopes, self.scales.slopes))
        other.scales = scales.after(self.scales, sample.values[0] - self._functions.at_start[0][0])
        return other

    def feasibility(self, margin: float) -> "SmoothedCallables":
        other = copy.copy(self)
        other._begin(Sample(self._functions.start, *self._functions.at_start), float(self.scales.variables[0]))
        other.constant_objective = True
        other._weights, other._shifts = (
            np.append(0.0, self._weights[1:]),
            np.append(0.0, margin * self.scales.slopes[1:]),
        )
        return other


def _jumps(slopes: dict[float, Array], least: Array) -> bool:
    """Whether some function's slope, given by step length, rises all at once."""
    lengths = np.array(sorted(slopes))
    table = np.array([slopes[length] for length in lengths])
    rises = np.diff(table, axis=0)[np.diff(lengths) <= KINK_WIDTH * lengths[-1]]
    return bool((rises > np.maximum(least, 0.1 * np.ptp(table, axis=0))).any())
