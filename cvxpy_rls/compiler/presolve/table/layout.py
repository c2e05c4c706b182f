"""Between a model's graph and the flat table on which the reductions work."""

from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.compiler.affine import Affine, stack
from cvxpy_rls.compiler.graph import Application, Constraint, Graph, Multiplication, Source
from cvxpy_rls.compiler.model import Model
from cvxpy_rls.compiler.presolve.table.flat import OBJECTIVE, VARIABLE, Flat, Kind, distinct, marked
from cvxpy_rls.compiler.presolve.table.trail import Trail
from cvxpy_rls.oracles.maps.linear import LinearMap
from cvxpy_rls.oracles.tape import Role


class Rebuilt(NamedTuple):
    model: Model
    columns: Array  # the table's number for each of the graph's columns
    tickets: dict[Source | Constraint, Array]  # of the entries of each argument


def _by_group(argument: Affine, width: int) -> Affine:
    if width in (1, argument.size):
        return argument
    return argument.summed(argument.positions.reshape(-1, width).T, argument.size)


def flatten(model: Model) -> tuple[Flat, dict[Source | Constraint, int]]:
    """The table, and the first slot of each argument. A written column keeps its number, and a slot's is its ticket."""
    flat = Flat()
    parts: list[Source | Constraint] = [*model.graph.sources, *model.constraints]
    arguments, blocks = [model.objective], [(flat.number(Kind(None, Role.ATOM, 1)), 1, len(parts), 0)]
    for origin, part in enumerate(parts):
        if isinstance(part, Constraint):
            kind, name, start = Kind(part.cone, part.role, part.width), part.label, 0
        elif isinstance(part, Application):
            kind, name, start = Kind(part.rule, part.role, part.width), part.name, part.start
        elif isinstance(part, Multiplication):
            kind, name, start = Kind(part.map, Role.ATOM, part.map.shape[1]), "a product", part.start
        else:
            flat.names.append("that stands for a slack variable")
            continue
        flat.names.append(name)
        arguments.append(part.argument if isinstance(part, Multiplication) else _by_group(part.argument, kind.width))
        blocks.append((flat.number(kind), part.argument.size // kind.width, origin, start))
    flat.names.append("the objective")
    kinds, counts, origins, starts = np.array(blocks).T
    widths, outputs = np.array([(kind.width, kind.outputs) for kind in flat.kinds])[kinds].T
    flat.forms = stack(arguments).merged()
    flat.ticket, flat.trail = flat.forms.positions, Trail(flat.forms.offset)
    flat.kind, flat.origin = np.repeat(kinds, counts), np.repeat(origins, counts)
    groups, ends, slots = np.arange(len(flat.kind)), np.cumsum(counts), np.cumsum(counts * widths) - counts * widths
    within = groups - np.repeat(ends - counts, counts)
    flat.first = np.repeat(slots, counts) + within * np.repeat(widths, counts)
    flat.output = np.repeat(starts, counts) + within * np.repeat(outputs, counts)
    flat.owner, flat.live = np.repeat(groups, np.repeat(widths, counts)), np.ones(len(groups), dtype=bool)
    flat.side, flat.written_groups = np.zeros(len(groups)), len(groups)
    for constraint, end in zip(model.constraints[::-1], ends[::-1].tolist(), strict=False):
        flat.side[end - constraint.groups : end] = constraint.side
    sources = model.graph.sources
    flat.home = np.repeat(np.arange(len(sources)), [source.size for source in sources])
    flat.maker = np.full(model.graph.columns, VARIABLE)
    is_made = np.array([type(source) is not Source for source in sources])
    flat.maker[is_made[flat.home]] = np.repeat(groups, np.repeat(outputs, counts))
    flat.is_state, flat.needed = np.zeros((2, model.graph.columns), dtype=bool)
    firsts = {parts[origin]: slot for origin, slot in zip(origins[1:].tolist(), slots[1:].tolist(), strict=True)}
    return flat, firsts


def levels(flat: Flat) -> Array:
    """By group: how many atoms and products lie on the longest path to it from the variables."""
    readers, count = flat.forms.only(flat.maker[flat.forms.columns] >= 0), len(flat.kind)
    readers = Affine(flat.maker[readers.columns], flat.owner[readers.rows], readers.values, np.broadcast_to(0.0, count))
    waiting, result = np.bincount(readers.columns, minlength=count), np.zeros(count, dtype=np.intp)
    ready, level = np.flatnonzero((waiting == 0) & flat.live), 0
    while len(ready):
        result[ready], level = level, level + 1
        reached = readers.take(ready).columns
        np.subtract.at(waiting, reached, 1)
        ready = distinct(reached[waiting[reached] == 0])
    return result


def rebuild(flat: Flat) -> Rebuilt:
    graph, constraints, tickets = Graph(), [], dict[Source | Constraint, Array]()
    columns = [np.flatnonzero(flat.maker == VARIABLE)]
    places = np.zeros(len(flat.maker) + 1, dtype=np.intp)
    places[columns[0]] = np.arange(len(columns[0]))
    if not len(columns[0]):  # the solver needs one; it is given the number after the last column
        columns = [np.array([len(flat.maker)])]
    graph.variables(len(columns[0]))

    def renumbered(slots: Array) -> Affine:
        forms = flat.forms.take(slots)
        return Affine(forms.rows, places[forms.columns], forms.values, forms.offset)

    kinds = list(flat.kinds)
    flat.forget()
    for groups in _blocks(flat):
        kind, name = kinds[flat.kind[groups[0]]], flat.names[flat.origin[groups[0]]]
        slots = flat.first[groups, None] + np.arange(kind.width)
        slots = (slots if isinstance(kind.action, LinearMap) else slots.T).reshape(-1)
        if not kind.outputs:
            constraints.append(
                Constraint(kind.action, renumbered(slots), kind.width, kind.role, name, flat.side[groups])
            )
            tickets[constraints[-1]] = flat.ticket[slots]
            continue
        if isinstance(kind.action, Rule):
            source: Source = graph.apply(kind.action, renumbered(slots), kind.width, name)
        else:
            source = graph.add_product(kind.action, renumbered(slots))
        tickets[source] = flat.ticket[slots]
        columns.append(flat.outputs(groups, kind).reshape(-1))
        places[columns[-1]] = np.arange(source.start, graph.columns)
    model = Model(graph, renumbered(np.array([OBJECTIVE])), constraints, [], {})
    return Rebuilt(model, np.concatenate(columns), tickets)


def _blocks(flat: Flat) -> list[Array]:
    """The groups that make each atom, product and constraint, in an order in which they can be computed.

    Rows that have come to read an atom go apart from those that have not, which are cheaper.
    """
    groups = np.flatnonzero(flat.live)[1:]
    forms = flat.forms
    is_curved = marked(flat.owner[forms.rows[flat.is_curved[forms.columns]]], len(flat.kind))[groups]
    is_constraint = flat.by_kind(lambda kind: not kind.outputs)[groups]
    stages = np.where(is_constraint, len(flat.kind), levels(flat)[groups])
    sorts = (flat.origin[groups] * 2 + is_curved) * len(flat.kinds) + flat.kind[groups]
    order = np.lexsort((sorts, stages))
    changes = np.flatnonzero(np.diff(sorts[order]) | np.diff(stages[order])) + 1
    return np.split(groups[order], changes) if len(groups) else []
