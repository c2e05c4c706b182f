"""Relaxed supernodes, and the batches in which they are factored.

A supernode is a set of pivots that is stored as one dense panel, over those pivots and the later unknowns that any of
them meets: its boundary. Columns with nested patterns form one with no zeros. Beyond that, a supernode joins its parent
or a sibling wherever the zeros cost less than the update that is saved (relaxed amalgamation, as in CHOLMOD).

A supernode's pivots are sorted by sign, and the sign of its last one goes last. Supernodes of one level in the tree do
not depend on each other, so those of like shape are padded to one shape, and one call to NumPy works on them all.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from cvxpy_rls import costs
from cvxpy_rls.arrays import Array
from cvxpy_rls.linalg.ldl.panels import BLOCK
from cvxpy_rls.linalg.ldl.pattern import Costs
from cvxpy_rls.linalg.ldl.symbolic import EliminationTree, path_ends
from cvxpy_rls.runtime.waiting import checkpoint

Size = TypeVar("Size", float, Array)

# A leaf with no longer a boundary is left alone. Most supernodes are such, and a loop over them would be slow.
SHORT_LEAF = 6

# Shapes within this ratio of each other always share a batch.
LIKE_SHAPES = 1.3

# A batch's updates have at most about this many entries, so that they stay in the cache.
BATCH_ENTRIES = 1 << 20

# What a stored zero and a batch each add to a factor and its solves.
ZERO_STEP = 2 * costs.PANEL_ENTRY + costs.SOLVES_PER_FACTOR * costs.PANEL_SOLVE_ENTRY
BATCH_STEP = costs.BATCH_FACTOR + costs.SOLVES_PER_FACTOR * costs.BATCH_SOLVE


class Batch(NamedTuple):
    """Each size is the greatest among the members."""

    level: int
    members: Array
    leading: int  # pivots of the sign that goes first
    trailing: int  # and of the other
    boundary: int  # it may be an overestimate

    @property
    def height(self) -> int:
        return self.leading + self.trailing


class Supernodes(NamedTuple):
    order: Array  # of elimination
    owners: Array  # of the unknowns in that order
    is_trailing: Array  # likewise
    parents: Array  # a root's is the number of supernodes
    batches: list[Batch]  # children before parents
    costs: Costs


def find_supernodes(tree: EliminationTree, is_negative: Array) -> Supernodes:
    """`is_negative` tells the signs of the matrix's diagonal."""
    size = len(tree.order)
    is_nested = (tree.parents[:-1] == np.arange(1, size)) & (tree.counts[:-1] == tree.counts[1:] + 1)
    last = np.flatnonzero(np.append(~is_nested, True))
    exact = np.append(0, np.cumsum(~is_nested))
    parents = np.append(exact, len(last))[tree.parents[last]]
    joined, boundaries, levels = _amalgamate(tree, last, parents)
    checkpoint()
    kept = np.flatnonzero(joined == np.arange(len(last)))
    numbers = np.empty(len(last), dtype=np.intp)
    numbers[kept] = np.arange(len(kept))
    numbers = np.append(numbers[path_ends(joined)], len(kept))
    owners = numbers[exact]
    signs = is_negative[tree.order]
    is_trailing = signs == signs[last[kept]][owners]
    trailing = np.bincount(owners[is_trailing])
    batches = _batches(levels[kept], np.bincount(owners) - trailing, trailing, boundaries[kept])
    return Supernodes(
        tree.order, owners, is_trailing, numbers[parents[kept]], batches, _costs(batches, boundaries[kept])
    )


def _solve_cost(height: Size, boundary: Size) -> Size:
    return costs.PANEL_SOLVE_ENTRY * height * (height / 2 + boundary) + costs.PANEL_SOLVE_ROW * (height + boundary)


def _factor_cost(height: Size, boundary: Size) -> Size:
    width = height + boundary
    products = height * (height * height / 6 + width * boundary / 2)
    return costs.PANEL_FLOP * products + costs.PANEL_ENTRY * height * width + costs.UPDATE_ENTRY * boundary * boundary


def _step_cost(height: Size, boundary: Size) -> Size:
    return _factor_cost(height, boundary) + costs.SOLVES_PER_FACTOR * _solve_cost(height, boundary)


