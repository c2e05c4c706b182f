"""The default method's form of a model: a few constraints in P, and a penalty on each of the others."""

import numpy as np

from cvxpy_rls.arrays import Array, compact
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.compiler.affine import Affine, stack
from cvxpy_rls.compiler.bounds import find_bounds
from cvxpy_rls.compiler.forms.linker import Place, link
from cvxpy_rls.compiler.graph import Application, Constraint, Graph, Source
from cvxpy_rls.compiler.model import Model
from cvxpy_rls.cones.free import Free
from cvxpy_rls.cones.nonnegative import Nonnegative
from cvxpy_rls.oracles.program import Bounds, Program
from cvxpy_rls.oracles.tape import Role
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
    graph = model.graph.copy()
    scalars = [c for c in model.constraints if c.argument.size == 1 and c.role is Role.CONSTRAINT]
    nonlinear = [c for c in scalars if isinstance(c.cone, Nonnegative) and graph.depth(c.argument) > 0]
    functions = {c: number for number, c in enumerate(nonlinear if len(nonlinear) <= MOST_FUNCTIONS else [])}
    penalties = {
        c: graph.apply(Support(c.cone), c.argument, c.width, c.label, c.role)
        for c in model.constraints
        if c not in functions
    }
    columns = np.arange(model.graph.columns, graph.columns)
    total = Affine(np.zeros_like(columns), columns, np.ones(len(columns)), np.zeros(1))
    tape, places = link(graph, stack([model.objective, *(c.argument for c in functions), total]))
    sides = {index: np.zeros(node.groups) for index, node in tape.nodes.items() if node.role is not Role.ATOM}
    for constraint, source in penalties.items():
        sides[places[source].block - 1][places[source].positions] = constraint.side
    positions = _variable_positions(graph, places)
    bounds, domain = (
        _box([c for c in penalties if c.role is role], positions, tape.variables)
        for role in (Role.CONSTRAINT, Role.DOMAIN)
    )
    function_sides = np.array([np.max(c.side) for c in functions])
    program = Program(tape, function_sides, sides, bounds, domain, len(model.objective.values) == 0)
    return Penalised(program, places, functions, penalties, positions)


def _variable_positions(graph: Graph, places: dict[Source, Place]) -> Array:
    variables = [source for source in graph.sources if type(source) is Source]
    positions = np.full(variables[-1].start + variables[-1].size + 1, -1)
    for source in variables:
        positions[source.start : source.start + source.size] = np.arange(source.size) + places[source].positions.start
    return positions


def _box(constraints: list[Constraint], positions: Array, size: int) -> Bounds:
    """What the rows with a single variable describe."""
    chosen = [c for c in constraints if c.cone in (Nonnegative(), Free())]
    if not chosen:
        return Bounds(-np.inf, np.inf)
    rows = stack([c.argument for c in chosen])
    is_equality = np.repeat([c.cone == Free() for c in chosen], [c.argument.size for c in chosen])
    variables = positions[np.minimum(rows.columns, len(positions) - 1)]
    is_lone = (rows.lengths()[rows.rows] == 1) & (variables >= 0)
    lower, upper = find_bounds(Affine(rows.rows, variables, rows.values, rows.offset).only(is_lone), size, is_equality)
    return Bounds(compact(lower.limits), compact(upper.limits))
