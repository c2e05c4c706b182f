"""What barrier steps and splitting steps share: a point and multipliers of an unfolded problem, and their rounds."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array, norm
from cvxpy_rls.cones.scaling import PAIRS, log_determinants
from cvxpy_rls.conic_form import Unfolded
from cvxpy_rls.linalg.kkt.system import System

# Within this error an iterate is worth going on from, by other steps or in a nearby problem.
PROMISING = 1e-3

# The steps make headway when their error falls to this share.
HEADWAY = 0.8


class Iterate(NamedTuple):
    z: Array
    s: Array  # the rows' slacks: -u, at a solution
    y: Array


class Errors(NamedTuple):
    primal: float
    dual: float
    gap: float


class Carried(NamedTuple):
    """What the steps leave for the next solve."""

    kind: type
    iterate: Iterate
    errors: Errors


class UnfoldedSteps(ABC):
    usual_steps: ClassVar[int]
    round_steps: ClassVar[int]
    sharpness: ClassVar[float]  # the share of eps at which the steps aim
    patience: ClassVar[int]  # steps with no headway before they give up

    def __init__(self, form: Unfolded, system: System, step_cost: float) -> None:
        self.form, self.step_cost, self._system, self._transposed = form, step_cost, system, form.matrix.T
        self.steps, self.has_stalled = 0, False

    def begin(self, eps: float, carried: Carried | None) -> None:
        """It raises `LinAlgError` if the first factor fails."""
        self._eps, self._mark, self._marked_at, self.has_stalled = eps, math.inf, self.steps, False
        shape = carried and (len(carried.iterate.y), len(carried.iterate.z))
        self.is_warm = carried is not None and carried.kind is type(self) and shape == self.form.matrix.shape
        self.iterate = self._start(carried if self.is_warm else None)
        self.errors = self._measure(self.iterate)
        self._best = self.carried

    @property
    def carried(self) -> Carried:
        return Carried(type(self), self.iterate, self.errors)

    @abstractmethod
    def _start(self, carried: Carried | None) -> Iterate: ...

    @abstractmethod
    def _advance(self) -> Iterate: ...

    def step(self) -> bool:
        """Whether the round is over. Near the end it goes on to the aim, since users compare points too."""
        aim, before = self.sharpness * self._eps, self.carried
        if not max(self.errors) <= aim or self.steps:
            try:
                self.iterate = self._advance()
                self.errors = self._measure(self.iterate)
            except np.linalg.LinAlgError:  # rounding has taken a matrix out of its cone, or a pivot to zero
                self.errors = Errors(math.inf, math.inf, math.inf)
        self.steps += 1
        error = max(self.errors) if math.isfinite(sum(self.errors)) else math.inf
        if error < max(self._best.errors):
            self._best = self.carried
        if (progress := self._progress()) < HEADWAY * self._mark:
            self._mark, self._marked_at = progress, self.steps
        if error == math.inf or self.steps - self._marked_at >= self.patience:
            # Far from a solution, the last multipliers are the ones that may prove that there is none.
            last = before if error == math.inf else self.carried
            _, self.iterate, self.errors = self._best if max(self._best.errors) <= PROMISING else last
            self.has_stalled = True
        if self.has_stalled or error <= aim:
            return True
        if error <= self._eps:
            return error > HEADWAY * max(before.errors)
        return self.steps % self.round_steps == 0 and error > self._eps / self.sharpness

    def _progress(self) -> float:
        return max(self.errors)

    def _measure(self, iterate: Iterate) -> Errors:
        form, (z, s, y) = self.form, iterate
        curved, yielded = form.quadratic @ z, form.softness * y
        self._dual = curved + form.costs + self._transposed @ y
        self._primal = form.matrix @ z + form.offsets + s - yielded
        form.count_pass()
        objective = (0.5 * curved + form.costs) @ z + 0.5 * yielded @ y + form.constant
        gap = abs(self._primal @ y) + np.abs(self._dual) @ np.abs(z)
        for span in form.spans:
            product = s[span.rows] @ y[span.rows]
            if span.logs is not None:
                side, of_s, of_y = math.isqrt(span.width), *(log_determinants(span.of(v)) for v in (s, y))
                objective -= span.logs @ of_s
                gap += abs(product - span.logs @ (side + of_s + of_y - side * np.log(span.logs)))
            elif span.curve is not None:
                objective += span.curve.at(-span.of(s))[0].sum()
            elif span.dual_set in PAIRS:
                gap += product
            else:
                objective -= product  # a kinked atom's value
        primal, dual = np.abs(self._primal).max(initial=0.0), norm(self._dual) / math.sqrt(len(z))
        return Errors(primal, dual, gap / (abs(objective) + form.floor))
