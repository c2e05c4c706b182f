"""One sweep over a tape that writes out its conic form. Convexity lets each atom's value be a variable above it."""

from functools import partial
from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array, random_numbers
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.conic_form import ConicForm, Dialect, Recovered
from cvxpy_rls.oracles.conic.prices import objective_stages, prices_of, read_groups, summed_stages
from cvxpy_rls.oracles.conic.reading import read_tangents
from cvxpy_rls.oracles.conic.writer import ConicWriter
from cvxpy_rls.oracles.curvature.gram import gram
from cvxpy_rls.oracles.curvature.jacobians import Jacobians
from cvxpy_rls.oracles.maps.linear import Dense, Diagonal, LinearMap, Sparse
from cvxpy_rls.oracles.program import cone_of
from cvxpy_rls.oracles.tape import Layer, Node, Product, Role, Tape
from cvxpy_rls.protocol import Scales
from cvxpy_rls.runtime.waiting import checkpoint
from cvxpy_rls.sets.epigraph import Epigraph, scaled
from cvxpy_rls.sets.function import FEW_TERMS, Function, stack, total

# See `Footprint.extra_variables`.
VARIABLES_PER_ENTRY = 5

# What is left of a row is rounding when it is below this share of its terms.
CANCELLED = 1e-13


class Tightening(NamedTuple):
    """How a search for a feasible point changes the problem."""

    objective: float  # the weight of f_0
    functions: Array | float  # added to f_0 to f_m
    rows: dict[int, Array]  # added to the constraints' nodes


AS_WRITTEN = Tightening(1.0, 0.0, {})


def obstacle(tape: Tape, jacobians: Jacobians, tightening: Tightening, dialect: Dialect) -> str | None:
    """What keeps the tape from being written in this dialect, in the user's words."""
    if jacobians.opaque:
        return "an operator or a Dask array is known only by its products"
    prices = None
    idle = set() if tightening.objective else objective_stages(tape)
    for index, node in tape.nodes.items():
        rule = node.rule
        if node.role is not Role.ATOM or index in idle or rule.conic_obstacle(node.width, is_priced=False) is None:
            continue
        prices = prices or prices_of(tape)
        is_priced = bool(tightening.objective and prices[index].all())
        if is_priced and dialect.has_kinks and isinstance(rule, Support):
            continue
        if (reason := rule.conic_obstacle(node.width, is_priced)) is not None:
            return f"the atom {node.name} {reason}"
        if rule.is_smooth_term and not dialect.has_smooth_terms:
            return f"the atom {node.name} has no projection"
    return None


def write_conic_form(
    tape: Tape, jacobians: Jacobians, scales: Scales, tightening: Tightening, dialect: Dialect
) -> ConicForm:
    """For a tape that has no `obstacle`."""
    prices = {index: tightening.objective * each for index, each in prices_of(tape).items()}
    scale = scales.variables
    summed = summed_stages(tape, jacobians)
    added = sum(_most_variables(node) for index, node in tape.nodes.items() if index not in summed)
    writer = ConicWriter(tape.variables + added)
    blocks = [writer.variables(scale)]
    idle = set() if tightening.objective else objective_stages(tape)
    is_read = read_groups(tape, tightening.objective)
    epigraphs: dict[int, Epigraph] = {}
    for index, stage in enumerate(tape.stages):
        checkpoint()
        if index in summed and isinstance(stage, Node) and index not in idle:
            rows = partial(jacobians.first_rows, index)
            products = gram(rows, tape.variables, 2 * prices[index], tape.affine(0 * scale)[index])
            writer.add_quadratic(stack([writer.constant(np.ones(1)), blocks[0]]), products)
        if index in summed or index in idle:
            blocks.append(writer.constant(np.zeros(1)))
            continue
        u = _written(writer, stage.layer, blocks)
        if isinstance(stage, Product):
            height = stage.map.shape[1]
            blocks.append(stack([_times(stage.map, u[top : top + height]) for top in range(0, u.shape[0], height)]))
            continue
        if stage.role is Role.ATOM and not is_read[index].any():
            blocks.append(writer.constant(np.zeros(stage.groups)))
            continue
        if stage.role is Role.ATOM:
            epigraphs[index] = _where_read(writer, stage, u, prices[index], is_read[index], dialect)
        else:
            u = _without_cancelled_rows(u, stage.layer, blocks)
            if index in tightening.rows:
                u = u + writer.constant(np.broadcast_to(tightening.rows[index], (stage.width, stage.groups)).ravel())
            multipliers = writer.constrain(cone_of(stage), u, stage.width)
            epigraphs[index] = Epigraph(writer.constant(np.zeros(stage.groups)), multipliers)
        blocks.append(epigraphs[index].value)
    outputs = _written(writer, tape.outputs, blocks)
    shifts = np.broadcast_to(tightening.functions, tape.outputs.size - 1)[1:]
    read_duals = writer.at_most_zero(outputs[1:-1] + writer.constant(shifts)) if len(shifts) else None

    def recover(y: list[Array], weight: float) -> Recovered:
        duals = np.maximum(read_duals(y)[0], 0.0) if read_duals else np.zeros(0)
        weights = np.concatenate([[weight * tightening.objective], duals, [1.0]])
        return Recovered(duals, read_tangents(tape, epigraphs, y, weights))

    def count_pass() -> None:
        tape.sweeps += 2

    return writer.finish(tightening.objective * outputs[:1], scales, count_pass, recover)


