"""The Hessian of a weighted sum of a tape's outputs, node by node."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.oracles.curvature.jacobians import Jacobians
from cvxpy_rls.oracles.curvature.node_term import NodeTerm
from cvxpy_rls.oracles.curvature.norms import column_squares
from cvxpy_rls.oracles.curvature.product_term import ProductTerm
from cvxpy_rls.oracles.curvature.secants import Secants, interval_of
from cvxpy_rls.oracles.tape import Sweep, Tape
from cvxpy_rls.protocol import Term
from cvxpy_rls.sets.base import Blocks

# Secants give every row some curvature, so they serve nodes whose Hessian costs at most this many multiplications.
# With more rows than this for each variable, so many lie at the kink that the Hessian does as well.
SECANT_FLOPS = 5e7
SECANT_ROWS = 30


class NodeState(NamedTuple):
    """A node at one point."""

    weight: Array  # the sum's derivative in the node's value
    u: Array
    centre: Any
    mu: Array | float


class Hessian:
    def __init__(self, tape: Tape, multipliers: dict[int, Array], jacobians: Jacobians | None = None) -> None:
        """`multipliers` is a guess at those of the constraints' nodes."""
        self._tape, self._multipliers, self.jacobians = tape, multipliers, jacobians or Jacobians(tape)
        self._first_slopes: dict[int, Any] = {}

    @cached_property
    def _secants(self) -> dict[int, Secants]:
        secants = {}
        for index, node in self._tape.nodes.items():
            interval, size = interval_of(node), node.layer.size
            cheap = size * self.jacobians.widths[index] ** 2 <= SECANT_FLOPS
            if interval and cheap and size <= max(SECANT_ROWS * self._tape.variables, 10_000):
                middle = sum(interval) / 2
                guess = middle if middle < np.inf else self._multipliers[index]
                secants[index] = Secants(interval, self._first_slopes.get(index, guess))
        return secants

    def afresh(self) -> "Hessian":
        """With none of what the secants have learnt."""
        return Hessian(self._tape, self._multipliers, self.jacobians)

    def resume(self, slopes: dict[int, Any]) -> None:
        """Start the secants from the slopes that the nodes ended with in a nearby problem. It comes before `at`."""
        self._first_slopes = slopes

    def at(self, sweep: Sweep, states: dict[int, NodeState], length: float) -> tuple[Array, list[Term]]:
        """A diagonal, and terms to add to it. `length` is that of the step that led here."""
        tape, jacobians = self._tape, self.jacobians
        rows, diagonal, terms = jacobians.at(sweep), np.zeros(tape.variables), list[Term]()
        opaque: dict[int, tuple[Blocks, Term]] = {}
        for index, (weight, u, centre, mu) in states.items():
            node = tape.nodes[index]
            if index in self._secants:
                blocks = Blocks(self._secants[index].curvature(u, sweep.gradients[index], centre, mu, length))
            else:
                blocks = node.rule.curvature(u, centre, mu)
            blocks = blocks.scaled(np.maximum(weight, 0.0))
            if node.lone is True and not jacobians.whole:
                diagonal += column_squares(tape, node.layer.links, blocks.diagonal.reshape(-1), exact=True)
                blocks = blocks._replace(diagonal=np.zeros_like(blocks.diagonal))
            term = NodeTerm(tape, sweep, rows, index, blocks, jacobians.widths[index])
            if term.shapes and index in jacobians.opaque:
                opaque[index] = blocks, term
            elif term.shapes or not blocks.exact:
                terms.append(term)
        if opaque:
            terms.append(ProductTerm(tape, sweep, opaque))
        return diagonal, terms
