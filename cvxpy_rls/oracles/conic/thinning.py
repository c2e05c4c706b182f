"""A working set of rows, for limits on many rows and for maxima and tail means over them, where few rows matter.

A thin tape keeps the rows near the threshold, and holds each other row on its linear piece. Its functions lie below the
whole tape's, and equal them wherever no held row has crossed. A sum of hinges is not thinned: in a nearby problem so
many of its rows cross that the level-set method is as fast.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.cones.nonnegative import Nonnegative
from cvxpy_rls.conic_form import ConicForm, Dialect, Iterate, Recovered
from cvxpy_rls.oracles.conic.from_tape import AS_WRITTEN, write_conic_form
from cvxpy_rls.oracles.curvature.jacobians import Jacobians
from cvxpy_rls.oracles.maps.linear import Dense, Sparse
from cvxpy_rls.oracles.tape import Layer, Link, Node, Tape
from cvxpy_rls.protocol import Scales
from cvxpy_rls.sets.balls import L1Ball
from cvxpy_rls.sets.base import ConvexSet
from cvxpy_rls.sets.epigraph import Tangent
from cvxpy_rls.sets.simplex import CappedSimplex, Simplex

# Of m rows in n variables, this many times n + √m are kept for each point. On frontiers of CVaR limits, one solve in
# ten then needs a second working set. With 1 a third of them do, and with 2.5 the whole sweep is a tenth slower.
NEAREST = 1.6

# Thinning must leave at most this share of the entries.
THIN = 0.125

# The nodes' arguments at one point.
Arguments = dict[int, Array]


class Split(NamedTuple):
    """One node's rows."""

    kept: Array
    slopes: Array  # of all the rows, and zero on those that are kept
    dual_set: ConvexSet  # of those that are kept


def split_rows(
    tape: Tape, jacobians: Jacobians, entries: float, points: Sequence[Arguments], row_norms: dict[int, Array]
) -> dict[int, Split] | None:
    """None if too few of the problem's `entries` would go, or if too many rows cross between the points."""
    inner = {link.block - 1 for stage in tape.stages for link in stage.layer.nonlinear}
    counts = {
        index: count
        for index, node in tape.nodes.items()
        if index not in inner and _has_threshold(node)
        if (count := math.ceil(NEAREST * (tape.variables + math.sqrt(node.layer.size)))) < node.layer.size
    }
    saved = sum((tape.nodes[index].layer.size - count) * jacobians.widths[index] for index, count in counts.items())
    if saved <= (1 - THIN) * entries:
        return None
    splits = {}
    for index, count in counts.items():
        norms = row_norms.get(index, 1.0)
        arguments = [point[index] / np.where(norms > 0, norms, 1.0) for point in points]
        if (rows := _split(tape.nodes[index], arguments, count)) is None:
            return None
        splits[index] = rows
    return splits


def _has_threshold(node: Node) -> bool:
    kind = getattr(node.rule, "dual_set", None)
    is_tail = isinstance(kind, CappedSimplex | Simplex | L1Ball) and node.groups == 1
    return not node.layer.nonlinear and (is_tail or kind == Nonnegative())


def _split(node: Node, arguments: list[Array], count: int) -> Split | None:
    """The first point tells each row's piece. Every point keeps the rows that are least deep in those pieces."""
    assert isinstance(node.rule, Support)
    kind, is_kept = node.rule.dual_set, np.zeros(node.layer.size, dtype=bool)
    slopes = kind.support(arguments[0])[1].reshape(-1) if isinstance(kind, CappedSimplex) else 0.0 * is_kept
    for u in arguments:
        depths = np.where(slopes > 0, 1.0, -1.0) * _heights(kind, u).reshape(-1)
        if np.count_nonzero(depths < 0) > count:
            return None
        is_kept[np.argpartition(depths, count)[:count]] = True
    kept = np.flatnonzero(is_kept)
    if isinstance(kind, CappedSimplex):
        if not (total := float(slopes[kept].sum())) > 0:  # so many rows tie that the tail has lost its edge
            return None
        kind, slopes[kept] = CappedSimplex(total), 0.0
    return Split(kept, slopes, kind)


def _heights(kind: ConvexSet, u: Array) -> Array:
    """Above the threshold."""
    if isinstance(kind, CappedSimplex):
        return u - kind.pivot(u)
    u = np.abs(u) if isinstance(kind, L1Ball) else u
    return u if kind == Nonnegative() else u - u.max()


def write_thin_form(
    tape: Tape,
    jacobians: Jacobians,
    scales: Scales,
    dialect: Dialect,
    splits: dict[int, Split],
    x: Array,
    arguments: Arguments,
) -> ConicForm:
    """Given the arguments at x. What it recovers has the tangents of all the rows."""
    thin = _thin(tape, jacobians, splits, x, arguments)
    form = write_conic_form(thin, Jacobians(thin), scales, AS_WRITTEN, dialect)

    def recover(iterate: Iterate, weight: float) -> Recovered:
        recovered = form.recover(iterate, weight)
        for index, (kept, slopes, _) in splits.items():
            whole = slopes.copy()
            whole[kept] = recovered.tangents[index].slope.reshape(-1)
            recovered.tangents[index] = Tangent(0.0, tape.nodes[index].grouped(whole))
        return recovered

    calls, period = itertools.count(), max(sum(matrix.entries for matrix in tape.maps) // (form.matrix.nnz + 1), 1)

    def count_pass() -> None:
        """By the share of the data, rounded up."""
        tape.sweeps += 2 * (next(calls) % period == 0)

    return form._replace(recover=recover, count_pass=count_pass)


def _thin(tape: Tape, jacobians: Jacobians, splits: dict[int, Split], x: Array, arguments: Arguments) -> Tape:
    """Every stage keeps its number, so a product may be left that nothing reads."""
    stages, outputs = list(tape.stages), tape.outputs
    for index, (kept, _, kind) in splits.items():
        node, rows = tape.nodes[index], jacobians.first_rows(index, kept)
        link = Link(0, None, None, Sparse(sp.csr_array(rows)) if sp.issparse(rows) else Dense(rows))
        layer = Layer(len(kept), arguments[index].reshape(-1)[kept] - rows @ x, [link], [])
        width, groups = (1, len(kept)) if node.width == 1 else (len(kept), 1)
        stages[index] = Node(layer, Support(kind), width, groups, node.role, np.array([groups]), False, node.name)
    values, gradients = _held(tape, splits, arguments)
    linear = [*outputs.linear, Link(0, None, None, Dense(gradients))]
    # A constraint's penalty is no part of a conic form.
    links = [link for link in outputs.nonlinear if link.block - 1 not in splits or stages[link.block - 1].size == 1]
    return Tape(tape.variables, stages, Layer(outputs.size, outputs.offset + values - gradients @ x, linear, links))


def _held(tape: Tape, splits: dict[int, Split], arguments: Arguments) -> tuple[Array, Array]:
    """What the held rows add to each output, and its gradient. It costs a sweep."""
    slopes = {index: tape.nodes[index].grouped(rows.slopes) for index, rows in splits.items() if rows.slopes.any()}
    terms = {index + 1: (y * arguments[index]).sum(axis=0) for index, y in slopes.items()}
    seeds = [tape.seed(weights) for weights in np.eye(tape.outputs.size)]
    seeds = [{block: seed[block] for block in terms if block in seed} for seed in seeds]
    values = [sum(weights @ terms[block] for block, weights in seed.items()) for seed in seeds]
    return np.array(values), np.array([each.get(0, np.zeros(tape.variables)) for each in tape.reverse(slopes, seeds)])
