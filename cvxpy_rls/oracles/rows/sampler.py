"""The thin problems of one solve: a sample of the rows at first, and then the rows that matter near each solution.

The sizes, and holding far rows on their linear pieces, follow Portnoy and Koenker, "The Gaussian Hare and the Laplacian
Tortoise", Statistical Science 12, 1997. The weights and the tangents, see `thin_tape`, carry that to any atom.
"""

from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array, random_numbers
from cvxpy_rls.oracles.curvature.jacobians import Jacobians
from cvxpy_rls.oracles.maps.linear import Dense, Diagonal, Sparse
from cvxpy_rls.oracles.program import Program
from cvxpy_rls.oracles.rows.selection import Selector, is_sum, is_tail
from cvxpy_rls.oracles.rows.thin_tape import (
    Cutter,
    Kept,
    affine_part,
    entries_of,
    gradients_of,
    height,
    on_rows,
    only_summed,
    output_seeds,
    thin_tape,
    with_affine,
)
from cvxpy_rls.oracles.scales.softening import Softening
from cvxpy_rls.oracles.tape import Adjoints, Affines, Node, Product, Role, Sweep, Tape

# Of m rows in n variables, this many times √n m^(2/3) are kept. At that size a sample's solution is near enough for
# as many rows again to hold most of those that will cross their kinks.
KEPT_ROWS = 0.6

# A node is thinned if that leaves at most this share of its rows.
MOST_SHARE = 0.3

# Rows that tie on a kink are all kept. At this many times the usual number, their copy would be too much of the data.
MOST_GROWTH = 3

# Below this many entries of data, a step costs mostly calls, and thin problems take more steps.
LEAST_ENTRIES = 3e6

# Thinning must leave at most this share of the entries that a sweep reads.
THIN = 0.25


# Scales need only be right to some per cent, so they are read off one in so many of the rows that are kept.
MEASURED_SHARE = 3


# An expansion is not stepped on row by row, so it can afford this many times the rows. That mostly saves a round.
EXPANDED_ROWS = 1.5

# In it every row has this share of the mean curvature on top, so that no direction is without any.
FLATTEST = 1e-3


class Anchor(NamedTuple):
    """A point, evaluated on all the rows."""

    x: Array
    affines: Affines
    sweep: Sweep
    gradients: Array  # a row for each output


class Thin(NamedTuple):
    tape: Tape
    kept: dict[int, Kept]
    softenings: dict[int, Softening]


def counts_to_keep(tape: Tape, jacobians: Jacobians) -> dict[int, int]:
    """By tall node. It is empty if thinning them would save too little."""
    entries = sum(matrix.entries for matrix in set(tape.maps))
    if entries < LEAST_ENTRIES:
        return {}
    if not all(isinstance(matrix, Dense | Sparse | Diagonal) for matrix in tape.maps):  # others have no rows to copy
        return {}
    counts, left = {}, 0.0
    candidates = [index for index in only_summed(tape) if _can_thin(tape.nodes[index])]
    for index, node in tape.nodes.items():
        count = int(KEPT_ROWS * tape.variables**0.5 * height(node) ** (2 / 3))
        if index in candidates and count <= MOST_SHARE * height(node):
            counts[index] = count
        left += node.layer.size * jacobians.widths[index] * counts.get(index, height(node)) / height(node)
    return counts if left <= THIN * entries else {}


def _can_thin(node: Node) -> bool:
    return node.role is Role.ATOM and len(node.parts) == 1 and (is_sum(node) or is_tail(node))


