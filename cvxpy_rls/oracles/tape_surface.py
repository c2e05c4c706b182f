"""A tape's smoothed functions, with all that a step needs of them. See `protocol.Surface`."""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array, norm
from cvxpy_rls.atoms.smooth import Quadratic
from cvxpy_rls.oracles.audit import Exact
from cvxpy_rls.oracles.curvature.hessian import Hessian, NodeState
from cvxpy_rls.oracles.scales.softening import Softening
from cvxpy_rls.oracles.tape import Adjoints, Affines, Kernel, Node, Sweep, Tape, advance
from cvxpy_rls.protocol import Scales, Term
from cvxpy_rls.records import Record


class SmoothedPoint(Record):
    x: Array
    affines: Affines
    sweep: Sweep
    values: Array
    length: float = 1.0  # of the step that led here
    farthest: float = 0.0  # the largest scaled norm of a point whose affine parts went into these
    is_tangent: bool = False  # whether the nodes' values are those of their tangents, with no smoothing
    partial: Collection[int] = ()  # the nodes whose gradient is right only along that step
    adjoints: Sequence[Adjoints] = ()  # of each output, once the Jacobian is known
    is_swept: bool = False  # whether those came with the values, in one reading of the data
    exact: Exact | None = None  # once it has been asked for


class TapeSurface:
    def __init__(self, tape: Tape, scales: Scales, softenings: dict[int, Softening], hessian: Hessian) -> None:
        self._tape, self.scales, self.softenings, self._hessian = tape, scales, softenings, hessian
        # Row i gives function i from the outputs. The penalties, which are the last output, join the objective.
        self._mixing = np.eye(tape.outputs.size - 1, tape.outputs.size)
        self._mixing[0, -1] = 1.0
        self._seeds = tape.seeds
        self._shifts: dict[int, Array] = {}
        self._function_shifts: Array | float = 0.0

    @property
    def work(self) -> float:
        nodes = self._tape.nodes.values()
        products = sum(2 * matrix.work + costs.NUMPY_CALL for matrix in self._tape.maps)
        atoms = sum(node.rule.data_work + costs.ATOM_ENTRY * node.layer.size + 4 * costs.NUMPY_CALL for node in nodes)
        return costs.NUMPY_CALL + products + atoms

    @property
    def data_bytes(self) -> float:
        forms = [node.rule.matrix for node in self._tape.nodes.values() if isinstance(node.rule, Quadratic)]
        return sum(8 * form.size for form in forms) + sum(matrix.bytes for matrix in set(self._tape.maps))

    def _smoothing(self, index: int) -> tuple[Array | float, Array | float]:
        """The node's centre and mu."""
        state = self.softenings.get(index)
        return (0.0, 0.0) if state is None else (state.centre, state.mu)

    def _kernel(self, index: int, node: Node, u: Array) -> tuple[Array, Array]:
        return node.rule.smoothed(self._shifted(index, u), *self._smoothing(index))

    def _shifted(self, index: int, u: Array) -> Array:
        return u + self._shifts[index] if index in self._shifts else u

    def _point(self, x: Array, affines: Affines, kernel: Kernel | None = None) -> SmoothedPoint:
        sweep = self._tape.forward(affines, kernel or self._kernel)
        return SmoothedPoint(x, affines, sweep, self._mixing @ sweep.outputs + self._function_shifts)

    def jacobian(self, point: SmoothedPoint) -> Array:
        for index in point.partial:
            point.sweep.gradients[index] = self._kernel(index, self._tape.nodes[index], point.sweep.arguments[index])[1]
        if not point.is_swept:
            point.adjoints = self._tape.reverse(point.sweep.gradients, self._seeds)
        jacobian = np.zeros((len(self._mixing), len(point.x)))
        for row, adjoints in enumerate(point.adjoints):
            if 0 in adjoints:
                jacobian[row % len(jacobian)] += adjoints[0]
        return jacobian

    def ray(self, point: SmoothedPoint, direction: Array) -> Callable[[float], tuple[SmoothedPoint, Array]]:
        slopes = self._tape.linear(direction)
        lines, farthest = {}, max(point.farthest, norm(point.x / self.scales.variables))
        for index, node in self._tape.nodes.items():
            if line := node.rule.along_ray(point.sweep.arguments[index], slopes[index], *self._smoothing(index)):
                lines[index] = line

        def along(length: float) -> tuple[SmoothedPoint, Array]:
            def kernel(index: int, node: Node, u: Array) -> tuple[Array, Array]:
                return lines[index](length) if index in lines else self._kernel(index, node, u)

            there = self._point(point.x + length * direction, advance(point.affines, slopes, length), kernel)
            there.length, there.partial, there.farthest = length, lines.keys(), farthest
            return there, self._mixing @ self._tape.tangent(there.sweep, slopes)

        return along

    def _node_weight(self, point: SmoothedPoint, weights: Array, index: int) -> Array | None:
        """The derivative of weights · outputs with respect to the node's value."""
        pairs = zip(weights, point.adjoints, strict=True)
        shares = [weight * adjoints[index + 1] for weight, adjoints in pairs if weight and index + 1 in adjoints]
        return sum(shares[1:], shares[0]) if shares else None

    def curvature(self, point: SmoothedPoint, weights: Array) -> tuple[Array, list[Term]]:
        weights, states = np.append(weights, weights[0]), {}
        for index, node in self._tape.nodes.items():
            if node.layer.links and (weight := self._node_weight(point, weights, index)) is not None:
                u = self._shifted(index, point.sweep.arguments[index])
                states[index] = NodeState(weight, u, *self._smoothing(index))
        return self._hessian.at(point.sweep, states, point.length)
