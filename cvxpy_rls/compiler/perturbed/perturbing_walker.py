"""A walk that adds, wherever a rule reads a constant with Parameters, what a change in that constant would add.

The additions are zero at the present values, so the model is the one that was solved. The Parameters' entries never
become columns: one that multiplies variables is read by products alone.
"""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from cvxpy import Expression, Parameter
from cvxpy.error import SolverError

from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.atoms.smooth import Huber
from cvxpy_rls.compiler.affine import Affine
from cvxpy_rls.compiler.data import Matrices, dense
from cvxpy_rls.compiler.graph import Application, Graph
from cvxpy_rls.compiler.internals import class_name, hidden_parameters
from cvxpy_rls.compiler.model import RULES
from cvxpy_rls.compiler.perturbed.staging import Perturbed
from cvxpy_rls.compiler.rules.arguments import even_rule, magnitude
from cvxpy_rls.compiler.rules.constraints import at_most_zero
from cvxpy_rls.compiler.rules.elementwise_atoms import absolute
from cvxpy_rls.compiler.rules.products import PRODUCT_SHORTCUTS
from cvxpy_rls.compiler.walker import Walker
from cvxpy_rls.derivatives.perturbations import Elementwise, Form, MatrixProduct, QuadraticForm, SortedProduct
from cvxpy_rls.derivatives.steep_atoms import is_steep
from cvxpy_rls.oracles.tape import Role


def is_parametric(item: Any) -> bool:
    """Whether it is a constant expression with Parameters."""
    return isinstance(item, Expression) and item.is_constant() and item.size > 0 and bool(item.parameters())


def not_differentiable(item: Any, constant: Any, where: str) -> SolverError:
    names = ", ".join(sorted({parameter.name() for parameter in constant.parameters()}))
    return SolverError(f"RLS cannot differentiate {type(item).__name__} in the Parameter {names}{where}.")


def _refuse_hidden(constant: Any) -> None:
    if constant.args and (hidden := hidden_parameters(constant)):
        raise SolverError(f"RLS cannot differentiate a suppfunc of the Parameter {hidden[0].name()} and no variable.")


class _PerturbedGraph(Graph):
    def perturb(self, form: Form, operand: Affine, constant: Any, size: int) -> Affine:
        source = Perturbed(self.columns, size, 0, form, operand, constant)
        self._add(source)
        return source.value


class PerturbingWalker(Walker):
    graph: _PerturbedGraph

    def __init__(self, matrices: Matrices) -> None:
        super().__init__({**RULES, **_PERTURBING}, matrices)
        self.graph = _PerturbedGraph()
        self.domains: dict[Application, Affine] = {}  # the rows that keep each steep atom's argument positive
        self._item: Any = None
        self._shifted: dict[int, tuple[Any, Affine]] = {}

    def rewrite(self, item: Any) -> Any:
        outer, self._item = self._item, item
        result = super().rewrite(item)
        self._item = outer
        return result

    def function(self, expression: Any) -> Affine:
        if not is_parametric(expression):
            return super().function(expression)
        if id(expression) not in self._shifted:
            _refuse_hidden(expression)
            value = Affine.constant(dense(super().value(expression)))
            shift = self.scaling(expression, Affine.constant(np.ones(value.size)), expression.shape)
            self._shifted[id(expression)] = expression, value + shift
        return self._shifted[id(expression)][1]

    def value(self, constant: Any) -> Any:
        """A rule that took a Parameter for a number would make its derivative zero."""
        _refuse_hidden(constant)
        if class_name(self._item) not in _PERTURBING and is_parametric(constant):
            raise not_differentiable(self._item, constant, f", as it is used in {self.label}")
        return super().value(constant)

    def apply(self, rule: Rule, argument: Affine, atom: Any, width: int = 1) -> Affine:
        source = self.graph.apply(rule, argument, width, type(atom).__name__)
        if is_steep(rule, width):
            for recent in self.constraints[-2:]:
                if recent.role is Role.DOMAIN and (-recent.argument).key() == argument.key():
                    self.domains[source] = recent.argument
        return source.value

    def _shortcut(self, atom: Any) -> Affine | None:
        """Those of products read their constants as numbers, and the sums over a Dask array hide their multipliers."""
        shortcut = PRODUCT_SHORTCUTS.get(type(atom).__name__)
        return None if shortcut is None or atom.parameters() else shortcut(self, atom)

    def scaling(self, constant: Any, function: Affine, shape: tuple[int, ...]) -> Affine:
        """The change in the constant, times a function of this shape."""
        return self.graph.perturb(Elementwise(constant.shape, shape), function, constant, prod(shape))


_Change = Callable[[PerturbingWalker, Any, Affine], Affine | None]


def _with_change(name: str, change: _Change) -> Callable[[Any, Any], Affine]:
    """The usual rule, plus the change in its value."""

    def rule(walk: PerturbingWalker, atom: Any) -> Affine:
        value = RULES[name](walk, atom)
        added = change(walk, atom, value) if any(map(is_parametric, atom.args)) else None
        return value if added is None else value + added

    return rule


