"""Sums of per-row losses over a Dask array, compiled so that nothing as long as the array enters the graph.

The summand is read as a score, which is affine, plus weighted losses of scores. A score is one product of the array
with a vector, plus scalar expressions such as an intercept, plus a constant, each with a factor for every row. Any
other summand is left to the ordinary rules, where the array is a plain map.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cvxpy_rls.atoms.rule import Rule
from cvxpy_rls.atoms.smooth import Exp, Huber, Logistic, Rising, Square
from cvxpy_rls.compiler.affine import Affine, stack, total
from cvxpy_rls.compiler.hinge import ABSOLUTE_VALUE, POSITIVE_PART, hinge, keeps_digits
from cvxpy_rls.compiler.rules.operator_atom import OperatorProduct, prepare
from cvxpy_rls.compiler.walker import Table, Walker
from cvxpy_rls.oracles.sharded.losses import Loss, PerRow
from cvxpy_rls.oracles.sharded.matrix import Sharded
from cvxpy_rls.oracles.sharded.row_sums import RowSums, row_sum


class _OtherForm(Exception):
    """The summand is not of the form that the workers can sum."""


class _Term(NamedTuple):
    weight: PerRow
    rule: Rule
    score: "_Rows"


@dataclass(frozen=True)
class _Rows:
    """A vector with an entry for each row. Expressions are keyed by id; the reader keeps them."""

    constant: PerRow = 0.0
    products: dict[tuple[Sharded, int], PerRow] = field(default_factory=dict)
    scalars: dict[int, PerRow] = field(default_factory=dict)
    terms: tuple[_Term, ...] = ()

    def __add__(self, other: "_Rows") -> "_Rows":
        products, scalars = _merged(self.products, other.products), _merged(self.scalars, other.scalars)
        return _Rows(_plus(self.constant, other.constant), products, scalars, self.terms + other.terms)

    def __sub__(self, other: "_Rows") -> "_Rows":
        return self + other * -1.0

    def __mul__(self, factor: PerRow) -> "_Rows":
        return _Rows(
            _times(self.constant, factor),
            {key: _times(value, factor) for key, value in self.products.items()},
            {key: _times(value, factor) for key, value in self.scalars.items()},
            tuple(term._replace(weight=_times(term.weight, factor)) for term in self.terms),
        )


def _is(value: PerRow, number: float) -> bool:
    return np.ndim(value) == 0 and bool(value == number)


# These two make no array where they can help it: each is as long as the data, and must be sent to the workers.
def _plus(first: PerRow, second: PerRow) -> PerRow:
    return second if _is(first, 0) else first if _is(second, 0) else first + second


def _times(value: PerRow, factor: PerRow) -> PerRow:
    return 0.0 if _is(value, 0) else factor if _is(value, 1) else value * factor


def _merged(first: dict[Any, PerRow], second: dict[Any, PerRow]) -> dict[Any, PerRow]:
    return {key: _plus(first.get(key, 0.0), second.get(key, 0.0)) for key in first | second}


def _loss(rule: Rule, score: _Rows) -> _Rows:
    if rule == Square() and len(score.terms) == 1 and score.terms[0].rule == POSITIVE_PART:
        (weight, _, inner), rest = score.terms[0], replace(score, terms=())
        if not rest.products and not rest.scalars and _is(rest.constant, 0):
            return _Rows(terms=(_Term(weight * weight, Rising(Square()), inner),))
    if score.terms or len(score.products) != 1:
        raise _OtherForm
    return _Rows(terms=(_Term(1.0, rule, score),))


class _Reader:
    def __init__(self, walk: Walker, height: int) -> None:
        self._walk, self._height = walk, height
        self._expressions: dict[int, Any] = {}
        self._read: dict[int, _Rows] = {}

    def constant(self, expression: Any) -> PerRow:
        if type(expression).__name__ in ("Promote", "broadcast_to") and expression.args[0].size == 1:
            return self.constant(expression.args[0])
        if not expression.is_constant() or not (expression.size == 1 or expression.shape == (self._height,)):
            raise _OtherForm
        values = self._walk.array(expression)
        if not np.isfinite(values).all():
            raise _OtherForm  # the ordinary rules know which infinities are harmless
        return values.item() if values.size == 1 else values

    def rows(self, expression: Any) -> _Rows:
        if id(expression) not in self._read:
            self._read[id(expression)] = self._rewrite(expression)
        return self._read[id(expression)]

    def _rewrite(self, expression: Any) -> _Rows:
        if expression.is_constant():
            return _Rows(self.constant(expression))
        if expression.size == 1 and expression.is_affine():
            return _Rows(scalars={self._keep(expression): 1.0})
        if expression.shape != (self._height,) or type(expression).__name__ not in _READERS:
            raise _OtherForm
        return _READERS[type(expression).__name__](self, expression)

    def _keep(self, expression: Any) -> int:
        self._expressions[id(expression)] = expression
        return id(expression)

    def product(self, atom: OperatorProduct) -> _Rows:
        if not isinstance(atom.map, Sharded):
            raise _OtherForm
        prepare(atom.map)
        return _Rows(products={(atom.map, self._keep(atom.args[0])): 1.0})

    def summed(self, rows: _Rows) -> Affine:
        if not rows.products and not rows.terms:
            raise _OtherForm
        if any(np.min(term.weight) < 0 < np.max(term.weight) for term in rows.terms):
            raise _OtherForm
        parts = [Affine.constant(np.array(self._sum(rows.constant))), *map(self._summed_term, rows.terms)]
        parts += [self._function(key).scaled(self._sum(factor)) for key, factor in rows.scalars.items()]
        for (matrix, key), factor in rows.products.items():
            if np.any(factor):
                sums = matrix.adjoint(factor) if isinstance(factor, np.ndarray) else matrix.column_sums() * factor
                parts.append(self._walk.times(sums[None], self._function(key)))
        return total(parts)

    def _sum(self, values: PerRow) -> float:
        return float(np.mean(values) * self._height)

    def _function(self, key: int) -> Affine:
        return self._walk.function(self._expressions[key])

    def _summed_term(self, term: _Term) -> Affine:
        (((matrix, vector), scale),), score = term.score.products.items(), term.score
        sign = -1.0 if np.min(term.weight) < 0 else 1.0
        item = row_sum(matrix, Loss(term.rule, sign * term.weight, scale, (*score.scalars.values(), score.constant)))
        constant = Affine.constant(np.array(float(np.any(score.constant))))
        argument = stack([*map(self._function, (vector, *score.scalars)), constant]).scaled(item.units)
        return self._walk.graph.apply(RowSums([item]), argument, argument.size, "a sum over rows").value.scaled(sign)


def _multiply(reader: _Reader, atom: Any) -> _Rows:
    constant, other = atom.args if atom.args[0].is_constant() else atom.args[::-1]
    return reader.rows(other) * reader.constant(constant)


def _largest(reader: _Reader, atom: Any, sign: float) -> _Rows:
    """max(a, b) = b + pos(a - b), where b is the one without the data if there is such a one."""
    if len(atom.args) != 2:
        raise _OtherForm
    first, second = sorted((reader.rows(side) * sign for side in atom.args), key=lambda side: not side.products)
    if not keeps_digits(second.constant).all() and not second.products:
        raise _OtherForm
    return hinge(first, second, _loss) * sign


def _huber(reader: _Reader, atom: Any) -> _Rows:
    threshold = reader.constant(atom.M)
    if _is(threshold, 0):
        raise _OtherForm
    return _loss(Huber(1.0), reader.rows(atom.args[0]) * (1 / threshold)) * threshold**2


def _power(reader: _Reader, atom: Any) -> _Rows:
    if float(atom.p.value) != 2:
        raise _OtherForm
    return _loss(Square(), reader.rows(atom.args[0]))


def _elementwise(rule: Rule) -> Callable[[_Reader, Any], _Rows]:
    return lambda reader, atom: _loss(rule, reader.rows(atom.args[0]))


_READERS: dict[str, Callable[[_Reader, Any], _Rows]] = {
    "OperatorProduct": _Reader.product,
    **dict.fromkeys(("Promote", "broadcast_to"), lambda reader, atom: reader.rows(atom.args[0])),
    "NegExpression": lambda reader, atom: reader.rows(atom.args[0]) * -1.0,
    "AddExpression": lambda reader, atom: sum(map(reader.rows, atom.args), _Rows()),
    "multiply": _multiply,
    "DivExpression": lambda reader, atom: reader.rows(atom.args[0]) * np.divide(1.0, reader.constant(atom.args[1])),
    "maximum": lambda reader, atom: _largest(reader, atom, 1.0),
    "minimum": lambda reader, atom: _largest(reader, atom, -1.0),
    "abs": _elementwise(ABSOLUTE_VALUE),
    "logistic": _elementwise(Logistic()),
    "exp": _elementwise(Exp()),
    **dict.fromkeys(("huber", "HuberAtom"), _huber),
    **dict.fromkeys(("power", "Power", "PowerApprox"), _power),
}


def _sum_of_squares(reader: _Reader, atom: Any) -> _Rows:
    divisor = reader.constant(atom.args[1])
    if np.min(divisor) <= 0:
        raise _OtherForm
    return _loss(Square(), reader.rows(atom.args[0])) * (1 / divisor)


# The summand of each atom that adds up the entries of a vector.
_SUMMANDS: dict[str, Callable[[_Reader, Any], _Rows]] = {
    "Sum": lambda reader, atom: reader.rows(atom.args[0]),
    "norm1": _elementwise(ABSOLUTE_VALUE),
    "quad_over_lin": _sum_of_squares,
    "MulExpression": _multiply,
}


def _on_workers(walk: Walker, atom: Any) -> Affine | None:
    if atom.size > 1 or atom.args[0].ndim != 1:
        return None
    reader = _Reader(walk, atom.args[0].size)
    try:
        return reader.summed(_SUMMANDS[type(atom).__name__](reader, atom))
    except (_OtherForm, RecursionError):
        return None


ROW_SUM_SHORTCUTS: Table = dict.fromkeys(_SUMMANDS, _on_workers)
