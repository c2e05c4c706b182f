"""A reduced model, and the translation of its points and multipliers into those of the model as it was written."""

import numpy as np

from cvxpy_rls.arrays import Array, finite_or_zero
from cvxpy_rls.compiler import sweeps
from cvxpy_rls.compiler.graph import Application, Constraint, Source, variable_columns
from cvxpy_rls.compiler.model import Model
from cvxpy_rls.compiler.presolve.table.flat import Flat
from cvxpy_rls.compiler.presolve.table.layout import flatten, rebuild
from cvxpy_rls.compiler.rules.constraints import Multipliers
from cvxpy_rls.records import Record

# For a variable that is zero throughout. Its square is still a number.
LEAST_SCALE = 1e-150


class _Restored(Record):
    slots: dict[Source | Constraint, int]
    duals: Array  # by slot

    def _entries(self, reader: Application | Constraint) -> Array:
        return self.duals[self.slots[reader] :][: reader.argument.size].reshape(-1, reader.width).T

    def of(self, constraint: Constraint) -> Array:
        return constraint.cone.project(self._entries(constraint))

    def slope(self, atom: Application, weights: Array) -> Array:
        """The weights are in it already. It need not vanish with them, where the atom is infinitely steep."""
        return self._entries(atom)


class Presolved:
    def __init__(self, written: Model, slots: dict[Source | Constraint, int], flat: Flat) -> None:
        self.written, self._slots = written, slots
        self.reduced, self._columns, self._tickets = rebuild(flat)
        self._trail, self._size = flat.trail, len(flat.maker) + 1
        self._written_variables = variable_columns(written.graph)
        self._counts = np.array([source.size for source in written.graph.sources if type(source) is Source])
        self._variables = self._columns[: self.reduced.graph.sources[0].size]
        self._reads_outputs = np.append(flat.needed, False)[self._columns[len(self._variables) :]].any()
        self._trail.close(has_new_variables=bool((self._variables >= written.graph.columns).any()))
        self.summary = ", ".join(f"{what} {count}" for what, count in flat.report.items())

    def start(self, x: Array) -> Array:
        """The reduced variables that go with these written ones."""
        values = np.zeros(self._size)
        values[self._written_variables] = x
        if x.any() and self._trail.added:
            values[: self.written.graph.columns] = sweeps.forward(self.written.graph, x)
            for formula in self._trail.added:
                formula.fill(values)
        return finite_or_zero(values[self._variables])

    def scales(self, scale: Array, sizes: Array) -> Array:
        """Of the written variables: their sizes, but at least the scale of one that stayed, or a removed one's mean."""
        counts, floors = self._counts, np.zeros(self._size)
        floors[self._written_variables] = np.repeat(np.add.reduceat(sizes, np.cumsum(counts) - counts) / counts, counts)
        floors[self._variables] = scale
        return np.maximum(np.maximum(sizes, floors[self._written_variables]), LEAST_SCALE)

    def point(self, x: Array, clearance: float = 0.0) -> Array:
        """The written variables that go with these reduced ones.

        With a clearance, they are those of a model whose rows and cones are tighter by that share of their terms.
        """
        values = self._values(x, None)
        if clearance:
            flat, shifts = flatten(self.written)[0], np.zeros(self._trail.tickets)
            forms, is_row = flat.forms, flat.is_limit & ~flat.is_bound
            shifts[: forms.size] = clearance * is_row * np.nan_to_num(forms.terms_at(values), posinf=0.0)
            self._trail.propagate(shifts)
            values = self._values(x, shifts)
        return values[self._written_variables]

    def _values(self, x: Array, shifts: Array | None) -> Array:
        values = np.zeros(self._size)
        values[self._variables] = x
        if self._reads_outputs:
            moves = {} if shifts is None else {reader: shifts[tickets] for reader, tickets in self._tickets.items()}
            values[self._columns] = sweeps.forward(self.reduced.graph, x, shifts=moves)
        self._trail.restore_values(values, shifts)
        return values

    def multipliers(self, reduced: Multipliers, weight: float) -> Multipliers:
        """`weight` is the objective's: 1, or 0 in a certificate of infeasibility."""
        duals = np.zeros(self._trail.tickets)
        duals[0] = weight
        for reader, pulled in sweeps.reverse(self.reduced, reduced, weight)[1].items():
            duals[self._tickets[reader]] = pulled
        self._trail.restore_duals(duals)
        return _Restored(self._slots, duals)
