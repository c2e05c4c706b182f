"""Carrying a solve's point and multipliers over to a second walk of its problem.

Atoms and constraints of one name, rule and shape are matched in the order of the walks. Where the walks differ, as
they do over a Dask array, polishing finds what is missing.
"""

from collections import defaultdict, deque
from collections.abc import Hashable
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.compiler import sweeps
from cvxpy_rls.compiler.data import dense
from cvxpy_rls.compiler.graph import Application, Graph, Multiplication, Source
from cvxpy_rls.compiler.hinge import POSITIVE_PART
from cvxpy_rls.compiler.model import Model
from cvxpy_rls.compiler.rules.constraints import Multipliers
from cvxpy_rls.cones.free import Free
from cvxpy_rls.derivatives.network import Atoms
from cvxpy_rls.derivatives.units import extension
from cvxpy_rls.oracles.maps.linear import RunningSum

# The label of the equalities that stand for a running sum.
RUNNING_SUM = "cumsum"


class Optimum(NamedTuple):
    model: Model  # as it was written
    multipliers: Multipliers
    values: dict[int, Any]  # by the variables' ids


class _Known(NamedTuple):
    weights: Array  # in the Lagrangian, (groups,)
    slopes: Array  # times the weights, (width, groups)


def is_running_sum(source: Source) -> TypeGuard[Multiplication]:
    return isinstance(source, Multiplication) and isinstance(source.map, RunningSum) and source.depth == 0


class Takeover:
    def __init__(self, optimum: Optimum) -> None:
        self._optimum = optimum
        self._known: dict[Application, _Known] = {}

    def columns(self, model: Model) -> Array:
        """The variables' values. Each walk makes its own variables for the atoms that need some, in the same order."""
        values = self._optimum.values
        shared = {leaf.id for leaf, _ in model.variables}
        added = iter([leaf.id for leaf, _ in self._optimum.model.variables if leaf.id not in shared])
        columns = np.zeros(model.graph.columns)
        for leaf, entries in model.variables:
            value = values[leaf.id if leaf.id in values else next(added)]
            columns[entries.columns] = dense(value).reshape(-1)[entries.rows]
        return columns

    def match(self, graph: Graph) -> None:
        """The graph has its constraints as atoms."""
        model = self._optimum.model
        weights, pulled = sweeps.reverse(model, self._optimum.multipliers, 1.0)
        queues: dict[Hashable, deque[_Known]] = defaultdict(deque)
        for source in model.graph.sources:
            if isinstance(source, Application):
                known = _Known(weights[source.start :][: source.size], pulled[source].reshape(source.width, -1))
                queues[source.name, source.rule, known.slopes.shape].append(known)
            elif is_running_sum(source):
                queues[RUNNING_SUM, Support(Free()), (1, source.size)].append(_Known(np.ones(1), pulled[source][None]))
        for constraint in model.constraints:
            known = _Known(np.ones(1), pulled[constraint].reshape(constraint.width, -1))
            queues[constraint.label, Support(constraint.cone), known.slopes.shape].append(known)
        for atom in graph.sources:
            if isinstance(atom, Application) and (queue := queues.get((atom.name, atom.rule, (atom.width, atom.size)))):
                self._known[atom] = queue.popleft()

    def weights(self, atom: Application) -> Array:
        return self._known[atom].weights if atom in self._known else np.zeros(atom.size)

    def tangent(self, stage: Atoms, members: list[Application], u: Array) -> tuple[Array, Array]:
        """The values and slopes with which a stage starts."""
        if not stage.has_multipliers:
            return stage.rule.smoothed(u, 0.0, extension(stage, np.full(stage.size, np.abs(u).max() or 1.0)))
        slopes = np.zeros(u.shape) if stage.is_constraint else stage.rule.exact(u)[1]
        first = 0
        for atom in members:
            groups = slice(first, first + atom.size)
            first = groups.stop
            if (known := self._known.get(atom)) is None:
                continue
            is_known = known.weights > 0
            given = known.slopes / np.where(is_known, known.weights, 1.0)
            if atom.width == 1:  # a row that reads no variable, as a released one, has no use for a multiplier
                is_known = is_known & (atom.argument.lengths() > 0)
            # max(a, b) is b + pos(a - b) or a + pos(b - a), as the numbers of their terms decide.
            if atom.rule == POSITIVE_PART and np.sum((given - 0.5) * u[:, groups], where=is_known) < 0:
                given = 1.0 - given
            np.copyto(slopes[:, groups], given, where=is_known)
        return np.sum(slopes * u, axis=0), slopes