class Sampler:
    def __init__(self, tape: Tape, jacobians: Jacobians, seeds: list[Adjoints], counts: dict[int, int]) -> None:
        """`seeds` are those of the tape's outputs."""
        self._tape = tape
        self._seeds = seeds
        self._cutter = Cutter(tape, jacobians, seeds)
        random = random_numbers()
        self._selectors = {
            index: Selector(tape.nodes[index], count, jacobians.leverage(index), self._prices(index), random)
            for index, count in counts.items()
        }

    def _prices(self, index: int) -> Array:
        shares = [seed[index + 1] for seed in self._seeds if index + 1 in seed]
        if len(shares) == 1:
            return shares[0]
        return sum((share / share.sum() for share in shares), np.full(1, 1e-300))

    def first(self, softenings: dict[int, Softening]) -> Thin:
        """A weighted sample, with no tangents."""
        tape, origin = self._tape, np.zeros(self._tape.variables)
        kept = {index: selector.first() for index, selector in self._selectors.items()}
        affines = tape.affine(origin)
        thin = thin_tape(tape, {index: self._cutter.rows(index, each, origin, affines) for index, each in kept.items()})
        return Thin(with_affine(thin, self._linear_terms(kept), np.array(affine_part(affines, -1))), kept, softenings)

    def _linear_terms(self, kept: dict[int, Kept]) -> Array:
        """The gradients of the outputs' affine parts.

        Where those sum over the rows of an atom, they take its sample. The two are one loss, as a hinge and a line are
        a quantile's, and their errors mostly cancel.
        """
        tape = self._tape
        blocks = {link.block for link in tape.outputs.linear}
        seeds = [{block: seed[block] for block in blocks & seed.keys()} for seed in self._seeds]
        for index, (rows, weights, _) in kept.items():
            node = tape.nodes[index]
            for seed, whole in zip(seeds, self._seeds, strict=True):
                for block in {link.block for link in node.layer.linear} & seed.keys():
                    is_untouched = seed[block] is whole[block]
                    if block and index + 1 in whole and tape.sizes[block] == node.groups and is_untouched:
                        seed[block] = np.zeros(node.groups)
                        seed[block][rows] = weights * whole[block][rows]
        return gradients_of(tape.reverse({}, seeds) if any(blocks) else seeds, tape.variables)

    def near(self, anchor: Anchor, softenings: dict[int, Softening], is_close: bool) -> Thin | None:
        """With each output's value and gradient at the anchor. None if too many rows lie on their kinks."""
        tape, (x, affines, sweep, gradients) = self._tape, anchor
        kept, parts, softenings, arguments = {}, {}, dict(softenings), [*affines[:-1], None]
        for index, selector in self._selectors.items():
            node, u, y = tape.nodes[index], sweep.arguments[index], sweep.gradients[index]
            state = softenings.get(index)
            if is_close and state is None and node.width == 1:
                chosen = selector.by_curvature(u, EXPANDED_ROWS)
                curvatures = node.rule.curvature(u[:, chosen.rows], 0.0, 0.0).diagonal[0]
                parts[index] = self._cutter.expansion(index, chosen, x, curvatures + FLATTEST * curvatures.mean())
                arguments[index] = np.zeros(parts[index].node.groups)
                continue
            if state is None:
                kept[index] = selector.by_curvature(u)
            else:
                near = selector.near_kinks(u, y, (y != state.centre).reshape(-1, height(node)).any(axis=0))
                if near is None or len(near.rows) > MOST_GROWTH * selector.count:
                    return None
                kept[index] = near
                softenings[index] = state._replace(centre=on_rows(node, state.centre, near.rows))
            parts[index] = self._cutter.rows(index, kept[index], x, affines)
            arguments[index] = affine_part(affines, index)[entries_of(node, kept[index].rows)]
        thin = thin_tape(tape, parts)

        def kernel(index: int, node: Node, u: Array) -> tuple[Array, Array]:
            state = softenings.get(index)
            return node.rule.exact(u) if state is None else node.rule.smoothed(u, state.centre, state.mu)

        part = thin.forward(arguments, kernel)
        gradients = gradients - gradients_of(thin.reverse(part.gradients, output_seeds(thin)), len(x))
        values = sweep.outputs - part.outputs - gradients @ x
        gradients[-1] = values[-1] = 0.0  # the penalties are all kept, so this is rounding
        return Thin(with_affine(thin, gradients, values), kept, softenings)


def stand_in(program: Program) -> Program:
    """A program with the same scales: a sample of this one, if that is tall and dense, and its rows are alike."""
    tape = program.tape
    if any(isinstance(stage, Product) and isinstance(stage.map, Sparse) for stage in tape.stages):
        return program  # picking its rows takes longer than measuring them all
    jacobians = Jacobians(tape)
    counts = counts_to_keep(tape, jacobians)
    if not counts or not all(jacobians.are_alike(index) for index in counts):
        return program
    counts = {index: count // MEASURED_SHARE for index, count in counts.items()}
    return program.replaced(tape=Sampler(tape, jacobians, output_seeds(tape), counts).first({}).tape)


def widened(tape: Tape, thin: Thin, softenings: dict[int, Softening], affines: Affines) -> dict[int, Softening]:
    """A thin problem's smoothing, for all the rows. One that stood for itself keeps its centre; the rest are exact."""
    softenings = dict(softenings)
    for index, (rows, weights, _) in thin.kept.items():
        if (state := softenings.get(index)) is not None:
            node = tape.nodes[index]
            centre = node.rule.exact(node.grouped(affine_part(affines, index)))[1]
            own = np.flatnonzero(np.broadcast_to(weights == 1, len(rows)))
            if np.ndim(state.centre):
                place = rows[own] if node.groups == 1 else (slice(None), rows[own])
                centre[place] = on_rows(node, state.centre, own)
            softenings[index] = state._replace(centre=centre)
    return softenings
