"""A tape whose outputs are f_0, the constraints f_1 to f_m, and the sum of the penalties on all other constraints."""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.cones.cone import Cone
from cvxpy_rls.oracles.tape import Affines, Node, Role, Sweep, Tape
from cvxpy_rls.protocol import Check, Duals
from cvxpy_rls.records import Record


class Bounds(NamedTuple):
    lower: Array | float
    upper: Array | float


class Written(Protocol):
    """The model as the user wrote it, of which presolve left a program. Points and scales are the program's."""

    tape: Tape

    def confirm(self, check: Check, scale: Array) -> Check:
        """The check, with the written point, the objective there, and the worse of the two violations."""

    def residual(self, check: Check, duals: Duals, scale: Array) -> float:
        """The norm of the written Lagrangian's gradient at a confirmed point, with each variable in its scale."""

    def recedes(self, x: Array, direction: Array, scale: Array) -> bool: ...

    def excludes(self, x: Array, duals: Duals, scale: Array) -> bool: ...


class Program(Record):
    tape: Tape
    function_sides: Array  # the size of the constant side of each of f_1 to f_m, as the user wrote it
    sides: dict[int, Array]  # likewise for each group of the constraints' nodes
    bounds: Bounds  # implied by the constraints on single variables
    domain: Bounds  # likewise, by the atoms' domains
    constant_objective: bool

    @property
    def functions(self) -> int:
        return len(self.function_sides)

    @cached_property
    def cones(self) -> dict[int, Node]:
        return {index: node for index, node in self.tape.nodes.items() if node.role is not Role.ATOM}

    @cached_property
    def layout(self) -> list[object]:
        """Equal where the state of one program's nodes and functions fits the other's."""
        nodes = [
            (
                index,
                type(node.rule),
                type(getattr(node.rule, "dual_set", None)),
                node.role,
                node.width,
                node.parts.tolist(),
            )
            for index, node in self.tape.nodes.items()
        ]
        return [self.tape.sizes, self.functions, nodes]

    def evaluate(self, affines: Affines) -> tuple[Sweep, dict[int, Array]]:
        """The exact sweep, and the violation of each group of the constraints' nodes."""
        rows = {}

        def kernel(index: int, node: Node, u: Array) -> tuple[Array, Array]:
            value, gradient = node.rule.exact(u)
            if node.role is Role.ATOM:
                return value, gradient
            rows[index] = value
            return np.zeros(node.groups), gradient

        return self.tape.forward(affines, kernel), rows


def cone_of(node: Node) -> Cone:
    assert isinstance(node.rule, Support)
    assert isinstance(node.rule.dual_set, Cone)
    return node.rule.dual_set
