"""A model as one table, in which a constraint written in a loop and one written with matrices look the same.

A slot is one entry of an argument: an affine function of the columns. A group is the run of slots that one thing reads:
the objective, one row or cone of a constraint, one entry of an atom, or one vector of a product. A column is a
variable, or an output of a group. Slots, groups and columns keep their numbers for good, and new ones go at the end.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.compiler.affine import CANCELLED_SUM, Affine, stack
from cvxpy_rls.compiler.presolve.table.trail import Formula, Trail, plain, probes
from cvxpy_rls.cones.cone import Cone
from cvxpy_rls.cones.free import Free
from cvxpy_rls.cones.nonnegative import Nonnegative
from cvxpy_rls.cones.second_order import SecondOrder
from cvxpy_rls.oracles.maps.linear import LinearMap
from cvxpy_rls.oracles.tape import Role

# The objective's slot and group.
OBJECTIVE = 0

# In place of the group that makes a column.
VARIABLE, ELIMINATED = -1, -2

# Up to this many rows or uses are few: a maximum of that many beats the rows it stands for, and one of hundreds loses.
FEW = 16

# A reduction is for a variable as the user declared it. Applied to a smaller share of its entries, as in a general
# linear program, it saves next to nothing and adds a kind of node to every pass.
LEAST_SHARE = 0.25


class Kind(NamedTuple):
    action: Any  # a `Rule`, a `LinearMap`, a `Cone`, or None for the objective
    role: Role
    width: int

    @property
    def outputs(self) -> int:
        return self.action.shape[0] if isinstance(self.action, LinearMap) else int(isinstance(self.action, Rule))


def is_linear(kind: Kind) -> bool:
    return isinstance(kind.action, LinearMap)


def runs(starts: Array, lengths: Array) -> tuple[Array, Array]:
    """The numbers in the runs, one run after another, and the run of each."""
    owners = np.repeat(np.arange(len(starts)), lengths)
    return np.arange(len(owners)) + (starts - (np.cumsum(lengths) - lengths))[owners], owners


def marked(indices: Array, size: int) -> Array:
    mask = np.zeros(size, dtype=bool)
    mask[indices] = True
    return mask


def distinct(keys: Array) -> Array:
    """On keys that come in sorted runs, this is many times quicker than `np.unique`."""
    keys = np.sort(keys, kind="stable")
    return keys[np.diff(keys, prepend=-1) != 0]


def firsts(keys: Array) -> Array:
    """The position of each distinct key's first occurrence, by rising key."""
    return np.unique(keys, return_index=True)[1]


