"""The conic form of a thin tape, for a re-solve with limits on many rows, or with maxima and tail means over them.

It keeps the rows near the threshold, with no weights, so its functions lie below the whole tape's. A sum of hinges is
not thinned here: in a nearby problem so many of its rows cross that the level-set method is as fast.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.cones.nonnegative import Nonnegative
from cvxpy_rls.conic_form import ConicForm, Dialect, Iterate, Recovered
from cvxpy_rls.oracles.conic.from_tape import AS_WRITTEN, write_conic_form
from cvxpy_rls.oracles.curvature.jacobians import Jacobians
from cvxpy_rls.oracles.rows.selection import dual_set_of, heights, holding, is_tail
from cvxpy_rls.oracles.rows.thin_tape import (
    Cutter,
    Kept,
    affine_part,
    gradients_of,
    only_summed,
    output_seeds,
    thin_tape,
    with_affine,
)
from cvxpy_rls.oracles.tape import Adjoints, Affines, Node, Tape
from cvxpy_rls.protocol import Scales
from cvxpy_rls.sets.epigraph import Tangent
from cvxpy_rls.sets.simplex import CappedSimplex

# Of m rows in n variables, this many times n + √m are kept for each point. On frontiers of CVaR limits, one solve in
# ten then needs a second working set. With 1 a third of them do, and with 2.5 the whole sweep is a tenth slower.
NEAREST = 1.6

# Thinning must leave at most this share of the entries.
THIN = 0.125

# The nodes' arguments at one point.
Arguments = dict[int, Array]


class Split(NamedTuple):
    """One node's rows."""

    kept: Kept
    slopes: Array  # of all the rows, and zero on those that are kept


def split_rows(
    tape: Tape, jacobians: Jacobians, entries: float, points: Sequence[Arguments], row_norms: dict[int, Array]
) -> dict[int, Split] | None:
    """None if too few of the problem's `entries` would go, or if too many rows cross between the points."""
    nodes = {index: tape.nodes[index] for index in only_summed(tape)}
    counts = {
        index: count
        for index, node in nodes.items()
        if is_tail(node) or dual_set_of(node) == Nonnegative()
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


def _split(node: Node, arguments: list[Array], count: int) -> Split | None:
    """The first point tells each row's piece. Every point keeps the rows that are least deep in those pieces."""
    assert isinstance(node.rule, Support)
    kind, is_kept = node.rule.dual_set, np.zeros(node.layer.size, dtype=bool)
    slopes = kind.support(arguments[0])[1].reshape(-1) if isinstance(kind, CappedSimplex) else 0.0 * is_kept
    for u in arguments:
        depths = np.where(slopes > 0, 1.0, -1.0) * heights(kind, u).reshape(-1)
        if np.count_nonzero(depths < 0) > count:
            return None
        is_kept[np.argpartition(depths, count)[:count]] = True
    if (kept := holding(node, np.flatnonzero(is_kept), slopes)) is None:
        return None
    slopes[kept.rows] = 0.0
    return Split(kept, slopes)


def write_thin_form(
    tape: Tape,
    jacobians: Jacobians,
    scales: Scales,
    dialect: Dialect,
    splits: dict[int, Split],
    x: Array,
    affines: Affines,
) -> ConicForm:
    """Given the affine parts at x. What it recovers has the tangents of all the rows."""
    seeds = output_seeds(tape)
    cutter = Cutter(tape, jacobians, seeds)
    thin = thin_tape(tape, {index: cutter.rows(index, split.kept, x, affines) for index, split in splits.items()})
    values, gradients = _held(tape, seeds, splits, affines)
    thin = with_affine(thin, gradients, values - gradients @ x)
    form = write_conic_form(thin, Jacobians(thin), scales, AS_WRITTEN, dialect)

    def recover(iterate: Iterate, weight: float) -> Recovered:
        recovered = form.recover(iterate, weight)
        for index, (kept, slopes) in splits.items():
            whole = slopes.copy()
            whole[kept.rows] = recovered.tangents[index].slope.reshape(-1)
            recovered.tangents[index] = Tangent(0.0, tape.nodes[index].grouped(whole))
        return recovered

    calls, period = itertools.count(), max(sum(matrix.entries for matrix in tape.maps) // (form.matrix.nnz + 1), 1)

    def count_pass() -> None:
        """By the share of the data, rounded up."""
        tape.sweeps += 2 * (next(calls) % period == 0)

    return form._replace(recover=recover, count_pass=count_pass)


def _held(tape: Tape, seeds: list[Adjoints], splits: dict[int, Split], affines: Affines) -> tuple[Array, Array]:
    """Each output's affine part with what the held rows add, and its gradient. It costs a sweep."""
    slopes = {index: tape.nodes[index].grouped(rows.slopes) for index, rows in splits.items() if rows.slopes.any()}
    values = np.array(affine_part(affines, -1))
    for index, y in slopes.items():  # each is a tail, with one value
        prices = np.array([seed[index + 1][0] if index + 1 in seed else 0.0 for seed in seeds])
        values += prices * (y[:, 0] @ affine_part(affines, index))
    blocks = {link.block for link in tape.outputs.linear} | {index + 1 for index in slopes}
    seeds = [{block: seed[block] for block in blocks & seed.keys()} for seed in seeds]
    return values, gradients_of(tape.reverse(slopes, seeds), tape.variables)
