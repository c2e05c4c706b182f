"""The test of a certificate of infeasibility (Farkas's lemma, on tangents).

Multipliers weight tangents of the constraints into an affine function that is at most zero at every feasible point. It
proves that there is none if it is a positive constant: its value exceeds its own rounding, and each entry of its
gradient is within the rounding of that entry's terms.
"""

import numpy as np

from cvxpy_rls.arrays import Array, inverse
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.oracles.program import Program
from cvxpy_rls.oracles.proofs.cancelling import TRIES, cancelling_changes, changed
from cvxpy_rls.oracles.proofs.tangents import Tangents, is_affine
from cvxpy_rls.oracles.tape import Role, Sweep
from cvxpy_rls.oracles.terms import gradient_terms, value_terms
from cvxpy_rls.protocol import SURE, UNSEEN_TERMS, Duals, is_constant
from cvxpy_rls.sets.groups import dot


def certificate_near(combination: "Combination", x: Array, scale: Array, normals: dict[int, Array]) -> Duals | None:
    """A certificate of value 1 that is close to the combination, if there is one.

    By node, a normal points out of the face of its set that each slope lies on.
    """
    tape, sweep = combination.program.tape, combination.sweep
    sizes = combination.tangents.join(*value_terms(tape, np.abs(x) + scale, sweep, is_weighted=True))
    for tries_left in reversed(range(TRIES + 1)):
        value = combination.value
        if not value > SURE * (combination.weights @ sizes):
            return None
        terms, curved_terms = combination.gradient_terms()
        if is_constant(combination.gradient / value, terms / value, curved_terms / value, x, scale):
            return combination.multipliers(1 / value)
        if tries_left:
            combination = combination.sharpened(terms, normals)
    return None


class Combination:
    """The constraints' tangents, each times its weight. A node's multipliers are the sweep's gradients times theirs."""

    def __init__(self, program: Program, sweep: Sweep, weights: Array, lifts: dict[int, Array]) -> None:
        """`lifts` has, by node, how far the atoms' tangents lie above the values that the sweep used."""
        self.program, self.sweep, self.weights, self._lifts = program, sweep, weights, lifts
        self.tangents = Tangents(program, sweep)
        self._adjoints = adjoints = self.tangents.adjoints(weights)
        self.gradient = adjoints[0]
        nodes = {index: dot(sweep.gradients[index], sweep.arguments[index]) for index in program.cones}
        self.value = weights @ self.tangents.join(sweep.outputs, nodes)
        self.value += sum(adjoints[index + 1] @ lift for index, lift in lifts.items() if index + 1 in adjoints)

    @classmethod
    def of(cls, program: Program, sweep: Sweep, duals: Array, lifts: dict[int, Array]) -> "Combination":
        groups = sum(node.groups for node in program.cones.values())
        return cls(program, sweep, np.append(duals, np.ones(groups)), lifts)

    def multipliers(self, factor: float) -> Duals:
        outputs, nodes = self.tangents.split(factor * self.weights)
        gradients = self.sweep.gradients
        return Duals(outputs[1:-1], gradients | {index: gradients[index] * each for index, each in nodes.items()})

    def gradient_terms(self) -> tuple[Array, Array]:
        """Of all the constraints, and of all but the affine rows."""
        tape, (functions, gradients) = self.program.tape, self.multipliers(1.0)
        weights = np.concatenate([[0.0], functions, [1.0]])
        unseen = {index: UNSEEN_TERMS * gradients[index] for index, node in tape.nodes.items() if node.rule.data_work}
        no_rows = {index: 0 * gradients[index] for index, node in self.program.cones.items() if is_affine(node)}
        return gradient_terms(tape, weights, gradients | unseen), gradient_terms(tape, weights, gradients | no_rows)

    def sharpened(self, terms: Array, normals: dict[int, Array]) -> "Combination":
        """The weights change, and so do the slopes of kinked atoms and the cones' multipliers, along their faces.

        The smoothing divides an argument by mu to find such a slope, and so magnifies the argument's rounding.
        """
        tape, sweep, weights, units = self.program.tape, self.sweep, self.weights, inverse(terms)
        sets = {
            index: node.rule.dual_set
            for index, node in tape.nodes.items()
            if isinstance(node.rule, Support) and index + 1 in self._adjoints
            if node.role is Role.ATOM or node.width > 1
        }
        faces = {}
        for index, dual_set in sets.items():
            y = sweep.gradients[index]
            faces[index] = dual_set.jacobian(y + normals[index]).scaled(np.sqrt(dot(y, y)))
        ends = np.cumsum([len(weights), *(tape.nodes[index].layer.size for index in faces)])

        def split(changes: Array) -> tuple[Array, dict[int, Array]]:
            of_weights, *parts = np.split(changes, ends[:-1])
            tilts = zip(faces, parts, strict=True)
            return of_weights, {index: faces[index].times(tape.nodes[index].grouped(part)) for index, part in tilts}

        def forward(changes: Array) -> Array:
            of_weights, tilts = split(changes)
            layers = {index: self._adjoints[index + 1] * tilt for index, tilt in tilts.items()}
            return units * self.tangents.adjoints(weights * of_weights, layers)[0]

        def adjoint(sums: Array) -> Array:
            moves: dict[int, Array] = {}
            rates = self.tangents.rates(tape.linear(units * sums), moves)
            tilts = [face.times(self._adjoints[index + 1] * moves[index]) for index, face in faces.items()]
            return np.concatenate([weights * rates, *tilts], axis=None)

        of_weights, tilts = split(cancelling_changes(forward, adjoint, units * self.gradient, ends[-1]))
        gradients, lifts = dict(sweep.gradients), dict(self._lifts)
        for index, tilt in tilts.items():
            gradients[index] = sets[index].project(sweep.gradients[index] + tilt)
            if tape.nodes[index].role is Role.ATOM:
                rise = dot(gradients[index] - sweep.gradients[index], sweep.arguments[index])
                lifts[index] = lifts.get(index, 0.0) + rise
        return Combination(self.program, sweep._replace(gradients=gradients), changed(weights, of_weights), lifts)
