"""How an atom or a constraint responds to the entries of its argument. Presolve removes slack variables by it."""

from typing import NamedTuple


class Pieces(NamedTuple):
    """An atom that is the largest of some pieces."""

    signs: tuple[float, ...]  # with which each entry of the argument is a piece
    has_zero: bool  # whether zero is one more


class Monotonicity(NamedTuple):
    trends: tuple[int, int, int] = (0, 0, 0)  # in the first entry, the middle ones and the last: 1 rises, -1 falls
    is_nonnegative: bool = False
    is_even: bool = False  # it depends on the sizes of its entries alone, and grows with each
    is_rising_half: bool = False  # it is an even atom, taken at the positive parts of its entries
    pieces: Pieces | None = None


NOT_MONOTONE = Monotonicity()
RISING = Monotonicity((1, 1, 1))
FALLING = Monotonicity((-1, -1, -1))
RISING_FROM_ZERO = RISING._replace(is_nonnegative=True)
EVEN = Monotonicity(is_nonnegative=True, is_even=True)
RISING_HALF = RISING_FROM_ZERO._replace(is_rising_half=True)
