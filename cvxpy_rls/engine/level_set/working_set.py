"""The variables that a round steps on. The others rest on their kinks, and are looked at before the round may end."""

import math

import numpy as np

from cvxpy_rls.arrays import Array, norm
from cvxpy_rls.engine.level_set.descent import Descent, ProxLinearStep
from cvxpy_rls.engine.simplex_qp import SimplexQP
from cvxpy_rls.linalg.metric import Metric
from cvxpy_rls.protocol import Pinned, Point, Problem

# With fewer variables or less data than this, a step costs mostly calls, which a working set does not save.
LEAST_VARIABLES = 200
LEAST_BYTES = 2e6

# A working set has at most this share of the variables, and its copy of their data at most these bytes.
MOST_SHARE = 0.5
MOST_BYTES = 32e6

# The variables that pull hardest at their kinks are let go: at least this many.
LEAST_RELEASED = 100

# A large set grows more slowly, since its factor's cost is cubic in any overshoot. Basis pursuit gains a quarter.
DOUBLING_UP_TO = 250
LATE_GROWTH = 0.25

# While others still pull, those that were let go first bring their own pull down to this share.
PROGRESS = 0.1

# A round may end when the pull on the variables that are held is below this share of its tolerance.
HELD_SHARE = 0.1

# A pull below this share of the objective's slope is rounding.
LEAST_PULL = 1e-15


class WorkingSet:
    def __init__(self, problem: Problem, metric: Metric, qp: SimplexQP) -> None:
        self._problem, self._metric, self._qp = problem, metric, qp
        size, data = len(problem.scales.variables), problem.data_bytes
        self._most = size * min(MOST_SHARE, MOST_BYTES / data) if size >= LEAST_VARIABLES and data >= LEAST_BYTES else 0
        self._pins = problem.pins if self._most else None
        self._aim = math.inf  # for the gradient, before the other variables are looked at again

    def begin_round(self, whole: Descent) -> None:
        self._descent, self._x, self._is_new = whole, whole.point.x, self._pins is not None

    @property
    def x(self) -> Array:
        if (is_free := self._descent.is_free) is None:
            return self._descent.point.x
        x = self._x.copy()
        x[is_free] = self._descent.point.x
        return x

    @property
    def whole(self) -> Descent:
        """The descent on all the variables. It costs a pass if the last step was on some."""
        if self._descent.is_free is not None:
            self._descent = Descent(
                self._problem, self._metric, self._qp, self._problem.at(self.x), self._descent.weights
            )
        return self._descent

    def descent(self, factors: Array) -> Descent:
        """For the next step."""
        if self._is_new:
            self._is_new, weights = False, self._descent.weights
            if not weights[1:].any():  # no step has priced the constraints yet
                weights = np.append(1.0, self._descent.point.values[1:] > 0)
                weights /= weights.sum()
            self._narrow(self._pinned(weights * factors, may_move=True), weights)
        return self._descent

    def is_due(self, model: ProxLinearStep) -> bool:
        """While more variables pull than were let go, those must first have done most of what they can."""
        return self._descent.is_free is None or norm(model.gradient * self._descent.scales.variables) <= self._aim

    def check(self, model: ProxLinearStep, factors: Array, tolerance: float) -> ProxLinearStep | None:
        """The model on all the variables; or None if some pull at their kinks too hard, and have been let go."""
        if (is_free := self._descent.is_free) is None:
            return model
        pinned = self._pinned(model.weights * factors, may_move=False)
        is_held = pinned.is_held & ~is_free
        if self.whole.stationarity(pinned.residual * is_held) > HELD_SHARE * tolerance * model.weights[0]:
            self._narrow(pinned._replace(is_held=is_held), model.weights)
            return None
        self._descent = Descent(self._problem, self._metric, self._qp, pinned.point, model.weights)
        direction = np.zeros(len(is_free))
        direction[is_free] = model.direction
        gradient = (model.weights * factors) @ self._descent.jacobian
        return ProxLinearStep(model.weights, gradient, direction, model.softness, model.imbalance)

    def _pinned(self, weights: Array, may_move: bool) -> Pinned[Point]:
        assert self._pins is not None
        return self._pins.pinned(self.whole.point, weights, weights @ self.whole.jacobian, may_move)

    def _narrow(self, pinned: Pinned[Point], weights: Array) -> None:
        is_free = ~pinned.is_held
        pulls = np.abs(pinned.residual) * self._problem.scales.variables * pinned.is_held
        pulling = np.flatnonzero(pulls > LEAST_PULL * weights[0] * self._problem.scales.slopes[0])
        free = int(is_free.sum())
        count = max(min(free, DOUBLING_UP_TO), int(LATE_GROWTH * free), LEAST_RELEASED)
        released = pulling[np.argsort(-pulls[pulling])[:count]]
        is_free[released], self._aim = True, PROGRESS * norm(pulls[released]) if len(pulling) > count else math.inf
        self._x, is_part = pinned.point.x, 0 < is_free.sum() <= self._most
        surface, point = pinned.part(is_free) if is_part else (self._problem, pinned.point)
        self._descent = Descent(surface, self._metric, self._qp, point, weights, is_free if is_part else None)
