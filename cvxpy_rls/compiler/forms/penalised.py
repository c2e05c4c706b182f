"""The quasi-Newton steps' form of a model: a few constraints in P, and a penalty on each of the others."""

import numpy as np

from cvxpy_rls.arrays import Array, compact
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.compiler.affine import Affine, stack
from cvxpy_rls.compiler.bounds import find_bounds
from cvxpy_rls.compiler.forms.linker import Linker, Place
from cvxpy_rls.compiler.graph import Application, Constraint, Graph, Source
from cvxpy_rls.compiler.model import Model
from cvxpy_rls.compiler.multiplied_out import is_folded
from cvxpy_rls.cones.free import Free
from cvxpy_rls.cones.nonnegative import Nonnegative
from cvxpy_rls.oracles.program import Bounds, Program
from cvxpy_rls.oracles.tape import Role, Tape
from cvxpy_rls.protocol import Duals
from cvxpy_rls.records import Record

# Each function in P costs a gradient a pass and a row of the dual QP; penalties cost one gradient together.
MOST_FUNCTIONS = 8


class Penalised(Record):
    program: Program
    places: dict[Source, Place]
    functions: dict[Constraint, int]
    penalties: dict[Constraint, Application]
    positions: Array  # where each of the graph's columns lies in x, or -1; the last entry stands for all later ones


class PenalisedMultipliers(Record):
    form: Penalised
    duals: Duals

    def of(self, constraint: Constraint) -> Array:
        if constraint in self.form.functions:
            return self.duals.functions[self.form.functions[constraint]].reshape(1, 1)
        return self.slope(self.form.penalties[constraint], 1.0)

    def slope(self, atom: Application, weights: Array | float) -> Array:
        block, positions = self.form.places[atom]
        return weights * self.duals.gradients[block - 1][:, positions]


def penalise(model: Model) -> Penalised:
    plan = Plan(model)
    boxes = {role: plan.box(role, plan.lone_terms(rows)) for role, rows in plan.box_rows.items()}
    return plan.form(plan.linker.tape(plan.arguments), boxes, len(model.objective.values) == 0, np.ones(1))


class Plan:
    """All of the form but its numbers, and the affine functions from which those come."""

    def __init__(self, model: Model) -> None:
        self.graph = graph = model.graph.copy()
        scalars = [c for c in model.constraints if c.argument.size == 1 and c.role is Role.CONSTRAINT]
        nonlinear = [c for c in scalars if isinstance(c.cone, Nonnegative) and graph.depth(c.argument) > 0]
        self._functions = {c: number for number, c in enumerate(nonlinear if len(nonlinear) <= MOST_FUNCTIONS else [])}
        self._penalties = {
            c: graph.apply(Support(c.cone), c.argument, c.width, c.label, c.role)
            for c in model.constraints
            if c not in self._functions
        }
        on_tape = graph.copy()
        on_tape.sources = [source for source in graph.sources if not is_folded(source)]
        self.linker = Linker(on_tape)
        self._positions = _variable_positions(graph, self.linker.places)

        columns = np.arange(model.graph.columns, graph.columns)
        total = Affine(np.zeros_like(columns), columns, np.ones(len(columns)), np.zeros(1))
        outputs = stack([model.objective, *(c.argument for c in self._functions), total])
        self.arguments = [*self.linker.arguments(), outputs]  # of the layers

        self.box_rows: dict[Role, Affine] = {}  # the inequalities and equalities, any of which may be a bound
        self._is_equality: dict[Role, Array] = {}
        for role in (Role.CONSTRAINT, Role.DOMAIN):
            if chosen := [c for c in self._penalties if c.role is role and isinstance(c.cone, Nonnegative | Free)]:
                self.box_rows[role] = stack([c.argument for c in chosen])
                self._is_equality[role] = np.repeat(
                    [isinstance(c.cone, Free) for c in chosen], [c.groups for c in chosen]
                )

        self._function_sides = np.array([np.max(c.side) for c in self._functions])
        self._sides: dict[int, Array] = {}
        for constraint, source in self._penalties.items():
            block, positions = self.linker.places[source]
            if block - 1 not in self._sides:
                self._sides[block - 1] = np.zeros(self.arguments[block - 1].size // source.width)
            self._sides[block - 1][positions] = constraint.side

    def lone_terms(self, rows: Affine) -> Affine:
        """Those of the `box_rows` that have a single variable, which is numbered as in x."""
        variables = self._positions[np.minimum(rows.columns, len(self._positions) - 1)]
        is_lone = (rows.lengths()[rows.rows] == 1) & (variables >= 0)
        return Affine(rows.rows, variables, rows.values, rows.offset).only(is_lone)

    def box(self, role: Role, lone_terms: Affine) -> Bounds:
        lower, upper = find_bounds(lone_terms, self.linker.variables, self._is_equality[role])
        return Bounds(compact(lower.limits), compact(upper.limits))

    def form(self, tape: Tape, boxes: dict[Role, Bounds], constant_objective: bool, numbers: Array) -> Penalised:
        """`numbers` are those of the Parameters."""
        sides = {index: _resolved(each, numbers) for index, each in self._sides.items()}
        bounds, domain = (boxes.get(role, Bounds(-np.inf, np.inf)) for role in (Role.CONSTRAINT, Role.DOMAIN))
        program = Program(tape, _resolved(self._function_sides, numbers), sides, bounds, domain, constant_objective)
        return Penalised(program, self.linker.places, self._functions, self._penalties, self._positions)


def _resolved(sides: Array, numbers: Array) -> Array:
    """See `Constraint.side`."""
    if not len(sides) or sides.min() >= 0:
        return sides
    return np.where(sides < 0, np.abs(numbers[np.maximum(-sides, 0).astype(np.intp)]), sides)


def _variable_positions(graph: Graph, places: dict[Source, Place]) -> Array:
    variables = [source for source in graph.sources if type(source) is Source]
    positions = np.full(variables[-1].start + variables[-1].size + 1, -1)
    for source in variables:
        positions[source.start : source.start + source.size] = np.arange(source.size) + places[source].positions.start
    return positions
