"""What each form of the metric's base would cost, in dense entries read. Nothing is timed, so a solve is repeatable."""

import math
from enum import Enum, auto
from typing import NamedTuple

from cvxpy_rls import costs
from cvxpy_rls.linalg.dense import DENSE_ROWS_ABOVE
from cvxpy_rls.linalg.few_rows import FewRowsBase
from cvxpy_rls.protocol import Term

# Rows sampled for each variable, and the multiplications that are always affordable, which allow more.
SAMPLE_ROWS = 20
FREE_FLOPS = 2e7

# A row with more nonzeros than this is broad.
NARROW = 60

# A dense base, which few variables make possible and a tall sample makes accurate, may always cost this many passes.
CHEAP_PASSES = 4

# A measured fill is taken to hold for the same kinds of rows, down to this share of their pairs of nonzeros.
SAME_FILL = 0.1

# A base may take half a second from this many pairs in narrow rows, whose fill is not known. A quicker one is not worth
# a thread, whose own heap adds tens of megabytes.
SLOW_PAIRS = 2e5


class Form(Enum):
    DENSE = auto()  # a Cholesky factor of the whole
    SPARSE = auto()  # a sparse factor of the narrow rows, and a Woodbury term for the broad ones, made dense
    FEW_ROWS = auto()  # a Woodbury term for all the rows, kept sparse


class Plan(NamedTuple):
    cost: float
    form: Form


def _shapes(terms: list[Term]) -> list[tuple[int, float]]:
    return [shape for term in terms for shape in term.shapes]


def _pairs(shapes: list[tuple[int, float]]) -> float:
    return sum(rows * min(width, NARROW) ** 2 for rows, width in shapes)


def may_be_slow(plan: Plan, terms: list[Term]) -> bool:
    if plan.cost > costs.LONG_METRIC:
        return True
    if plan.form is not Form.SPARSE:
        return False
    return _pairs([(rows, width) for rows, width in _shapes(terms) if 1 < width <= NARROW]) > SLOW_PAIRS


class _KnownFill(NamedTuple):
    widths: set[float]  # these tell the terms apart, and stay the same from point to point
    pairs: float
    cost: float

    def holds_for(self, shapes: list[tuple[int, float]]) -> bool:
        return self.widths <= {width for _, width in shapes} and _pairs(shapes) >= SAME_FILL * self.pairs


class Planner:
    def __init__(self, size: int, pass_cost: float, memory: float, few_rows_base: FewRowsBase) -> None:
        self._size, self._pass_cost, self._memory, self._few_rows_base = size, pass_cost, memory, few_rows_base
        self._most_rows = int(max(SAMPLE_ROWS * size, FREE_FLOPS / size**2))
        self._fills: list[_KnownFill] = []

    def learn_fill(self, terms: list[Term], cost: float) -> None:
        """The sparse factor of these terms has turned out to cost this much."""
        shapes = _shapes(terms)
        self._fills.append(_KnownFill({width for _, width in shapes}, _pairs(shapes), cost))

    def samples(self, terms: list[Term]) -> list[int]:
        """The rows that each term may sample: its share of the whole sample, and enough to span the variables."""
        counts = [term.shapes[0][0] if term.shapes else 0 for term in terms]
        return [max(self._most_rows * count // max(sum(counts), 1), 4 * self._size) for count in counts]

    def plan(self, terms: list[Term]) -> Plan:
        if not (shapes := _shapes(terms)):
            return Plan(0.0, Form.SPARSE)
        cost, form = self._sparse(shapes), Form.SPARSE
        if (few_rows := self._few_rows(shapes)) < cost:
            cost, form = few_rows, Form.FEW_ROWS
        # The dense base has no pattern to work out, so it is taken when it is cheap and not far dearer.
        if (dense := self._dense(shapes)) <= max(cost, min(4 * cost, CHEAP_PASSES * self._pass_cost)):
            cost, form = dense, Form.DENSE
        return Plan(cost + sum(term.cost for term in terms), form)

    def _dense(self, shapes: list[tuple[int, float]]) -> float:
        size = self._size
        if 24 * size**2 > self._memory:
            return math.inf
        gram = sum(
            rows * min(costs.DENSE_FLOP * size**2 / 2 + 4 * size, costs.SPARSE_FLOP * width**2)
            for rows, width in shapes
        )
        return gram * min(1.0, self._most_rows / sum(rows for rows, _ in shapes)) + costs.cholesky(size)

    def _sparse(self, shapes: list[tuple[int, float]]) -> float:
        size = self._size
        broad = sum(rows for rows, width in shapes if width > NARROW)
        narrow = sum(rows * width**2 for rows, width in shapes if width <= NARROW)
        if 24 * broad * size + 40 * min(narrow, size**2) > 2 * self._memory:
            return math.inf
        cost = costs.DENSE_FLOP * broad**2 * (size / 2 + broad / 3) + 20 * broad * size
        if narrow:
            cost += costs.SPARSE_SETUP + costs.SPARSE_FLOP * (narrow + 4 * broad * size)
        return cost + max((fill.cost for fill in self._fills if fill.holds_for(shapes)), default=0.0)

    def _few_rows(self, shapes: list[tuple[int, float]]) -> float:
        size = self._size
        count, entries = sum(rows for rows, _ in shapes), sum(rows * width for rows, width in shapes)
        density = entries / (count * size)
        if count > size or density > DENSE_ROWS_ABOVE or 60 * entries > self._memory:
            return math.inf
        if self._few_rows_base.iterates:
            return 10 * costs.SPARSE_SETUP + costs.ITERATED_ENTRY * entries
        if 32 * count**2 + 60 * entries > self._memory:
            return math.inf
        # An entry meets the others of its column, and some columns, such as common words, are far fuller than most.
        meetings = entries * count * (density + 0.1 * DENSE_ROWS_ABOVE)
        return 10 * costs.SPARSE_SETUP + 3 * (
            costs.SPARSE_FLOP * (10 * entries + 3 * size + meetings) + costs.cholesky(count)
        )
