"""A point with multipliers, and how far it is from optimal.

A kinked atom or a constraint is a support function, h(u) = max over y in Y of y·u. Its slope y belongs to u if and only
if y = Π(y + u / μ), where Π projects onto Y and μ is any positive number. So the optimality conditions are equations:

    ∇f(x) + J' (w y) = 0,    y - Π(y + u(x) / μ) = 0,

where f holds the smooth atoms and w are the groups' weights in the Lagrangian. For cones this is the residual map of
Agrawal, Barratt, Boyd, Busseti and Moursi, as the manual of their diffcp sets it out, without the embedding:
https://bnaras.github.io/diffcp/articles/diffcp.html.
"""

import math

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.derivatives.network import Atoms, ByStage, Linearisation, Network
from cvxpy_rls.derivatives.units import Units, extension


class KktPoint(Linearisation):
    """Its slopes are the projections, with μ = softness × compliance.

    Its gradient is thus also that of the augmented Lagrangian with its multipliers and penalties 1 / μ.
    """

    def __init__(self, network: Network, units: Units, x: Array, centres: ByStage, softness: float = 1.0) -> None:
        """The centres are the multipliers, and may hold the anchors of steep atoms too."""
        self.units = units
        self.centres = centres
        self.mu = {stage: softness * compliance for stage, compliance in units.compliances.items()}
        self.misfits: ByStage = {}  # what each argument must lose for its slope to belong to it
        super().__init__(network, x, self._smoothed)
        self.stationarity = _largest([self.gradient / units.forces])
        self.infeasibility = _largest([misfit / units.arguments[stage] for stage, misfit in self.misfits.items()])
        self.residual = max(self.stationarity, self.infeasibility)

    def _smoothed(self, stage: Atoms, u: Array) -> tuple[Array, Array]:
        if stage.has_multipliers:
            value, slope = stage.rule.smoothed(u, self.centres[stage], self.mu[stage])
            self.misfits[stage] = self.mu[stage] * (slope - self.centres[stage])
            return value, slope
        value, slope = stage.rule.smoothed(self.centres.get(stage, u), 0.0, self.floor(stage))
        if stage not in self.centres:
            return value, slope
        self.misfits[stage] = u - self.centres[stage]
        return value + (slope * self.misfits[stage])[0], slope

    def floor(self, stage: Atoms) -> Array:
        return extension(stage, self.units.arguments[stage])

    def fitting_argument(self, stage: Atoms) -> Array:
        """That to which the stage's slope belongs."""
        if stage.has_multipliers:
            return self.arguments[stage] - self.misfits[stage]
        return self.centres.get(stage, self.arguments[stage])


def _largest(arrays: list[Array]) -> float:
    largest = float(np.max([np.abs(array).max() for array in arrays], initial=0.0))
    return largest if math.isfinite(largest) else math.inf
