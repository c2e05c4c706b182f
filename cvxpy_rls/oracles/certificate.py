"""The test of a certificate of infeasibility (Farkas's lemma, on tangents).

Multipliers weight tangents of the constraints into an affine function that is at most zero at every feasible point. It
proves that there is none if it is a positive constant: its value exceeds its own rounding, and each entry of its
gradient is within the rounding of that entry's terms.
"""

import numpy as np

from cvxpy_rls.arrays import Array, inverse
from cvxpy_rls.oracles.cancelling import TRIES, cancelling_factors
from cvxpy_rls.oracles.program import Duals, Program
from cvxpy_rls.oracles.tape import Adjoints, Sweep
from cvxpy_rls.oracles.terms import gradient_terms, value_terms
from cvxpy_rls.protocol import ROUNDING, is_constant
from cvxpy_rls.sets.groups import dot

# The value must be this many times its rounding.
SURE_VALUE = 10.0


def certificate_near(
    program: Program, x: Array, sweep: Sweep, duals: Array, lifts: dict[int, Array], scale: Array
) -> Duals | None:
    """A certificate of value 1 that is close to the sweep's multipliers and the duals, if there is one.

    `lifts` has, by node, how far the atoms' tangents lie above the values that the sweep used.
    """
    combination = _Combination(program, sweep, duals, lifts)
    for _ in range(TRIES):
        if not combination.value > SURE_VALUE * ROUNDING * combination.value_terms(x):
            return None
        combination = combination.times(np.full(combination.count, 1 / combination.value))
        terms = combination.gradient_terms(is_curved_only=False)
        if is_constant(combination.gradient, terms, combination.gradient_terms(is_curved_only=True), x, scale):
            return Duals(combination.duals, combination.sweep.gradients)
        combination = combination.sharpened(terms)
    return None


class _Combination:
    """Its members are f_1 to f_m, and then the groups of each constraint's node."""

    def __init__(self, program: Program, sweep: Sweep, duals: Array, lifts: dict[int, Array]) -> None:
        self._program, self._tape, self._lifts = program, program.tape, lifts
        self.sweep, self.duals = sweep, duals
        self._ends = np.cumsum([len(duals), *(node.groups for node in program.cones.values())])
        self.count = int(self._ends[-1])
        adjoints = self._adjoints(np.ones(self.count))
        self.gradient = adjoints.get(0, np.zeros(self._tape.variables))
        self.value = duals @ sweep.outputs[1:-1]
        self.value += sum(dot(sweep.gradients[index], sweep.arguments[index]).sum() for index in program.cones)
        self.value += sum(adjoints[index + 1] @ lift for index, lift in lifts.items() if index + 1 in adjoints)

    def _split(self, by_member: Array) -> tuple[Array, dict[int, Array]]:
        functions, *nodes = np.split(by_member, self._ends[:-1])
        return functions, dict(zip(self._program.cones, nodes, strict=True))

    def _adjoints(self, factors: Array) -> Adjoints:
        """Of the combination with each member times its factor."""
        functions, nodes = self._split(factors)
        seed = self._tape.seed(np.concatenate([[0.0], functions * self.duals, [0.0]]))
        seed |= {index + 1: each for index, each in nodes.items()}
        return self._tape.reverse(self.sweep.gradients, [seed])[0]

    def _rates(self, direction: Array) -> Array:
        """Each member's slope along the direction."""
        changes: dict[int, Array] = {}
        functions = self._tape.tangent(self.sweep, self._tape.linear(direction), changes)[1:-1]
        nodes = [dot(self.sweep.gradients[index], changes[index]) for index in self._program.cones]
        return np.concatenate([self.duals * functions, *nodes])

    def value_terms(self, x: Array) -> float:
        outputs, nodes = value_terms(self._tape, x, self.sweep)
        return float(self.duals @ outputs[1:-1] + sum(nodes[index].sum() for index in self._program.cones))

    def gradient_terms(self, is_curved_only: bool) -> Array:
        """The curved terms are all but those of affine rows."""
        weights = np.concatenate([[0.0], self.duals, [1.0]])
        gradients = dict(self.sweep.gradients)
        for index, node in self._program.cones.items():
            if is_curved_only and node.width == 1 and not node.layer.nonlinear:
                gradients[index] = 0 * gradients[index]
        return gradient_terms(self._tape, weights, gradients)

    def times(self, factors: Array) -> "_Combination":
        functions, nodes = self._split(factors)
        gradients = self.sweep.gradients | {index: self.sweep.gradients[index] * each for index, each in nodes.items()}
        return _Combination(self._program, self.sweep._replace(gradients=gradients), self.duals * functions, self._lifts)

    def sharpened(self, terms: Array) -> "_Combination":
        """A member keeps its sign and its place in its cone, so the result is a combination too."""
        weights = inverse(terms)

        def forward(changes: Array) -> Array:
            return weights * self._adjoints(changes).get(0, 0.0)

        def adjoint(sums: Array) -> Array:
            return self._rates(weights * sums)

        return self.times(cancelling_factors(forward, adjoint, weights * self.gradient, self.count))