def _most_variables(node: Node) -> int:
    return VARIABLES_PER_ENTRY * node.layer.size + node.groups * node.rule.footprint(node.width).extra_variables


def _times(matrix: LinearMap, function: Function) -> Function:
    if isinstance(matrix, Diagonal):
        return scaled(function, matrix.scale)
    if isinstance(matrix, Dense | Sparse) and matrix.entries <= FEW_TERMS:
        return function.combined(*matrix.triplets(), matrix.shape[0])
    if isinstance(matrix, Sparse):
        return function.premultiplied(matrix.matrix)
    used = np.unique(function.indices)
    if isinstance(matrix, Dense) and function.nnz < 0.1 * len(used) * function.shape[0]:
        if function.lengths.max() > 1 or len(used) < function.nnz:
            return function.premultiplied(matrix.matrix)
        return _with_columns(matrix.matrix[:, function.rows] * function.data, function.indices, function.shape[1])
    # Only the columns that the function uses are made dense.
    operand = np.zeros((len(used), function.shape[0]))
    operand[np.searchsorted(used, function.indices), function.rows] = function.data
    return _with_columns(matrix.forward(operand).T, used, function.shape[1])


def _with_columns(entries: Array, columns: Array, width: int) -> Function:
    is_stored = entries != 0
    starts = np.append(0, np.count_nonzero(is_stored, axis=1).cumsum())
    return Function(entries[is_stored], np.broadcast_to(columns, entries.shape)[is_stored], starts, width)


def _written(writer: ConicWriter, layer: Layer, blocks: list[Function]) -> Function:
    shares = [writer.constant(np.full(layer.size, layer.offset))]
    for block, rows, columns, matrix in layer.links:
        if not blocks[block].data.any():
            continue
        share = _times(matrix, blocks[block] if columns is None else blocks[block][columns])
        if rows is not None:
            starts = share.indptr[(np.arange(layer.size + 1) - rows.start).clip(0, share.shape[0])]
            share = Function(share.data, share.indices, starts, share.shape[1])
        shares.append(share)
    return total(shares)


def _where_read(
    writer: ConicWriter, node: Node, u: Function, prices: Array, is_read: Array, dialect: Dialect
) -> Epigraph:
    """The cones of a group with no weight would take a share of its domain's multiplier, which no tangent could show.

    Such a group is left out, and borrows a neighbour's tangent.
    """
    if is_read.all():
        return _atom(writer, node, u, prices, dialect)
    entries = np.flatnonzero(np.tile(is_read, node.width))
    value, reading, weight = _atom(writer, node, u[entries], prices[is_read], dialect)
    places = np.maximum(np.cumsum(is_read) - 1, 0)
    return Epigraph(value[places], lambda y: reading(y)[:, places], weight and (lambda y: weight(y)[places]))


def _without_cancelled_rows(u: Function, layer: Layer, blocks: list[Function]) -> Function:
    """Rows that are only the rounding of their terms, as in M - M' for M = V' diag(w) V, would become real ones.

    Terms within one block of variables are merged when the model is compiled. Those of products are not.
    """
    terms, random = np.zeros(layer.size), None
    for block, rows, columns, matrix in layer.links:
        if block == 0 or not blocks[block].data.any():
            continue
        random = random or random_numbers()
        sizes = _row_sizes(blocks[block])[slice(None) if columns is None else columns]
        unrelated = sizes * random.standard_normal((2, len(sizes)))
        terms[slice(None) if rows is None else rows] += np.abs(matrix.forward(unrelated)).max(axis=0)
    if random is None or not (is_cancelled := _row_sizes(u) < CANCELLED * terms).any():
        return u
    is_kept = ~is_cancelled[u.rows]
    return Function.from_terms(u.rows[is_kept], u.indices[is_kept], u.data[is_kept], u.shape)


def _row_sizes(function: Function) -> Array:
    return np.bincount(function.rows, np.abs(function.data), function.shape[0])


def _atom(writer: ConicWriter, node: Node, u: Function, prices: Array, dialect: Dialect) -> Epigraph:
    rule, is_priced = node.rule, prices > 0
    if rule.prefers_cones(node.width) and not dialect.has_kinks:
        return rule.conic_form(writer, u, node.width, None)
    if is_priced.any() != is_priced.all():
        return _in_two_parts(writer, node, u, prices, dialect)
    if isinstance(rule, Support) and is_priced.all():
        slopes = writer.add_support(rule.dual_set, u, node.width, prices)
        return Epigraph(writer.constant(np.zeros(len(prices))), slopes)
    return rule.conic_form(writer, u, node.width, prices if is_priced.all() else None)


def _in_two_parts(writer: ConicWriter, node: Node, u: Function, prices: Array, dialect: Dialect) -> Epigraph:
    """For a node that holds both atoms that only the objective reads and others."""
    grid = np.arange(u.shape[0]).reshape(node.width, -1)
    parts = [np.flatnonzero(prices > 0), np.flatnonzero(prices <= 0)]
    halves = [_atom(writer, node, u[grid[:, part].reshape(-1)], prices[part], dialect) for part in parts]
    order = np.argsort(np.concatenate(parts))
    value = stack([half.value for half in halves])[order]

    def weight(y: list[Array]) -> Array:
        of_others = halves[1].weight
        assert of_others is not None
        of_priced = prices[parts[0]] if halves[0].weight is None else halves[0].weight(y)
        return np.append(of_priced, of_others(y))[order]

    return Epigraph(
        value, lambda y: np.hstack([half.reading(y) for half in halves])[:, order], halves[1].weight and weight
    )
