"""Variables that a kink of their own can hold still: a bound, an absolute value, or the norm of a small group."""

from typing import NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.oracles.scales.softening import Softening
from cvxpy_rls.oracles.tape import Node, Role, Sweep, Tape, gather
from cvxpy_rls.sets.base import ConvexSet

# A variable that is only near its kink is put there if the kink could hold it against this many times the pull.
# With no margin, the duals of basis pursuit under equalities wander, and it takes three times the steps.
SAFETY = 1.25


class Pin(NamedTuple):
    """The groups of a node whose entries are each a multiple of one variable, plus a constant. Arrays are (d, G)."""

    dual_set: ConvexSet
    groups: Array
    variables: Array
    coefficients: Array
    kinks: Array  # where the variables make the group zero


def find_pins(tape: Tape) -> dict[int, Pin]:
    """The edge of a domain is none: the atom is mostly too steep there for a solution to lie on it."""
    pins = {}
    for index, node in tape.nodes.items():
        has_own_groups = node.lone is not False and node.groups >= node.width
        if isinstance(node.rule, Support) and has_own_groups and node.role is not Role.DOMAIN:
            pins[index] = _pin(node, node.rule.dual_set, tape.variables)
    return pins


def _pin(node: Node, dual_set: ConvexSet, size: int) -> Pin:
    layer = node.layer
    groups = np.flatnonzero(node.grouped(np.broadcast_to(node.lone, layer.size)).all(axis=0))
    probes = {0: np.stack([np.ones(size), np.arange(size)])}
    responses = gather(layer, [link for link in layer.linear if not link.block], probes, (2,))
    assert responses is not None
    coefficients, places = node.grouped(responses)[..., groups]
    kinks = -node.grouped(np.broadcast_to(layer.offset, layer.size))[:, groups] / coefficients + 0.0
    is_sound = np.isfinite(kinks).all(axis=0)
    variables = np.rint(places[:, is_sound] / coefficients[:, is_sound]).astype(np.intp)
    return Pin(dual_set, groups[is_sound], variables, coefficients[:, is_sound], kinks[:, is_sound])


class Holding:
    """One look at the pins. Each takes up what it can of the Lagrangian's gradient, by moving its centre."""

    def __init__(self, x: Array, residual: Array, may_move: bool) -> None:
        self.x, self.residual, self._may_move = x.copy(), residual.copy(), may_move
        self.is_held = np.zeros(len(x), dtype=bool)

    def hold(self, pin: Pin, index: int, sweep: Sweep, weights: Array, state: Softening) -> Softening:
        """`weights` are the Lagrangian's derivatives in the node's values. Returns the node's new state."""
        gradient = sweep.gradients[index]
        centre, y, factors = (
            state.centre + 0 * gradient,
            gradient[:, pin.groups],
            weights[pin.groups] * pin.coefficients,
        )
        wanted = y - np.where(factors != 0, self.residual[pin.variables] / factors, 0.0)
        is_held = (self.x[pin.variables] == pin.kinks).all(axis=0)
        if self._may_move:
            unprojected = (centre + sweep.arguments[index] * (1.0 / state.mu))[:, pin.groups]
            is_near = (unprojected == y) & (pin.dual_set.project(SAFETY * wanted) == SAFETY * wanted)
            is_held |= (is_near & (factors != 0) & ~self.is_held[pin.variables]).all(axis=0)
        chosen = _disjoint(np.flatnonzero(is_held), pin.variables, len(self.x))
        variables, balanced = pin.variables[:, chosen], pin.dual_set.project(wanted[:, chosen])
        self.x[variables], self.is_held[variables] = pin.kinks[:, chosen], True
        self.residual[variables] += factors[:, chosen] * (balanced - y[:, chosen])
        centre[:, pin.groups[chosen]] = balanced
        return state._replace(centre=centre)


def _disjoint(groups: Array, variables: Array, size: int) -> Array:
    """Some of the groups, in which no variable comes twice."""
    owners, entries = np.empty(size, dtype=np.intp), variables[:, groups]
    owners[entries] = names = np.arange(entries.size).reshape(entries.shape)
    return groups[(owners[entries] == names).all(axis=0)]
