"""The state of the smoothing: each node's centre and its mu, and how a round changes them."""

from typing import Any, NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.rule import Smoothing
from cvxpy_rls.oracles.tape import Node, Role
from cvxpy_rls.sets.groups import squared_distances

# An error below this share of its tolerance is left alone.
NEGLIGIBLE = 0.1

# Smoothing is sharpened where a round fails to cut its error to this share.
GOOD_FALL = 0.15

# How far a round cuts mu: gently for a kink, where Newton's method must find the new active set, and faster otherwise.
KINK_CUT = 0.2
CUT = 0.1

# The least mu, as a share of the first. Below it, rounding in the argument swamps the gradient.
FLOOR = {Smoothing.CENTRED: 1e-10, Smoothing.EXTENDED: 1e-16}

# A warm start's mu is at least this share of a cold one's: a changed problem has entries to move across their kinks.
# Along four sweeps of hinge and pinball losses, this took a sixth fewer steps than 0.05 or 0.003.
WARM_MU = 0.01


class Softening(NamedTuple):
    """One node's smoothing. mu is shared within each part of the node."""

    centre: Any  # an array or a number, or a handle to centres that stay with the rule's data
    mu: Array | float  # for each group
    floor: Array | float
    last: Array | float = np.inf  # each part's error after the round before


def parts_of(node: Node) -> Array | None:
    """The number of groups that share each mu, or None where every group has its own."""
    shared = node.role is Role.ATOM and node.rule.smoothing is Smoothing.CENTRED
    return node.parts if shared else None


def by_part(node: Node, values: Array) -> Array:
    parts = parts_of(node)
    return values if parts is None else np.add.reduceat(values, np.cumsum(parts) - parts)


def by_group(node: Node, values: Array) -> Array | float:
    parts = parts_of(node)
    if parts is None:
        return values
    return float(values[0]) if len(parts) == 1 else np.repeat(values, parts)


def begin(node: Node, mu: Array | float) -> Softening:
    return Softening(0.0, mu, mu * FLOOR[node.rule.smoothing])


def resumed(first: Softening, last: Softening) -> Softening:
    """The centres are nearly right already, so an error that matters after the first round counts as slow."""
    mu = first.mu if last.mu is first.mu else np.clip(last.mu, WARM_MU * first.mu, first.mu)
    return Softening(last.centre, mu, first.floor, 0.0)


def after_atom(state: Softening, node: Node, u: Array, y: Array, importance: Array | None) -> Softening:
    """`importance` turns each group's gap into multiples of a tolerance."""
    centred = node.rule.smoothing is Smoothing.CENTRED
    tangent = np.einsum("ij,ij->j", y, u) if centred else node.rule.smoothed(u, 0.0, state.mu)[0]
    gap = node.rule.exact(u)[0] - tangent
    if not node.rule.finite:
        # Outside its domain an atom has no gap to measure, so its distance from where it is exact stands in.
        distance = state.mu * np.sqrt(squared_distances(y, state.centre)) if centred else state.mu
        gap = np.where(np.isfinite(gap), np.maximum(gap, 0.0), np.linalg.norm(y, axis=0) * distance)
    error = by_part(node, gap)
    share = NEGLIGIBLE if centred else NEGLIGIBLE / len(error)
    slow = by_part(node, gap * importance) > share if importance is not None else np.zeros(len(error), dtype=bool)
    if centred:
        slow &= error > GOOD_FALL * state.last
    mu = state.mu * by_group(node, np.where(slow, KINK_CUT if centred else CUT, 1.0))
    centre = node.rule.next_centre(u, y, state.centre, state.mu)
    return state._replace(centre=centre if centred else 0.0, mu=np.maximum(mu, state.floor), last=error)


def after_penalty(state: Softening, y: Array, tolerance: Array, allowance: float) -> Softening:
    """The method of multipliers, with a penalty 1 / mu for each group."""
    residual = state.mu * np.sqrt(squared_distances(y, state.centre))
    worth = residual * np.linalg.norm(y, axis=0)
    matters = (residual > NEGLIGIBLE * tolerance) | (worth * np.count_nonzero(worth) > NEGLIGIBLE * allowance)
    mu = state.mu * np.where(matters & (residual > GOOD_FALL * state.last), CUT, 1.0)
    return state._replace(centre=y, mu=np.maximum(mu, state.floor), last=residual)


def touched(first: Softening, node: Node, u: Array, slope: Array) -> Softening:
    """One under which a point that is optimal, with this slope at u, stays so."""
    if node.rule.smoothing is Smoothing.CENTRED:
        return first._replace(centre=slope)
    return first._replace(mu=np.clip(u[0] if node.width == 1 else 0.0, first.floor, first.mu))
