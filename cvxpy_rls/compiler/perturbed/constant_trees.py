"""The chain rule between Parameters and the constant expressions that hold them.

Atoms that often act on whole data matrices have rules on arrays. Any other atom is compiled, with a variable in place
of one argument, and linearised as a model's atoms are.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxpy_rls.arrays import Array, Matrix, random_numbers
from cvxpy_rls.compiler.data import Matrices
from cvxpy_rls.compiler.internals import class_name
from cvxpy_rls.compiler.model import RULES
from cvxpy_rls.compiler.perturbed.perturbing_walker import is_parametric, not_differentiable
from cvxpy_rls.compiler.perturbed.staging import staged
from cvxpy_rls.compiler.walker import Walker
from cvxpy_rls.derivatives.network import VARIABLES, Linearisation, Vectors
from cvxpy_rls.derivatives.perturbations import as_dense, summed_to

# An atom has a corner if moving its argument by this share changes its slope by the root of that share.
NUDGE = 1e-9


class _Partial(NamedTuple):
    """An atom's derivative in one argument, and the adjoint of that."""

    push: Callable[[Matrix], Matrix]
    pull: Callable[[Matrix], Matrix]
    has_corner: bool = False


class ConstantTrees:
    """Changes and gradients are keyed by the Parameters' ids."""

    def __init__(self, constants: Iterable[Any]) -> None:
        self._constants = list(constants)
        self._nodes = list(_arguments_first(self._constants))
        self._partials = {id(node): list(_partials(node)) for node in self._nodes}
        self.corners = [
            type(node).__name__ for node in self._nodes if any(each.has_corner for _, each in self._partials[id(node)])
        ]

    def forward(self, deltas: dict[int, Matrix]) -> list[Matrix | None]:
        """Each constant's change, or None if it has none."""
        changes = {}
        for node in self._nodes:
            if isinstance(node, cp.Parameter) and node.id in deltas:
                changes[id(node)] = deltas[node.id]
            for argument, partial in self._partials[id(node)]:
                if id(argument) in changes:
                    _add(changes, id(node), partial.push(changes[id(argument)]))
        return [changes.get(id(constant)) for constant in self._constants]

    def backward(self, gradients: Iterable[Matrix]) -> dict[int, Matrix]:
        """From the gradient in each constant."""
        pending: dict[int, Matrix] = {}
        for constant, gradient in zip(self._constants, gradients, strict=True):
            _add(pending, id(constant), gradient.reshape(constant.shape))
        result: dict[int, Matrix] = {}
        for node in reversed(self._nodes):
            gradient = pending.pop(id(node))
            if isinstance(node, cp.Parameter):
                _add(result, node.id, gradient)
            for argument, partial in self._partials[id(node)]:
                _add(pending, id(argument), partial.pull(gradient))
        return result


def _add(totals: dict[int, Matrix], key: int, term: Matrix) -> None:
    totals[key] = totals[key] + term if key in totals else term


def _arguments_first(constants: list[Any]) -> Iterator[Any]:
    seen = set()
    pending = [(constant, False) for constant in constants]
    while pending:
        node, ready = pending.pop()
        if ready:
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            pending.append((node, True))
            pending += [(argument, False) for argument in node.args if is_parametric(argument)]


def _partials(node: Any) -> Iterator[tuple[Any, _Partial]]:
    for held in (node.get_data() or ()) if node.args else ():
        if is_parametric(held):
            raise not_differentiable(node, held, "")
    for index, argument in enumerate(node.args):
        if is_parametric(argument):
            yield argument, _ON_ARRAYS.get(class_name(node), _compiled)(node, index)


def _broadcast(node: Any, index: int, factor: Array | None = None) -> _Partial:
    def scaled(values: Matrix) -> Array:
        return as_dense(values) if factor is None else as_dense(values) * factor

    shape = node.args[index].shape
    return _Partial(
        lambda delta: np.broadcast_to(scaled(delta), node.shape), lambda gradient: summed_to(shape, scaled(gradient))
    )


def _multiply(node: Any, index: int) -> _Partial:
    return _broadcast(node, index, Walker(RULES, Matrices()).array(node.args[1 - index]))


def _divide(node: Any, index: int) -> _Partial:
    walk = Walker(RULES, Matrices())
    return _broadcast(node, index, (-walk.array(node) if index else 1.0) / walk.array(node.args[1]))


def _transpose(node: Any, index: int) -> _Partial:
    return _Partial(lambda delta: delta.T, lambda gradient: gradient.T) if node.axes is None else _moved(node, index)


def _moved(node: Any, index: int) -> _Partial:
    """Of an atom that only moves entries about, which CVXPY can do with their numbers too."""
    argument = node.args[index]

    def push(values: Matrix) -> Array:
        blanks = [np.broadcast_to(0, other.shape) for other in node.args]
        return as_dense(node.numeric([*blanks[:index], as_dense(values), *blanks[index + 1 :]])).reshape(node.shape)

    def pull(gradient: Matrix) -> Array:
        numbers = push(np.arange(1, argument.size + 1).reshape(argument.shape)).astype(np.intp, copy=False)
        totals = np.bincount(numbers.reshape(-1), as_dense(gradient).reshape(-1), argument.size + 1)
        return totals[1:].reshape(argument.shape)

    return _Partial(push, pull)


def _compiled(node: Any, index: int) -> _Partial:
    walk = Walker(RULES, Matrices())
    argument = node.args[index]
    variable = cp.Variable(argument.shape)
    function = walk.function(node.copy([*node.args[:index], variable, *node.args[index + 1 :]]))
    network = staged(walk.graph, function).network
    if network.variables != argument.size:  # the atom is itself a problem
        raise not_differentiable(node, argument, "")
    output = network.objective
    network.objective = type(output)({}, np.zeros(1))
    point = Linearisation(network, walk.array(argument).reshape(-1), lambda stage, u: stage.rule.exact(u))

    def push(delta: Matrix) -> Array:
        return output.linear(point.push({VARIABLES: as_dense(delta).reshape(-1)})[1]).reshape(node.shape)

    def pull(gradient: Matrix) -> Array:
        seed: Vectors = {}
        output.scatter(as_dense(gradient).reshape(-1), seed)
        return point.pull({}, seed)[VARIABLES].reshape(argument.shape)

    return _Partial(push, pull, _has_corner(point))


def _has_corner(point: Linearisation) -> bool:
    for stage, u in point.arguments.items():
        nudge = NUDGE * np.where(u, np.abs(u), NUDGE) * random_numbers().uniform(0.5, 1.0, u.shape)
        below, above = (stage.rule.exact(u + sign * nudge)[1] for sign in (-1.0, 1.0))
        if not (np.abs(above - below) <= np.sqrt(NUDGE) * np.maximum(np.abs(above), 1.0)).all():
            return True
    return False


_MOVING = ("index", "special_index", "reshape", "Hstack", "Vstack", "Concatenate", "diag_vec", "diag_mat")

_ON_ARRAYS: dict[str, Callable[[Any, int], _Partial]] = {
    **dict.fromkeys(_MOVING, _moved),
    **dict.fromkeys(("AddExpression", "Promote", "broadcast_to"), _broadcast),
    "NegExpression": lambda node, index: _Partial(lambda delta: -delta, lambda gradient: -gradient),
    "multiply": _multiply,
    "DivExpression": _divide,
    "transpose": _transpose,
    # Before CVXPY 1.9, these two read the parts of a complex Parameter.
    "real": lambda node, index: _Partial(np.real, np.real),
    "imag": lambda node, index: _Partial(np.imag, lambda gradient: 1j * gradient),
}
