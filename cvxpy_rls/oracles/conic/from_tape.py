"""One sweep over a tape that writes out its rows. Convexity lets each atom's value be a variable above the atom."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.cones.linear import Nonnegative, Semidefinite
from cvxpy_rls.conic_form import Unfolded
from cvxpy_rls.oracles.conic.epigraph_rows import epigraph, has_rows, semidefinite
from cvxpy_rls.oracles.conic.prices import prices_of, summed_stages
from cvxpy_rls.oracles.conic.writer import Function, Reader, Sheet, scaled, stack
from cvxpy_rls.oracles.curvature.gram import gram
from cvxpy_rls.oracles.curvature.jacobians import Jacobians
from cvxpy_rls.oracles.maps.linear import Dense, Diagonal, LinearMap, Sparse
from cvxpy_rls.oracles.program import cone_of
from cvxpy_rls.oracles.tape import Layer, Node, Product, Role, Tape
from cvxpy_rls.protocol import Scales
from cvxpy_rls.runtime.waiting import checkpoint

# No atom of vectors takes more new variables than this for each entry of its argument.
MOST_VARIABLES = 4


class Tightening(NamedTuple):
    """How a search for a feasible point changes the problem."""

    objective: float  # the weight of f_0
    functions: Array | float  # added to f_0 to f_m
    rows: dict[int, Array]  # added to the constraints' nodes


def unfold(
    tape: Tape, jacobians: Jacobians, scales: Scales, tightening: Tightening, keeps_kinks: bool
) -> Unfolded | None:
    prices = {index: tightening.objective * each for index, each in prices_of(tape).items()}
    scale, summed = scales.variables, summed_stages(tape, jacobians)
    for index, node in tape.nodes.items():
        is_priced = bool(prices[index].all())
        is_kept = keeps_kinks and isinstance(node.rule, Support) and is_priced
        if node.role is Role.ATOM and not (is_kept or has_rows(node.rule, is_priced)):
            return None
    sheet = Sheet(tape.variables + sum(_most_variables(node) for i, node in tape.nodes.items() if i not in summed))
    blocks, readers = [sheet.variables(scale)], dict[int, Reader]()
    for index, stage in enumerate(tape.stages):
        checkpoint()
        if index in summed:
            if isinstance(stage, Node):
                rows, offsets = partial(jacobians.first_rows, index), tape.affine(0 * scale)[index]
                products = gram(rows, tape.variables, 2 * prices[index], offsets)
                sheet.charge(stack([sheet.constant(np.ones(1)), blocks[0]]), products)
                readers[index] = lambda _: np.zeros((0, 1))
            blocks.append(sheet.constant(np.zeros(1)))
            continue
        u = _written(sheet, stage.layer, blocks)
        if isinstance(stage, Product):
            height = stage.map.shape[1]
            value = stack([_times(stage.map, u[top : top + height]) for top in range(0, u.shape[0], height)])
        elif stage.role is Role.ATOM:
            value, readers[index] = _atom(sheet, stage, u, prices[index], keeps_kinks)
        else:
            if index in tightening.rows:
                u = u + sheet.constant(np.broadcast_to(tightening.rows[index], (stage.width, stage.groups)).ravel())
            value, readers[index] = sheet.constant(np.zeros(stage.groups)), _constraint(sheet, stage, u)
        blocks.append(value)
    outputs = _written(sheet, tape.outputs, blocks)
    shifts = np.broadcast_to(tightening.functions, tape.outputs.size - 1)[1:]
    duals = sheet.enter(Nonnegative(), outputs[1:-1] + sheet.constant(shifts)) if len(shifts) else None

    def fold(z: Array, y: list[Array]) -> tuple[Array, Array, dict[int, Array]]:
        tangents = {index: read(y) for index, read in readers.items()}
        return z[: len(scale)] * scale, np.maximum(duals(y)[0], 0.0) if duals else np.zeros(0), tangents

    def count_pass() -> None:
        tape.sweeps += 2

    unit = scales.slopes[0] / math.sqrt(len(scale))
    return sheet.finish(tightening.objective * outputs[:1], unit, scales.unit, count_pass, fold)


def _most_variables(node: Node) -> int:
    rows = getattr(getattr(node.rule, "dual_set", None), "rows", None)
    return MOST_VARIABLES * node.layer.size + (node.groups * (rows + node.width // rows) ** 2 if rows else 0)


def _times(matrix: LinearMap, function: Function) -> Function:
    if isinstance(matrix, Diagonal):
        return scaled(function, matrix.scale)
    if isinstance(matrix, Sparse):
        return sp.csr_array(matrix.matrix) @ function
    used = np.unique(function.indices)
    if isinstance(matrix, Dense) and function.nnz < 0.1 * len(used) * function.shape[0]:
        return sp.csr_array(matrix.matrix) @ function
    operand, rows = np.zeros((len(used), function.shape[0])), np.arange(function.shape[0])
    operand[np.searchsorted(used, function.indices), rows.repeat(np.diff(function.indptr))] = function.data
    product = matrix.forward(operand).T
    is_stored = product != 0
    starts, columns = np.append(0, is_stored.sum(axis=1).cumsum()), np.broadcast_to(used, product.shape)[is_stored]
    return sp.csr_array((product[is_stored], columns, starts), (len(product), function.shape[1]))


def _written(sheet: Sheet, layer: Layer, blocks: list[Function]) -> Function:
    total = sheet.constant(np.full(layer.size, layer.offset))
    for block, rows, columns, matrix in layer.links:
        if not blocks[block].data.any():
            continue
        share = _times(matrix, blocks[block] if columns is None else blocks[block][columns])
        if rows is not None:
            starts = np.pad(share.indptr, (rows.start, layer.size - rows.stop), mode="edge")
            share = sp.csr_array((share.data, share.indices, starts), shape=total.shape)
        total = total + share
    return total


def _constraint(sheet: Sheet, node: Node, u: Function) -> Reader:
    cone = cone_of(node)
    return semidefinite(sheet, u, node.width) if cone == Semidefinite() else sheet.enter(cone, u, node.width)


def _atom(sheet: Sheet, node: Node, u: Function, prices: Array, keeps_kinks: bool) -> tuple[Function, Reader]:
    """A node may hold both atoms that only the objective reads and others."""
    rule, width, is_priced = node.rule, node.width, prices > 0
    if isinstance(rule, Support) and not keeps_kinks:
        return epigraph(sheet, rule, u, width, None)
    if is_priced.any() != is_priced.all():
        grid, parts = (
            node.grouped(np.arange(node.layer.size)),
            [np.flatnonzero(side) for side in (is_priced, ~is_priced)],
        )
        halves = [_atom(sheet, node, u[grid[:, part].reshape(-1)], prices[part], keeps_kinks) for part in parts]
        order = np.argsort(np.concatenate(parts))
        return stack([value for value, _ in halves])[order], lambda y: np.hstack([read(y) for _, read in halves])[
            :, order
        ]
    if isinstance(rule, Support) and is_priced.all():
        rows = sheet.enter(rule.dual_set, u, width, prices)
        return sheet.constant(np.zeros(len(prices))), lambda y: rows(y) / prices
    return epigraph(sheet, rule, u, width, prices if is_priced.all() else None)
