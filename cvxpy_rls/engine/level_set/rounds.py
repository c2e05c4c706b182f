"""When a round has stepped enough, and the bound on f* that it then gives."""

import math

import numpy as np

from cvxpy_rls.arrays import Array, norm
from cvxpy_rls.engine.claims import termination
from cvxpy_rls.engine.claims.termination import Answer, Bound
from cvxpy_rls.engine.level_set.balance import Balance, is_informative
from cvxpy_rls.engine.level_set.descent import Descent, ProxLinearStep
from cvxpy_rls.engine.level_set.levels import is_beaten
from cvxpy_rls.protocol import EXCLUDED_RADIUS, excluded_radius

# A round ends at this stationarity at first; after that at a share of the last, or at the error if that is smaller.
FIRST_TOLERANCE = 0.1
WARM_TOLERANCE = 1e-3
TOLERANCE_SHARE = 0.7

# A round also goes on while its bound's uncertainty is above this share of the last round's gap or violation.
UNCERTAINTY_SHARE = 0.3

# Steps before a round ends regardless, and steps that it may spend on a certificate or on single entries.
LONGEST_ROUND = 200
PROOF_STEPS = 40

# The step that the metric predicts is trusted, up to this factor, to tell how far the Lagrangian can still fall.
DISTRUST = 1e5


class Rounds:
    def __init__(self, eps: float, is_warm: bool, seeks_feasibility: bool) -> None:
        self._eps, self._seeks_feasibility = eps, seeks_feasibility
        self.steps = 0  # of this round
        self.tolerance = WARM_TOLERANCE if is_warm else FIRST_TOLERANCE
        self._usual_tolerance = self.tolerance  # of a round that is not expected to be the last
        self._allowed_uncertainty, self._polished = math.inf, False
        self._wanted_share, self._wanted_stationarity = 1.0, math.inf

    @property
    def is_overlong(self) -> bool:
        return self.steps > LONGEST_ROUND

    def is_settled(
        self, descent: Descent, model: ProxLinearStep, level: float, balance: Balance, exact_metric: bool
    ) -> bool:
        if self.steps <= 1:
            return False
        scales, eps, weights = descent.scales, self._eps, model.weights * balance.factors
        if self._seeks_feasibility and self.steps <= PROOF_STEPS:
            # A certificate is easiest to sharpen now, before sharper smoothing has made the gradient noisy.
            radius = excluded_radius(weights @ descent.point.values, model.gradient, descent.point.x, scales.variables)
            if 1 < radius < 10 * EXCLUDED_RADIUS / self._wanted_share:
                return False
        if not is_informative(model.weights):
            flat = norm(model.gradient * scales.variables) <= self.tolerance * (weights @ scales.slopes)
            return flat or is_beaten(level, descent.point)
        bound, size = self.bound(descent, model, 0.0, 0.0), termination.objective_size(descent.point.values[0], scales)
        uncertainty = (bound.uncertainty + model.imbalance / model.weights[0]) / size
        if len(weights) > 1 and is_beaten(level, descent.point):
            self._relax((level - descent.point.values[0]) / size)
        if bound.stationarity > self.tolerance or uncertainty > max(self._allowed_uncertainty, UNCERTAINTY_SHARE * eps):
            return False
        if bound.stationarity > self._wanted_stationarity and self.steps <= PROOF_STEPS:
            return False
        if exact_metric and not self._polished and max(bound.stationarity, uncertainty) <= eps:
            # Users compare points too. On a nearly flat objective, one more Newton step buys the missing digits.
            reach = max(norm(descent.point.x / scales.variables), 1.0)
            self._polished = norm(model.direction / scales.variables) > eps * reach
            return not self._polished
        return True

    def _relax(self, fall: float) -> None:
        """The level is about to fall at least this far, so this round is not the last that it was taken for."""
        self._allowed_uncertainty = max(self._allowed_uncertainty, UNCERTAINTY_SHARE * fall)
        if self._allowed_uncertainty >= self._eps:
            self.tolerance = self._usual_tolerance

    def bound(self, descent: Descent, model: ProxLinearStep, value: float, priced_violation: float) -> Bound:
        """Given the Lagrangian's value, with how far its gradient could still lower it."""
        residual = model.gradient / model.weights[0]
        uncertainty = uncertainty_of(residual, model.direction, descent.point.x)
        return Bound(value, uncertainty, priced_violation, descent.stationarity(residual))

    def begin_next(self, answer: Answer, bound: Bound, wanted_share: float) -> None:
        """The next round works only as hard as this one's answer is good, or as the judge wants for a claim."""
        self._wanted_share = wanted_share
        self._wanted_stationarity = 0.3 * wanted_share * bound.stationarity if wanted_share < 1 else math.inf
        eps, distance = self._eps, abs(answer.check.objective - bound.value) / answer.size
        self._allowed_uncertainty = UNCERTAINTY_SHARE * max(answer.check.violation, distance)
        wanted = min(TOLERANCE_SHARE * self.tolerance, answer.error)
        self._usual_tolerance = max(wanted, 0.3 * eps)
        self.tolerance = min(self._usual_tolerance, eps if self._allowed_uncertainty < eps else math.inf)
        self.steps = 0


def uncertainty_of(residual: Array, direction: Array, x: Array) -> float:
    """How far a Lagrangian with this gradient can still fall, given the step that the metric would take from x."""
    predicted = abs(residual @ direction)
    return float(max(min(np.abs(residual) @ np.abs(x), DISTRUST * predicted), predicted))
