"""The Newton system of one step, with its regularisation and refinement.

    P dz + A'dy              = -dual
    A dz + ds - softness dy  = -primal
    ds + W dy                = complementarity

What is factored has δ more on the diagonal of P and of W. That is the system of the proximal method of multipliers, so
its solution is a sound step even where the rows are dependent. δ is kept as small as rounding allows.
"""

import math
from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.conic_form import ConicForm, Iterate
from cvxpy_rls.engine.interior_point.product_cone import ProductScaling
from cvxpy_rls.engine.interior_point.refinement import refine
from cvxpy_rls.linalg.kkt.system import System

FIRST_REGULARISATION = 1e-8
LEAST_REGULARISATION = 1e-24
MOST_REGULARISATION = 1e-6

# A δ that has failed is not tried again at once: the floor above it falls by this factor at each step.
FORGETTING = 2.0

# With an orthogonal factor, δ has only dependent rows to guard against.
SHARP_REGULARISATION = 1e-20

# As shares of the equations' tolerances. δ falls once it makes a step miss them by the first. A step that misses them
# by the second is refined, and if rounding leaves the third after that, the factor is made again.
NOTICEABLE = 1e-3
ROUGH = 0.1
SPOILT = 10.0

# Past the first of these numbers of corrections, rounding is worth a better factor at the next step.
SLOW_REFINEMENT = 3
MOST_REFINEMENTS = 10


class Spoilt(np.linalg.LinAlgError):
    """Rounding has spoilt the factor."""


class Sides(NamedTuple):
    """One vector for the variables' equations, and one for the rows'."""

    dual: Array
    primal: Array

    def times(self, factor: float) -> "Sides":
        return Sides(factor * self.dual, factor * self.primal)


class _Causes(NamedTuple):
    """Of a solve's miss, each by its largest entry."""

    delta: float
    rounding: float


class NewtonSystem:
    def __init__(self, form: ConicForm, system: System) -> None:
        self._form, self._system = form, system
        self._delta = self._next_delta = FIRST_REGULARISATION
        self._least_delta = LEAST_REGULARISATION  # above any that has just failed
        self.is_sharp = False  # whether the factors are the slow and accurate kind
        self.is_rough = False  # whether the last step needed refining for its rounding

    def factor(self, scaling: ProductScaling, tolerances: tuple[float, float] = (1.0, 1.0)) -> None:
        """The tolerances are those of the dual equations and of the primal ones."""
        self._delta, self._tolerances = self._next_delta, tolerances
        self._least_delta = max(self._least_delta / FORGETTING, LEAST_REGULARISATION)
        weights = self._form.softness + scaling.diagonal + self._delta
        self._solve = self._system.factor(self._delta, weights, scaling.parts)

    def mend(self) -> bool:
        """After a zero pivot or a spoilt factor: whether another factor may do better."""
        if self._sharpen():
            return True
        self._next_delta = min(100 * self._delta, MOST_REGULARISATION)
        self._least_delta = min(10 * self._delta, MOST_REGULARISATION)
        return self._delta < MOST_REGULARISATION

    def _sharpen(self) -> bool:
        if not self._system.sharpen():
            return False
        self._next_delta, self.is_sharp = SHARP_REGULARISATION, True
        return True

    def solve(self, residuals: Sides, complementarity: Array) -> Iterate:
        """With δ."""
        dz, dy, scaled = self._solve(-residuals.dual, -residuals.primal - complementarity)
        return Iterate(dz, complementarity - scaled, dy)

    def proximal_terms(self, z: Array, y: Array) -> Sides:
        """What δ adds to the left of the equations."""
        system = self._system
        return Sides(self._delta * z * system.regularised_variables, -self._delta * y * system.regularised_rows)

    def refined(self, step: Iterate, residuals: Sides) -> Iterate:
        """Towards the solution with no δ."""
        return self._refined(step, self._scaled(residuals) + self._effect(step), [])[0]

    def checked(self, step: Iterate, residuals: Sides, bias: Sides) -> Iterate:
        """Refined, where δ alone would have made it miss by minus the bias. It moves δ, and may raise `Spoilt`."""
        miss = self._scaled(residuals) + self._effect(step)
        causes = [self._causes(miss, bias)]
        self.is_rough = not causes[0].rounding < max(ROUGH, causes[0].delta)
        step, left = self._refined(step, miss, causes)
        # A first solve's rounding is that of its large right-hand side. Whether δ is right shows in the next one.
        of_delta, of_rounding = causes[min(1, len(causes) - 1)]
        if of_delta > of_rounding:
            if of_delta > NOTICEABLE:
                fall = max(math.sqrt(of_rounding / of_delta), 0.1)
                self._next_delta = max(fall * self._delta, self._least_delta)
        elif not left < SPOILT and self._delta < MOST_REGULARISATION:
            raise Spoilt
        elif len(causes) > SLOW_REFINEMENT and not self.is_sharp and not self._sharpen():
            rise = min(math.sqrt(of_rounding / of_delta) if of_delta else math.inf, 100)
            self._next_delta = min(rise * self._delta, MOST_REGULARISATION)
        return step

    def _causes(self, miss: Array, bias: Sides) -> _Causes:
        of_delta = self._scaled(bias)
        return _Causes(np.abs(of_delta).max(), np.abs(miss + of_delta).max())

    def _refined(self, step: Iterate, miss: Array, causes: list[_Causes]) -> tuple[Iterate, float]:
        """With what it still misses by. Each correction adds the causes of its own miss to the list."""
        if (size := np.abs(miss).max()) <= ROUGH:
            return step, size
        variables, rows = len(step.z), len(step.s)

        def correct(residual: Array) -> tuple[Array, Array]:
            sides = Sides(residual[:variables] * self._tolerances[0], residual[variables:] * self._tolerances[1])
            change = self.solve(sides, np.zeros(rows))
            effect = self._effect(change)
            causes.append(self._causes(residual + effect, self.proximal_terms(change.z, change.y)))
            return np.concatenate(change), effect

        whole, size = refine(np.concatenate(step), miss, correct, ROUGH, MOST_REFINEMENTS)
        return Iterate(*np.split(whole, [variables, variables + rows])), size

    def _scaled(self, sides: Sides) -> Array:
        return np.concatenate([sides.dual / self._tolerances[0], sides.primal / self._tolerances[1]])

    def _effect(self, step: Iterate) -> Array:
        """What a step adds to the residuals, in their tolerances."""
        form = self._form
        form.count_pass()
        dual = form.quadratic @ step.z + form.transposed @ step.y
        return self._scaled(Sides(dual, form.matrix @ step.z + step.s - form.softness * step.y))
