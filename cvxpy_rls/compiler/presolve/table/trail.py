"""The way back from a reduced model: steps that are recorded as it is reduced, and undone in the opposite order.

A multiplier is the derivative of the optimal value in an entry's constant term. So the duals come back by reverse-mode
differentiation of the reductions. Each entry has a ticket, and a reduction that reads the entry gets with it a probe: a
term in the column PROBE + ticket. Whatever the reduction computes from the entry, the probe's coefficient in the result
is the result's derivative in the entry's constant. `Trail.record` takes the probes out again and records them.

This gives true multipliers as long as each reduction, with the constants moved a little, keeps or lowers the optimum.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.compiler.affine import CANCELLED_SUM, Affine
from cvxpy_rls.oracles.maps.linear import LinearMap
from cvxpy_rls.records import Record

# Past every real column.
PROBE = 1 << 31

# Changes, in place, the multipliers of all the tickets.
DualStep: TypeAlias = Callable[[Array], None]


class Formula(NamedTuple):
    """The values of some columns, as a function of an affine argument."""

    columns: Array
    argument: Affine
    function: Callable[[Array], Array] = np.asarray

    @classmethod
    def of(cls, columns: Array, argument: Affine, action: Rule | LinearMap, width: int) -> "Formula":
        """For atoms or products whose arguments lie one after another."""
        if isinstance(action, Rule):
            return cls(columns, argument, lambda u: action.exact(u.reshape(-1, width).T)[0])
        return cls(columns, argument, lambda u: action.forward(u.reshape(-1, width)).reshape(-1))

    def fill(self, values: Array, shifts: Array | float = 0.0) -> None:
        values[self.columns] = self.function(self.argument.at(values) + shifts)


class _Transfer(Record):
    """The constant of each target has gained its slope times that of its source."""

    targets: Array
    sources: Array
    slopes: Array

    def __call__(self, duals: Array) -> None:
        np.add.at(duals, self.sources, self.slopes * duals[self.targets])


def plain(function: Affine) -> Affine:
    """The function without its probes."""
    return function.only(function.columns < PROBE)


def probes(tickets: Array) -> Affine:
    return Affine.picking(PROBE + tickets)


class Trail:
    def __init__(self, constants: Array) -> None:
        self.tickets = len(constants)
        self.magnitudes = np.abs(constants)  # by ticket: the absolute sum of the constants that have gone into its own
        # With the tickets of its argument. Each formula reads columns that are removed later, or never.
        self.removed: list[tuple[Formula, Array]] = []
        self.added: list[Formula] = []  # each reads columns that were added earlier, or written
        self.dual_steps: list[DualStep] = []

    def issue(self, count: int) -> Array:
        self.tickets += count
        if self.tickets > len(self.magnitudes):
            self.magnitudes = np.append(self.magnitudes, np.zeros(max(count, self.tickets // 4)))
        return np.arange(self.tickets - count, self.tickets)

    def record(self, tickets: Array, function: Affine) -> Affine:
        """The function's entries are to be, or be added to, the entries with these tickets. Returns it plain.

        The solver is blind to units, so a constant that is only what rounding left of larger ones becomes zero.
        """
        probing = function.columns >= PROBE
        terms = function.only(probing)
        transfer = _Transfer(
            tickets[terms.rows].astype(np.uint32), (terms.columns - PROBE).astype(np.uint32), terms.values
        )
        self.dual_steps.append(transfer)
        sums = np.bincount(terms.rows, np.abs(terms.values) * self.magnitudes[transfer.sources], function.size)
        np.add.at(self.magnitudes, tickets, np.maximum(sums, np.abs(function.offset)))
        function = function.only(~probing)
        function.offset = np.where(np.abs(function.offset) < CANCELLED_SUM * sums, 0.0, function.offset)
        return function

    def renewed(self, function: Affine) -> Affine:
        """The same function with one probe an entry, so that a long chain of sums does not pile them up."""
        tickets = self.issue(function.size)
        return self.record(tickets, function) + probes(tickets)

    def close(self, has_new_variables: bool) -> None:
        """Let go of what the way back does not need."""
        self.magnitudes, self.added = np.zeros(0), self.added if has_new_variables else []

    def propagate(self, shifts: Array) -> None:
        """Given moves of the written constants, by ticket, fill in how far every other constant moves with them."""
        for step in self.dual_steps:
            if isinstance(step, _Transfer):
                np.add.at(shifts, step.targets, step.slopes * shifts[step.sources])

    def restore_values(self, values: Array, shifts: Array | None) -> None:
        for formula, tickets in reversed(self.removed):
            formula.fill(values, 0.0 if shifts is None else shifts[tickets])

    def restore_duals(self, duals: Array) -> None:
        for step in reversed(self.dual_steps):
            step(duals)
