"""Prox-linear steps in a metric, on the smoothed P(x; r)."""

from functools import cached_property

import numpy as np

from cvxpy_rls.arrays import Array, norm
from cvxpy_rls.engine.claims.termination import stationarity
from cvxpy_rls.engine.level_set.line_search import Trial, search
from cvxpy_rls.engine.simplex_qp import SimplexQP
from cvxpy_rls.linalg.metric import Metric
from cvxpy_rls.protocol import Point, Surface
from cvxpy_rls.records import Record
from cvxpy_rls.sets.simplex import Simplex

# Where the Hessian is flat, the damping lets a step go this many times the point's distance from the origin.
FLAT_REACH = 100.0

# The line search ends at this share of the first slope. With an exact Hessian it is near exact, and finds the kinks.
FLATNESS = {True: 0.05, False: 0.5}

# The line search goes at most this many full steps, which keeps the sum along the ray accurate.
LONGEST = 1e4

# A step can raise P by as much as the max is smoothed, so that is at most this share of P or of the objective's slope.
SOFTEST = 0.3

# A step this much shorter than the point is lost in its rounding.
SHORTEST_STEP = 1e-16

_SIMPLEX = Simplex()


class ProxLinearStep(Record):
    """The solution of the prox-linear subproblem at a point."""

    weights: Array  # λ, on the simplex
    gradient: Array  # of λ · (f_0, s f_1, ..., s f_m)
    direction: Array
    softness: float  # how much the line search smooths the max around λ
    imbalance: float  # how far the max of the functions is above their weighted sum


class Descent:
    """The scaled functions are v = (f_0 - r, s_1 f_1, ..., s_m f_m), with `factors` = (1, s_1, ..., s_m)."""

    def __init__(
        self,
        problem: Surface[Point],
        metric: Metric,
        qp: SimplexQP,
        point: Point,
        weights: Array,
        is_free: Array | None = None,
    ) -> None:
        """`is_free` tells the surface's variables among the problem's, if it has not all of them."""
        self._problem, self._metric, self._qp, self.is_free = problem, metric, qp, is_free
        self.point, self.weights, self.scales = point, weights, problem.scales

    @cached_property
    def jacobian(self) -> Array:
        return self._problem.jacobian(self.point)

    def stationarity(self, residual: Array) -> float:
        return stationarity(residual, self.point.values[0], self.jacobian[0], self.scales)

    def model(self, level: float, factors: Array, tolerance: float) -> ProxLinearStep:
        """Solve min over d of max(v + J d) + d'Hd / 2, through its dual. The tolerance is the round's."""
        scale, jacobian = self.scales.variables, self.jacobian
        gradient = (self.weights * factors) @ jacobian
        values, distance = _values(self.point, level, factors), max(norm(self.point.x / scale), 1.0)
        # Unequal functions need a move even where their weighted gradient vanishes, so they count as a slope too.
        slope = max(norm(gradient * scale), (values.max() - self.weights @ values) / distance)
        damping = max(slope, 1e-12 * self.scales.slopes[0]) / (FLAT_REACH * distance) / np.square(scale)
        self._metric.follow(self._problem, self.is_free)
        may_end = self.stationarity(gradient) < tolerance * self.weights[0]
        self._metric.prepare(self.point, self.weights * factors, damping, may_end)
        if len(factors) == 1:
            return ProxLinearStep(self.weights, gradient, -self._metric.solve(jacobian)[0], 1.0, 0.0)
        # Moves on the simplex sum to zero, so differences of gradients serve, and their small sum stays accurate.
        differences, pivot = jacobian * factors[:, None], int(self.weights.argmax())
        differences -= differences[pivot].copy()
        differences[pivot] = gradient
        solved = self._metric.solve(differences)
        base = solved[pivot].copy()
        differences[pivot] = solved[pivot] = 0.0
        quadratic = differences @ solved.T
        quadratic = 0.5 * (quadratic + quadratic.T)
        weights = self._qp.solve(quadratic, differences @ base - values, self.weights)
        move = weights - self.weights
        self.weights = weights
        imbalance = values.max() - weights @ values
        softness = min(quadratic.max(), SOFTEST * max(abs(values.max()), self.scales.slopes[0]))
        return ProxLinearStep(weights, gradient + move @ differences, -(base + move @ solved), softness, imbalance)

    def move(self, model: ProxLinearStep, level: float, factors: Array) -> float:
        """Search along the model's direction and go there. Returns the step length, or 0 if it got nowhere."""
        self._metric.release()
        ray = self._problem.ray(self.point, model.direction)

        def trial(length: float, point: Point, slopes: Array) -> Trial[Point]:
            values = _values(point, level, factors)
            if len(values) == 1:
                return Trial(length, point.values[0], slopes[0], point)
            # On the exact max, curvature along a constraint's edge would reject good steps near the solution.
            weights = _SIMPLEX.project((model.weights + values / model.softness)[:, None])[:, 0]
            shift = weights - model.weights
            value = weights @ values - 0.5 * model.softness * (shift @ shift)
            return Trial(length, value + level, weights @ (factors * slopes), point)

        slopes = self.jacobian @ model.direction
        start = trial(0.0, self.point, slopes)
        if not start.slope < 0:
            return 0.0
        # A full step brings the active functions level. A longer one may part them again by no more than it gains.
        spread = np.ptp((factors * slopes)[model.weights > 0])
        longest = min(1 - start.slope / spread, LONGEST) if spread > 0 else LONGEST
        found = search(lambda length: trial(length, *ray(length)), start, FLATNESS[self._metric.exact], longest)
        step = found.length * model.direction
        if found.length == 0:
            return 0.0
        before, self.point = self.jacobian, found.point
        self.jacobian = self._problem.jacobian(found.point)
        self._metric.pairs.add(step, (model.weights * factors) @ (self.jacobian - before))
        scale = self.scales.variables
        return found.length if norm(step / scale) > SHORTEST_STEP * norm(self.point.x / scale) else 0.0


def _values(point: Point, level: float, factors: Array) -> Array:
    values = point.values * factors
    values[0] -= level
    return values