def _of_multiply(walk: PerturbingWalker, atom: Any, value: Affine) -> Affine:
    constant, other = atom.args if atom.args[0].is_constant() else atom.args[::-1]
    return walk.scaling(constant, walk.broadcast(other, atom.shape), atom.shape)


def _of_matmul(walk: PerturbingWalker, atom: Any, value: Affine) -> Affine:
    if not all(side.shape for side in atom.args):
        return _of_multiply(walk, atom, value)
    is_left = atom.args[0].is_constant()
    constant, other = atom.args if is_left else atom.args[::-1]
    is_sparse = isinstance(constant, Parameter) and constant.attributes["sparsity"] and constant.ndim == 2 >= other.ndim
    form = MatrixProduct(constant.shape, other.shape, is_left, tuple(constant.sparse_idx) if is_sparse else None)
    return walk.graph.perturb(form, walk.function(other), constant, atom.size)


def _of_rel_entr(walk: PerturbingWalker, atom: Any, value: Affine) -> Affine | None:
    """The usual rule takes a constant argument for a number. x log(x / y) has the slope value / x + 1 in x."""
    top, bottom = atom.args
    if is_parametric(bottom):
        values = np.broadcast_to(walk.array(bottom), atom.shape).reshape(-1)
        if not (values > 0).all():
            return None  # then the rule takes it for a function
        return walk.scaling(bottom, walk.broadcast(top, atom.shape).scaled(-1 / values), atom.shape)
    values = np.broadcast_to(walk.array(top), atom.shape).reshape(-1)
    if not (values > 0).all():
        raise not_differentiable(atom, top, f" where that is zero, as in {walk.label}: the slope is infinite")
    return walk.scaling(top, value.scaled(1 / values).shifted(1.0), atom.shape)


def _of_kl_div(walk: PerturbingWalker, atom: Any, value: Affine) -> Affine | None:
    x, y = (walk.broadcast(argument, atom.shape) for argument in atom.args)
    return _of_rel_entr(walk, atom, value + x - y)


def _of_quad_form(walk: PerturbingWalker, atom: Any, value: Affine) -> Affine:
    return walk.graph.perturb(QuadraticForm(), walk.function(atom.args[0]), atom.args[1], 1)


def _of_dotsort(walk: PerturbingWalker, atom: Any, value: Affine) -> Affine:
    entries, weights = atom.args
    padded = np.pad(walk.array(weights).reshape(-1), (0, entries.size - weights.size))
    ranks = np.argsort(np.argsort(padded))[: weights.size].reshape(weights.shape)
    return walk.graph.perturb(SortedProduct(ranks), walk.function(entries), weights, 1)


def _huber(walk: PerturbingWalker, atom: Any) -> Affine:
    """M² h(u / M), with h the loss of threshold 1. At M = 0 it grows as 2 M |u|."""
    threshold = walk.array(atom.M).item()
    if not is_parametric(atom.M) or threshold == np.inf:
        return RULES[class_name(atom)](walk, atom)
    if threshold == 0:
        return walk.scaling(atom.M, absolute(walk, atom).scaled(2.0), atom.shape)
    function, rising = magnitude(walk, atom.args[0])
    argument = function.scaled(1 / threshold) + walk.scaling(atom.M, function.scaled(-1 / threshold**2), atom.shape)
    loss = walk.apply(even_rule(Huber(1.0), rising), argument, atom)
    return loss.scaled(threshold**2) + walk.scaling(atom.M, loss.scaled(2 * threshold), atom.shape)


def _variable(walk: PerturbingWalker, leaf: Any) -> Affine:
    """Bounds with Parameters are constraints like any other."""
    if not any(map(is_parametric, leaf.bounds or ())):
        return RULES["Variable"](walk, leaf)
    unbounded = object.__new__(type(leaf))  # CVXPY's copy of a variable is the variable itself
    vars(unbounded).update(vars(leaf), attributes=leaf.attributes | {"bounds": None})
    function = RULES["Variable"](walk, unbounded)
    label, walk.label = walk.label, f"the attributes of the variable {leaf.name()}"
    for sign, bound in zip((-1.0, 1.0), leaf.bounds, strict=True):
        limit = walk.broadcast(Expression.cast_to_const(bound), leaf.shape)
        at_most_zero(walk, (function - limit).scaled(sign))
    walk.label = label
    return function


_CHANGES: dict[str, _Change] = {
    "multiply": _of_multiply,
    "MulExpression": _of_matmul,
    "rel_entr": _of_rel_entr,
    "kl_div": _of_kl_div,
    "QuadForm": _of_quad_form,
    "dotsort": _of_dotsort,
}

_PERTURBING: dict[str, Callable[[Any, Any], Affine]] = {
    **{name: _with_change(name, change) for name, change in _CHANGES.items()},
    **dict.fromkeys(("huber", "HuberAtom"), _huber),
    "Variable": _variable,
}
