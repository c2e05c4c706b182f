"""Parameters that stay Parameters in the graph.

A constant expression with Parameters becomes a `Varying` map. As a factor, the map multiplies the other operand. As a
constant term, it is one column, which multiplies the number 1. Presolve sees only products whose entries it cannot
read, so what it does holds for all values. The one thing that it may ask is a sign, and that is then watched.

A rule that needs the numbers themselves, as of an exponent, pins their Parameters, which then must not change.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Set
from typing import Any

import numpy as np

from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.compiler.data import NotFiniteError, require_finite, stored
from cvxpy_rls.oracles.maps.linear import Dense, Diagonal, LinearMap

# A constant term of this size stays a number. It may stand for no bound at all, or take the digits of a hinge.
HUGE_CONSTANT = 1e8

# After so many changes of a Parameter's sign, presolve is no longer told it, so that they cost no more compilations.
MOST_SIGN_CHANGES = 2


class Outdated(Exception):
    """The graph does not hold, or would be too large, for these values of the Parameters."""


class Varying(LinearMap):
    """A matrix that `read` gives anew whenever its Parameters change. A vector stands for a diagonal."""

    def __init__(self, read: Callable[[], Matrix], parameters: Set[int], first: int | None, tells_sign: bool) -> None:
        """Its entries lie in `Parameters.numbers` from `first` on. None if it is too large to be folded into links."""
        self._read, self.parameters, self.first = read, parameters, first
        self._tells_sign, self._promised_sign = tells_sign, 0
        self.update()
        self.shape = self.current.shape

    def update(self) -> None:
        self.array = self._read()
        if self.first is None:
            self.current = stored(self.array)
            return
        require_finite(self.array)
        self.current = Diagonal(self.array, len(self.array)) if self.array.ndim == 1 else Dense(self.array)

    def pattern(self) -> tuple[Array, Array]:
        """The row and the column of each of its numbers."""
        places = np.arange(self.array.size)
        return (places, places) if self.array.ndim == 1 else np.divmod(places, self.shape[1])

    @property
    def sign(self) -> int:
        self._promised_sign = self.current.sign if self._tells_sign else 0
        return self._promised_sign

    @property
    def keeps_promised_sign(self) -> bool:
        return self._promised_sign == 0 or self._promised_sign == self.current.sign

    @property
    def entries(self) -> int:
        return self.current.entries

    def forward(self, v: Array) -> Array:
        return self.current.forward(v)

    def adjoint(self, w: Array) -> Array:
        return self.current.adjoint(w)

    def squared_forward(self, v: Array) -> Array:
        return self.current.squared_forward(v)

    def squared_adjoint(self, w: Array) -> Array:
        return self.current.squared_adjoint(w)


class VaryingTerm(Varying):
    """A constant term. Its `huge` entries are zero in the map, and must stay as they are."""

    def __init__(self, read: Callable[[], Array], parameters: Set[int], first: int) -> None:
        values = read().reshape(-1)
        self.huge = np.where(np.abs(values) < HUGE_CONSTANT, 0.0, values)
        super().__init__(read, parameters, first, tells_sign=False)  # it multiplies no variable

    def update(self) -> None:
        values = self._read().reshape(-1)
        is_ordinary = np.abs(values) < HUGE_CONSTANT
        if not (np.where(is_ordinary, 0.0, values) == self.huge).all():  # NaN fails too
            raise Outdated
        self.array = np.where(is_ordinary, values, 0.0)[:, None]
        self.current = Dense(self.array)


class Parameters:
    """What one walk has read of a problem's Parameters.

    `numbers` holds 1, the entries of the folded maps, and products of two of those. Every coefficient and constant of a
    tape is linear in them.
    """

    def __init__(self, sign_changes: Counter[int]) -> None:
        """`sign_changes` counts, by id, how often each Parameter has broken a promise of its sign. It is added to."""
        self._sign_changes = sign_changes
        self.count = 1
        self.numbers = np.ones(1)
        self._maps: dict[Hashable, tuple[Any, Varying]] = {}  # holding the expression keeps its id in use
        self._products: list[tuple[slice, Array, Array]] = []
        self._pinned: set[int] = set()

    def pin(self, expression: Any) -> None:
        self._pinned |= _ids(expression)

    def require_free(self, ids: Set[int]) -> None:
        if ids & self._pinned:
            raise Outdated

    def term(self, expression: Any, read: Callable[[], Array]) -> VaryingTerm:
        term = VaryingTerm(read, _ids(expression), self.count)
        self._add((id(expression), "term"), expression, term)
        return term

    def factor(self, expression: Any, role: Hashable, read: Callable[[], Matrix], is_folded: bool) -> Varying:
        """Uses of one expression in the same `role` share a map."""
        key = id(expression), role, is_folded
        if key not in self._maps:
            ids = _ids(expression)
            tells_sign = all(self._sign_changes[each] < MOST_SIGN_CHANGES for each in ids)
            self._add(key, expression, Varying(read, ids, self.count if is_folded else None, tells_sign))
        return self._maps[key][1]

    def _add(self, key: Hashable, expression: Any, matrix: Varying) -> None:
        self._maps[key] = expression, matrix
        if matrix.first is not None:
            self.count += matrix.array.size

    def products(self, left: Array, right: Array) -> Array:
        """The places in `numbers` of the products of the numbers at these places."""
        places = left + right  # which is right wherever either is the number 1
        both = np.flatnonzero((left > 0) & (right > 0))
        if len(both):
            self._products.append((slice(self.count, self.count + len(both)), left[both], right[both]))
            places[both] = self.count + np.arange(len(both))
            self.count += len(both)
        return places

    def close(self) -> None:
        """Fill `numbers`, once nothing more will be added."""
        self.numbers = np.ones(self.count)
        self._store([matrix for _, matrix in self._maps.values()])

    def update(self, changed: Set[int]) -> Array:
        """Read the Parameters with these ids again, and mark the numbers that they reach. It may raise `Outdated`."""
        self.require_free(changed)
        maps = [matrix for _, matrix in self._maps.values() if changed & matrix.parameters]
        for matrix in maps:
            try:
                matrix.update()
            except NotFiniteError:
                raise Outdated from None
            if not matrix.keeps_promised_sign:
                self._sign_changes.update(matrix.parameters)
                raise Outdated
        return self._store(maps)

    def _store(self, maps: list[Varying]) -> Array:
        is_new = np.zeros(self.count, dtype=bool)
        for matrix in maps:
            if matrix.first is not None:
                places = slice(matrix.first, matrix.first + matrix.array.size)
                self.numbers[places] = matrix.array.reshape(-1)
                is_new[places] = True
        for places, left, right in self._products:
            self.numbers[places] = self.numbers[left] * self.numbers[right]
            is_new[places] = is_new[left] | is_new[right]
        return is_new


def _ids(expression: Any) -> set[int]:
    return {parameter.id for parameter in expression.parameters()}
