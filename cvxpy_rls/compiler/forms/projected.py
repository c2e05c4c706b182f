"""The paper's form of a model: a simple set to project on, and every other constraint as rows of g."""

from dataclasses import dataclass

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.compiler.affine import Affine, stack
from cvxpy_rls.compiler.forms.linker import Place, link
from cvxpy_rls.compiler.forms.simple_set import SimpleSet
from cvxpy_rls.compiler.graph import Application, Constraint, Graph, Multiplication, Source
from cvxpy_rls.compiler.model import Model
from cvxpy_rls.cones.free import Free
from cvxpy_rls.cones.nonnegative import Nonnegative
from cvxpy_rls.oracles.batches import BatchedOracle
from cvxpy_rls.oracles.tape import Role, Tape


@dataclass
class Projected:
    """Each group of each constraint is a row. The tape's outputs are f_0, then f_i = signs[i] * row rows[i]."""

    tape: Tape
    places: dict[Source, Place]
    simple_set: SimpleSet
    spans: dict[Constraint, slice]  # of each constraint's rows
    rows: Array
    signs: Array
    equal: Array  # for every row, whether it is an equality
    domain: Array  # likewise, whether it bounds an atom's domain

    def oracle(self, factors: Array) -> BatchedOracle:
        """With each row times its factor."""
        equalities, domains = (np.append(False, marks[self.rows]) for marks in (self.equal, self.domain))
        return BatchedOracle(self.tape, self.simple_set.region, equalities, domains, np.append(1.0, factors[self.rows]))

    def kinked(self) -> Application | None:
        """The first atom or cone on the tape whose gradient jumps."""
        atoms = (source for source in self.places if isinstance(source, Application))
        return next((atom for atom in atoms if atom.rule.kinked or atom.role is not Role.ATOM), None)


@dataclass
class ProjectedMultipliers:
    form: Projected
    rows: Array
    gradients: dict[int, Array]
    columns: Array  # the variables' values, by column of the graph

    def of(self, constraint: Constraint) -> Array:
        return self.rows[None, self.form.spans[constraint]]

    def slope(self, atom: Application, weights: Array) -> Array:
        if atom not in self.form.places:  # the norm of a ball in X
            return weights * atom.rule.exact(atom.argument.at(self.columns).reshape(atom.width, -1))[1]
        block, positions = self.form.places[atom]
        return weights * self.gradients[block - 1][:, positions]


def project(model: Model) -> Projected:
    graph, constraints = model.graph.copy(), model.constraints
    parts = [
        c.argument
        if isinstance(c.cone, Free | Nonnegative)
        else graph.apply(Support(c.cone), c.argument, c.width, c.label, c.role).value
        for c in constraints
    ]
    rows = stack(parts) if parts else Affine.constant(np.zeros(0))
    sizes = np.array([c.groups for c in constraints], dtype=int)
    spans = {c: slice(end - c.groups, end) for c, end in zip(constraints, sizes.cumsum().tolist(), strict=True)}
    equal = np.repeat(np.array([isinstance(c.cone, Free) for c in constraints], dtype=bool), sizes)
    domain = np.repeat(np.array([c.role is Role.DOMAIN for c in constraints], dtype=bool), sizes)
    simple_set = SimpleSet(graph, rows, equal, domain)
    # A row such as 0 <= 0 would leave g no point at which it is negative.
    idle = (rows.lengths() == 0) & np.where(equal, rows.offset == 0, rows.offset <= 0)
    kept = ~(simple_set.taken | idle)
    chosen = np.concatenate([np.flatnonzero(kept), np.flatnonzero(kept & equal)])
    signs = np.where(np.arange(len(chosen)) < kept.sum(), 1.0, -1.0)
    outputs = stack([model.objective, rows.take(chosen).scaled(signs)])
    graph.sources = _needed(graph, outputs)
    return Projected(*link(graph, outputs), simple_set, spans, chosen, signs, equal, domain)


def _needed(graph: Graph, outputs: Affine) -> list[Source]:
    """The variables, and the sources that the outputs depend on. The norm of a ball in X is not among them."""
    used = np.zeros(graph.columns, dtype=bool)
    used[outputs.columns] = True
    needed = []
    for source in reversed(graph.sources):
        if isinstance(source, Application | Multiplication):
            if not used[source.start : source.start + source.size].any():
                continue
            used[source.argument.columns] = True
        needed.append(source)
    return needed[::-1]