class Flat:
    """See `layout.flatten`, which fills one."""

    forms: Affine  # of the slots; those of groups that are gone have no triplets
    ticket: Array  # by slot
    owner: Array  # by slot: its group
    kind: Array  # by group: its place in `kinds`
    first: Array  # by group: its first slot
    output: Array  # by group: its first column
    origin: Array  # by group: its place in `names`. Groups of one origin and kind become one atom or constraint
    side: Array  # by group: see `Constraint.side`
    live: Array  # by group
    maker: Array  # by column: its group, VARIABLE or ELIMINATED
    home: Array  # by column: its origin
    is_state: Array  # by column: whether it is a link of a chain, and so stays
    needed: Array  # by column: whether the value of some eliminated variable depends on it
    written_groups: int
    trail: Trail

    def __init__(self) -> None:
        self.kinds: dict[Kind, int] = {}
        self.names: list[str] = []
        self.report: Counter[str] = Counter()  # how much of each thing the reductions have done

    def number(self, kind: Kind) -> int:
        return self.kinds.setdefault(kind, len(self.kinds))

    # What the table shows.

    def has(self, test: Callable[[Kind], bool]) -> bool:
        """Whether any group is, or once was, of such a kind. It costs next to nothing."""
        return any(map(test, self.kinds))

    def by_kind(self, function: Callable[[Kind], Any]) -> Array:
        """The function's value for every group."""
        return np.array([function(kind) for kind in self.kinds])[self.kind]

    def where(self, test: Callable[[Kind], bool]) -> Array:
        """For every group, whether it is live and of such a kind."""
        return self.by_kind(test) & self.live if self.has(test) else np.zeros(len(self.kind), dtype=bool)

    def made_by(self, test: Callable[[Kind], bool]) -> Array:
        """For every column, whether a group of such a kind makes it."""
        return np.append(self.where(test), [False, False])[self.maker]

    def sorted_by_kind(self, groups: Array) -> Iterator[tuple[Kind, Array]]:
        kinds, groups = list(self.kinds), groups[np.argsort(self.kind[groups], kind="stable")]
        for part in np.split(groups, np.flatnonzero(np.diff(self.kind[groups])) + 1) if len(groups) else ():
            yield kinds[self.kind[part[0]]], part

    @cached_property
    def width(self) -> Array:
        return np.diff(self.first, append=self.forms.size)

    @cached_property
    def lengths(self) -> Array:
        return self.forms.lengths()

    @cached_property
    def uses(self) -> Array:
        return np.bincount(self.forms.columns, minlength=len(self.maker))

    @cached_property
    def on_variables(self) -> Affine:
        """The forms, with only the triplets that read a variable."""
        return self.forms.only((self.maker == VARIABLE)[self.forms.columns])

    @cached_property
    def is_inequality(self) -> Array:
        return self.where(lambda kind: isinstance(kind.action, Nonnegative))[self.owner]

    @cached_property
    def is_limit(self) -> Array:
        """By slot: whether it is an inequality, or the head of a second-order cone."""
        heads = self.first[self.where(lambda kind: isinstance(kind.action, SecondOrder))]
        return self.is_inequality | marked(heads, self.forms.size)

    @cached_property
    def is_equality(self) -> Array:
        return self.where(lambda kind: isinstance(kind.action, Free))[self.owner]

    @cached_property
    def is_domain(self) -> Array:
        return self.where(lambda kind: kind.role is Role.DOMAIN)[self.owner]

    @cached_property
    def is_lone(self) -> Array:
        """By slot: whether it is a multiple of one variable, plus a constant."""
        return (self.lengths == 1) & marked(self.on_variables.rows, self.forms.size)

    @cached_property
    def is_bound(self) -> Array:
        return self.is_inequality & self.is_lone

    @cached_property
    def is_curved(self) -> Array:
        """By column: whether it depends on an atom."""
        made, is_product = self.maker >= 0, self.where(is_linear)
        groups, inputs = ~is_product, self.forms.only(is_product[self.owner][self.forms.rows])
        while True:
            curved = made & groups[np.maximum(self.maker, 0)]
            reached = self.owner[inputs.rows[curved[inputs.columns]]]
            if groups[reached].all():
                return curved
            groups[reached] = True

    def curved(self, function: Affine) -> Array:
        """For each entry, how many of its terms depend on an atom."""
        function = plain(function)
        return np.bincount(function.rows[self.is_curved[function.columns]], minlength=function.size)

    def slots(self, groups: Array) -> tuple[Array, Array]:
        """The groups' slots, and for each the position of its group among those given."""
        return runs(self.first[groups], self.width[groups])

    def read(self, slots: Array) -> Affine:
        """With their probes."""
        return self.forms.take(slots) + probes(self.ticket[slots.reshape(-1)])

    def ancestors(self, columns: Array) -> Array:
        """By column: whether it is one of these, or any of them is computed from it."""
        found, seen = marked(columns, len(self.maker)), np.zeros(len(self.kind), dtype=bool)
        while len(groups := self.maker[columns][self.maker[columns] >= 0]):
            groups = distinct(groups[~seen[groups]])
            seen[groups] = True
            columns = self.forms.take(self.slots(groups)[0]).columns
            found[columns] = True
        return found

    def shares(self, columns: Array) -> Array:
        """For each of these distinct variables, the share of its declared variable's entries that are among them."""
        homes, count = self.home[columns], len(self.names)
        totals = np.bincount(self.home[self.maker == VARIABLE], minlength=count)
        return np.bincount(homes, minlength=count)[homes] / totals[homes]

    def worth_it(self, columns: Array) -> Array:
        return self.shares(columns) >= LEAST_SHARE

    # Changes.

    def forget(self) -> None:
        """Let go of what was derived from the table."""
        for name, member in vars(Flat).items():
            if isinstance(member, cached_property):
                vars(self).pop(name, None)

    def _changed(self, forms: Affine) -> None:
        self.forms = forms
        self.forget()

    def _extend(self, count: int, **tails: Array | float) -> None:
        for name, tail in tails.items():
            setattr(self, name, np.append(getattr(self, name), np.broadcast_to(tail, count)))

    def _add_columns(self, makers: Array, homes: Array) -> Array:
        self._extend(len(makers), maker=makers, home=homes, is_state=False, needed=False)
        return np.arange(len(self.maker) - len(makers), len(self.maker))

    def _add_groups(self, action: Any, role: Role, argument: Affine, widths: Array, origins: Array) -> Affine:
        """Returns the argument as it is stored."""
        groups, sizes = np.arange(len(widths)) + len(self.kind), distinct(widths)
        kinds = np.array([self.number(Kind(action, role, width)) for width in sizes.tolist()], dtype=np.intp)
        first, tickets = self.forms.size + np.cumsum(widths) - widths, self.trail.issue(argument.size)
        self._extend(len(groups), kind=kinds[np.searchsorted(sizes, widths)], first=first, origin=origins)
        self._extend(len(groups), output=0, side=0.0, live=True)
        self._extend(argument.size, ticket=tickets, owner=np.repeat(groups, widths))
        argument = self.trail.record(tickets, argument).merged()
        self._changed(stack([self.forms, argument]))
        return argument

    def add_variables(self, starts: Formula, origins: Array) -> Affine:
        """`starts` gives their first values; its own columns are ignored."""
        columns = self._add_columns(np.full(len(origins), VARIABLE), origins)
        self.trail.added.append(starts._replace(columns=columns, argument=plain(starts.argument)))
        self.forget()
        return Affine.picking(columns)

    def add_outputs(
        self, action: Rule | LinearMap, argument: Affine, origins: Array, widths: Array | int = 1
    ) -> Affine:
        """Atoms or products, one for each origin, whose arguments lie one after another."""
        if not len(origins):
            return Affine.constant(np.zeros(0))
        groups, before = np.arange(len(origins)) + len(self.kind), self.forms.size
        argument = self._add_groups(action, Role.ATOM, argument, np.broadcast_to(widths, len(origins)), origins)
        outputs = Kind(action, Role.ATOM, 0).outputs
        columns = self._add_columns(np.repeat(groups, outputs), np.repeat(origins, outputs))
        self.output[groups] = columns[::outputs]
        for kind, part in self.sorted_by_kind(groups):
            self.trail.added.append(self._formula(kind, part, argument.take(self.slots(part)[0] - before)))
        return Affine.picking(columns)

    def add_rows(self, cone: Cone, rows: Affine, origins: Array, sides: Array | float = 0.0) -> None:
        self._add_groups(cone, Role.CONSTRAINT, rows, np.ones(rows.size, dtype=np.intp), origins)
        self.side[len(self.side) - rows.size :] = sides

    def add_to(self, slots: Array, terms: Affine, without: Array | None = None) -> None:
        """Add entry i of the terms to slot slots[i]. The triplets that `without` marks, in those slots, go."""
        forms, terms = self.forms, self.trail.record(self.ticket[slots], terms)
        touched = marked(slots, forms.size)
        stays = touched[forms.rows] if without is None else touched[forms.rows] & ~without
        terms = (forms.only(stays) + terms.summed(slots, forms.size)).merged()
        terms.offset[touched & (np.abs(terms.offset) < CANCELLED_SUM * self.trail.magnitudes[self.ticket])] = 0.0
        forms = forms.only(~touched[forms.rows])
        forms.offset = np.zeros(forms.size)
        self._changed(forms + terms)

    def substitute(self, columns: Array, by: Affine) -> None:
        """Whatever reads one of the columns reads the matching entry in its place."""
        places = np.full(len(self.maker), -1)
        places[columns] = np.arange(len(columns))
        is_use = (places >= 0)[self.forms.columns]
        uses = self.forms.only(is_use)
        self.add_to(uses.rows, by.take(places[uses.columns]).scaled(uses.values), is_use)

    def replace(self, atoms: Array, by: Affine) -> None:
        self.substitute(self.output[atoms], by)

    def define(self, formula: Formula) -> None:
        """Give a formula for variables that nothing reads any longer."""
        self.maker[formula.columns] = ELIMINATED
        tickets = self.trail.issue(formula.argument.size)
        self._keep(formula._replace(argument=self.trail.record(tickets, formula.argument)), tickets)
        self.forget()

    def eliminate(self, columns: Array, by: Affine) -> None:
        self.substitute(columns, by)
        self.define(Formula(columns, by))

    def drop(self, groups: Array) -> None:
        """For constraints, and for atoms and products that nothing reads."""
        self._keep_needed(groups)
        self.live[groups] = False
        self._clear_dropped()

    def _clear_dropped(self) -> None:
        self._changed(self.forms.only(self.live[self.owner][self.forms.rows]))

    def drop_unread(self) -> None:
        """Drop the atoms and products that nothing reads, then those that only they read, and so on."""
        makers = self.maker[self.forms.columns]
        readers = np.bincount(makers[makers >= 0], minlength=len(self.kind))
        groups = np.flatnonzero(self.where(lambda kind: kind.outputs > 0) & (readers == 0))
        if not len(groups):
            return
        while len(groups):
            self._keep_needed(groups)
            self.live[groups] = False
            makers = self.maker[self.forms.take(self.slots(groups)[0]).columns]
            makers = makers[makers >= 0]
            np.subtract.at(readers, makers, 1)
            groups = distinct(makers[readers[makers] == 0])
        self._clear_dropped()

    def outputs(self, groups: Array, kind: Kind) -> Array:
        """The columns of groups of one kind, (groups, outputs)."""
        return self.output[groups, None] + np.arange(kind.outputs)

    def _formula(self, kind: Kind, groups: Array, argument: Affine) -> Formula:
        return Formula.of(self.outputs(groups, kind).reshape(-1), argument, kind.action, kind.width)

    def _keep_needed(self, groups: Array) -> None:
        for kind, part in self.sorted_by_kind(groups):
            if len(part := part[self.needed[self.outputs(part, kind)].any(axis=1)]):
                slots = self.slots(part)[0]
                self._keep(self._formula(kind, part, self.forms.take(slots)), self.ticket[slots])

    def _keep(self, formula: Formula, tickets: Array) -> None:
        self.trail.removed.append((formula, tickets))
        self.needed[formula.argument.columns] = True