def _amalgamate(tree: EliminationTree, last: Array, parent_of: Array) -> tuple[Array, Array, Array]:
    """For the exact supernodes, which end at `last`: the one that each joins, and then its boundary and its level.

    A merger answers for the zeros that the growing supernode has already, or a chain would become one dense panel.
    """
    count = len(last)
    pivots = np.diff(last, prepend=-1).astype(float)
    lengths = tree.counts[last] - 1.0
    is_root = parent_of == count
    is_short = (tree.sizes[last] == pivots) & (lengths <= SHORT_LEAF)
    chosen = np.flatnonzero(~is_root & ~is_short)
    # The fewer subtrees of its size there can be, the fewer supernodes share the calls of a batch with it.
    overheads = costs.PANEL + BATCH_STEP * tree.sizes[last[chosen]] / len(tree.order)
    widest = tree.counts[tree.parents[last[chosen]]]  # the boundaries of siblings lie in their parent's column
    joined = list(range(count))
    heights = pivots.tolist()
    boundaries = lengths.tolist()
    zeros = [0.0] * count
    open_child = dict[int, int]()  # by parent: the child that its next one may join
    for node, parent, overhead, most in zip(
        chosen.tolist(), parent_of[chosen].tolist(), overheads.tolist(), widest.tolist(), strict=True
    ):
        height = heights[node]
        own = boundaries[node]
        saving = overhead + costs.UPDATE_ENTRY * own * own
        width = heights[parent] + boundaries[parent]
        padded = zeros[node] + height * (width - own)
        if padded * (ZERO_STEP + costs.PANEL_FLOP * width) <= saving:
            joined[node] = parent
            heights[parent] += height
            zeros[parent] += padded
            continue
        if (host := open_child.get(parent)) is not None:
            union = min(own + boundaries[host] - 1, most)
            width = heights[host] + union
            padded = zeros[node] + zeros[host] + height * (width - own) + heights[host] * (union - boundaries[host])
            saving -= costs.UPDATE_ENTRY * (union * union - boundaries[host] ** 2)
            if padded * (ZERO_STEP + costs.PANEL_FLOP * width) <= saving:
                joined[node] = host
                heights[host] += height
                boundaries[host] = union
                zeros[host] = padded
                continue
        open_child[parent] = node
    return np.array(joined), np.array(boundaries), _levels(joined, parent_of, chosen, is_short)


def _levels(joined: list[int], parent_of: Array, chosen: Array, is_short: Array) -> Array:
    """The height in the tree of each supernode that has joined no other."""
    levels = np.minimum(np.bincount(parent_of[is_short], minlength=len(joined) + 1), 1).tolist()
    for node, parent in zip(chosen.tolist(), parent_of[chosen].tolist(), strict=True):
        host = joined[node]
        if host == parent:
            levels[parent] = max(levels[parent], levels[node])
        else:
            levels[host] = max(levels[host], levels[node])
            levels[parent] = max(levels[parent], levels[host] + 1)
    return np.array(levels[:-1])


def _batches(levels: Array, leading: Array, trailing: Array, boundaries: Array) -> list[Batch]:
    """Each class of like shapes, from the largest down, joins the batch that pads it least or starts a new one."""
    heights = leading + trailing
    classes = [np.ceil(np.log(sizes) / np.log(LIKE_SHAPES)).astype(np.int64) for sizes in (heights, boundaries + 1)]
    keys = (levels.astype(np.int64) << 16) - (classes[1] << 8) - classes[0]
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.append(True, np.diff(keys[order])))
    shapes = np.maximum.reduceat(np.column_stack([leading, trailing, boundaries.astype(np.intp)])[order], starts)
    by_level = dict[int, list[Batch]]()
    for members, shape in zip(np.split(order, starts[1:]), shapes.tolist(), strict=True):
        level = int(levels[members[0]])
        _place(Batch(level, members, *shape), by_level.setdefault(level, []))
    return [part for batches in by_level.values() for batch in batches for part in _parts(batch)]


def _place(new: Batch, batches: list[Batch]) -> None:
    def price(batch: Batch) -> float:
        return len(batch.members) * _step_cost(float(batch.height), float(batch.boundary))

    def union(old: Batch) -> Batch:
        members = np.concatenate([old.members, new.members])
        return Batch(old.level, members, *map(max, old[2:], new[2:]))

    unions = [union(old) for old in batches]
    extras = [price(both) - price(old) for both, old in zip(unions, batches, strict=True)]
    if extras and min(extras) < price(new) + BATCH_STEP:
        best = extras.index(min(extras))
        batches[best] = unions[best]
    else:
        batches.append(new)


def _parts(batch: Batch) -> list[Batch]:
    most = max(BATCH_ENTRIES // (batch.height + batch.boundary) ** 2, 1)
    return [batch._replace(members=batch.members[top : top + most]) for top in range(0, len(batch.members), most)]


def _costs(batches: list[Batch], boundaries: Array) -> Costs:
    counts, heights, widths = np.array([(len(b.members), b.height, b.boundary) for b in batches], dtype=float).T
    blocks = np.ceil(np.array([(batch.leading, batch.trailing) for batch in batches]) / BLOCK).sum()
    factor = counts @ (_factor_cost(heights, widths) + costs.PANEL) + costs.BATCH_FACTOR * blocks
    solve = counts @ _solve_cost(heights, widths) + costs.BATCH_SOLVE * blocks
    entries = counts @ (heights * (heights + widths + np.minimum(heights, BLOCK)))
    return Costs(float(factor), float(solve), float(8 * entries + 5 * boundaries @ boundaries))
