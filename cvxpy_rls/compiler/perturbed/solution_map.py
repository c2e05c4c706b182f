"""The derivative of a real, convex problem's solution in its Parameters, by their ids and the variables'."""

from typing import Any

import numpy as np

from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.compiler import sweeps
from cvxpy_rls.compiler.affine import Affine
from cvxpy_rls.compiler.data import Matrices
from cvxpy_rls.compiler.graph import Application, Constraint, Source, variable_columns
from cvxpy_rls.compiler.model import Model, walked
from cvxpy_rls.compiler.perturbed.constant_trees import ConstantTrees
from cvxpy_rls.compiler.perturbed.perturbing_walker import PerturbingWalker
from cvxpy_rls.compiler.perturbed.staging import Perturbed, staged
from cvxpy_rls.compiler.perturbed.takeover import RUNNING_SUM, Optimum, Takeover, is_running_sum
from cvxpy_rls.cones.free import Free
from cvxpy_rls.derivatives.kkt_point import KktPoint
from cvxpy_rls.derivatives.network import Linearisation
from cvxpy_rls.derivatives.sensitivity import Cause, Doubt, Sensitivity
from cvxpy_rls.derivatives.units import measure
from cvxpy_rls.oracles.tape import Role


class SolutionMap:
    """It walks the problem again, and starts from what a solve found on the model as written."""

    def __init__(self, problem: Any, matrices: Matrices, optimum: Optimum) -> None:
        self._sensitivity = Sensitivity(self._start(problem, matrices, optimum, releases_domains=True))
        if self._has_released and not self._sensitivity.keeps_domains:
            self._sensitivity = Sensitivity(self._start(problem, Matrices(matrices), optimum, releases_domains=False))

    def _start(self, problem: Any, matrices: Matrices, optimum: Optimum, releases_domains: bool) -> KktPoint:
        """Nothing that it keeps holds the graph, which is several times the size of the network."""
        walk = PerturbingWalker(matrices)
        model = walked(problem, walk, matrices)
        graph = model.graph
        self._constants = ConstantTrees(source.constant for source in graph.sources if isinstance(source, Perturbed))
        takeover = Takeover(optimum)
        columns = takeover.columns(model)
        _name_running_sums(model, columns)
        objective = _with_constraints(model)
        takeover.match(graph)
        self._has_released = releases_domains and _release_domains(graph.sources, walk.domains, takeover)
        network, members, positions = staged(graph, objective)
        self._entries = {leaf.id: (leaf, entries, positions[entries.columns]) for leaf, entries in model.variables}
        self._size = network.variables
        x = columns[variable_columns(graph)]
        start = Linearisation(network, x, lambda stage, u: takeover.tangent(stage, members[stage], u))
        sizes = [source.size for source in graph.sources if type(source) is Source]
        units = measure(start, np.repeat(np.arange(len(sizes)), sizes))
        centres = {stage: start.slopes[stage] for stage in network.atoms if stage.has_multipliers}
        return KktPoint(network, units, x, centres)

    @property
    def is_smooth(self) -> bool:
        return self._sensitivity.is_smooth and not self._constants.corners

    def loose_variables(self) -> set[int]:
        """Those that are known not to be unique."""
        return {key for key, (_, _, places) in self._entries.items() if self._sensitivity.loose[places].any()}

    def hidden_looseness(self) -> list[Doubt]:
        return [Doubt(Cause.NOT_UNIQUE)] if self._sensitivity.yields_to_a_force else []

    def forward(self, deltas: dict[int, Matrix], doubts: list[Doubt], is_probe: bool = False) -> dict[int, Array]:
        dx = self._sensitivity.forward(self._constants.forward(deltas), doubts, is_probe)
        doubts += [Doubt(Cause.CORNER, f"{name} of a Parameter") for name in self._constants.corners]
        return {
            key: np.bincount(entries.rows, dx[places], entries.size).reshape(leaf.shape)
            for key, (leaf, entries, places) in self._entries.items()
        }

    def backward(self, gradients: dict[int, Array], doubts: list[Doubt]) -> dict[int, Matrix]:
        gradient = np.zeros(self._size)
        for key, (_, entries, places) in self._entries.items():
            if key in gradients:
                np.add.at(gradient, places, gradients[key].reshape(-1)[entries.rows])
        return self._constants.backward(self._sensitivity.backward(gradient, doubts))


def _name_running_sums(model: Model, columns: Array) -> None:
    """A running sum's rows are dense. As variables, with their values put among the columns, they are a chain."""
    sources = model.graph.sources
    if not any(map(is_running_sum, sources)):
        return
    columns[:] = sweeps.forward(model.graph, columns[variable_columns(model.graph)])
    for index, source in enumerate(sources):
        if is_running_sum(source):
            sources[index] = Source(source.start, source.size, 0)
            later = np.flatnonzero(np.arange(source.size) % source.map.shape[0])
            steps = source.value - source.value.take(later - 1).summed(later, source.size)
            model.constraints.append(Constraint(Free(), source.argument - steps, 1, Role.CONSTRAINT, RUNNING_SUM))


def _with_constraints(model: Model) -> Affine:
    """The objective plus the support function of each constraint's cone, which joins the graph."""
    graph = model.graph
    first = graph.columns
    for constraint in model.constraints:
        graph.apply(Support(constraint.cone), constraint.argument, constraint.width, constraint.label, constraint.role)
    columns = np.arange(first, graph.columns)
    return model.objective + Affine(np.zeros_like(columns), columns, np.ones(len(columns)), np.zeros(1))


def _release_domains(sources: list[Source], domains: dict[Application, Affine], takeover: Takeover) -> bool:
    """A steep atom with some weight keeps its argument positive by itself. Beside it, the bound would seem active."""
    bounds = {id(source.argument): source for source in sources if isinstance(source, Application)}
    has_released = False
    for atom, rows in domains.items():
        bound = bounds[id(rows)]
        is_kept = takeover.weights(atom) > 0
        bound.argument = rows.scaled(1.0 * ~is_kept).shifted(-1.0 * is_kept)
        has_released |= bool(is_kept.any())
    return has_released
