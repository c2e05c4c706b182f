"""The metric of the level-set method: L-BFGS over a base that is built from the atoms' curvature."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from cvxpy_rls.arrays import Array
from cvxpy_rls.linalg.dense import Solve, dense_solver, diagonal_solver
from cvxpy_rls.linalg.few_rows import FewRowsBase
from cvxpy_rls.linalg.lbfgs import Pairs
from cvxpy_rls.linalg.plans import CHEAP_PASSES, Form, Plan, Planner, may_be_slow
from cvxpy_rls.linalg.sparse_base import SparseBase, TooMuchFill
from cvxpy_rls.protocol import Factor, Point, Surface, Term
from cvxpy_rls.runtime.memory import available_bytes
from cvxpy_rls.runtime.stopwatch import stage
from cvxpy_rls.runtime.waiting import wait_for

# Where a pass costs less than a small one, the full base is used if it costs at most this much.
SMALL_PASS = 1.5e7
AFFORDABLE = 5e7

# Otherwise it may cost this many passes for each step of the longest round so far, past the first few: short rounds
# show that L-BFGS does well without it.
AFFORDABLE_PASSES = 3.0
EASY_ROUND = 10

# A base is kept for one step for every so many passes that it costs, and at most for so many steps.
REBUILD_PASSES = 30
MOST_AGE = 4

# Short of the full base, terms are kept whole up to this share of a pass.
PARTIAL_PASSES = 0.1

# The memory for the base and its workspace: the data's size again, plus this.
SPARE_BYTES = 48e6
MOST_BYTES = 2e9

# After a round this long, the base may take all of that, or a quarter of the memory that is left.
HARD_ROUND = 150


class CarryOver(NamedTuple):
    """What a metric has learnt that also holds for a nearby problem."""

    pairs: Pairs
    longest_round: int


class Metric:
    def __init__(self, problem: Surface[Point], carry_over: CarryOver | None, out_of_time: Callable[[], bool]) -> None:
        self._out_of_time, self._memory = out_of_time, min(SPARE_BYTES + problem.data_bytes, MOST_BYTES)
        self._spending, self._few_rows = False, FewRowsBase()
        self._steps = self._age = self._lifetime = 0
        self._point: Point | None = None
        self._guessed = False
        self.pairs, self._longest_round = carry_over or (Pairs(len(problem.scales.variables)), 0)
        self.spent = 0.0  # on bases, in dense entries read
        self.exact = False  # whether the base is the Hessian at the point where it was built
        self._is_free: Array | None = None
        self._begin(problem)

    def _begin(self, problem: Surface[Point]) -> None:
        self._problem, self._size, self._pass_cost = problem, len(problem.scales.variables), problem.work
        self._base: Solve | None = None
        self._allow(self._memory)

    def follow(self, problem: Surface[Point], is_free: Array | None) -> None:
        """The next steps are on this surface, whose variables are these of the whole problem's, or else all."""
        if is_free is not self._is_free:
            self._begin(problem)
        self._problem, self._is_free, self.pairs = problem, is_free, self.pairs.on(is_free)

    @property
    def _is_sampled(self) -> bool:
        return not (self.exact or self._guessed)

    def _allow(self, memory: float) -> None:
        self._memory = memory
        self._planner = Planner(self._size, self._pass_cost, memory, self._few_rows)
        self._sparse = SparseBase(self._size, memory / 8)

    @property
    def carry_over(self) -> CarryOver:
        return CarryOver(self.pairs, self._longest_round)

    def end_round(self, finished: bool) -> None:
        """The smoothing is about to change, and the base with it. An unfinished round's steps go on counting."""
        self._age = self._lifetime
        if finished:
            self._steps = 0

    def release(self) -> None:
        """A direction is found. A base that no later step can use makes room for the line search's trials."""
        if self._age + 1 >= self._lifetime + self._is_sampled:
            self._base = None

    def prepare(self, point: Point, weights: Array, damping: Array, may_end: bool) -> None:
        """Make the metric fit for a step from this point. Where the round may end, a rough base need not be fresh."""
        if point is self._point and self._base is not None:
            return
        self._point = point
        self._steps += 1
        self._age += 1
        self._longest_round = max(self._longest_round, self._steps)
        if self._longest_round >= HARD_ROUND and not self._spending:
            self._spending = True
            self._allow(max(self._memory, min(MOST_BYTES, available_bytes() / 4)))
        if self._base is not None and self._age < self._lifetime + (may_end and self._is_sampled and self._steps > 1):
            return
        self._base = None  # it may be as large as the data, so it goes before the next is built
        diagonal, terms = self._problem.curvature(point, weights)
        diagonal = diagonal + damping
        while self._base is None:
            plan, kept = self._choose(terms)
            try:
                self._build(plan, diagonal, kept, [term for term in terms if term not in kept])
            except TooMuchFill as fill:
                self._planner.learn_fill(kept, fill.cost)
        if self.exact:
            self.pairs.clear()

    @stage("factors")
    def _build(self, plan: Plan, diagonal: Array, kept: list[Term], guessed: list[Term]) -> None:
        self._guessed = bool(guessed)
        if guessed:
            diagonal = sum((term.diagonal() for term in guessed), diagonal)
        samples = self._planner.samples(kept) if plan.form is Form.DENSE else [None] * len(kept)
        parts = [term.factors(rows) for term, rows in zip(kept, samples, strict=True)]
        factors = [factor for part, _ in parts for factor in part]
        factorise = partial(self._factorise, plan, diagonal, factors)
        self._base = wait_for(factorise, self._out_of_time) if may_be_slow(plan, kept) else factorise()
        self.exact = not self._guessed and all(exact for _, exact in parts)
        self.spent += plan.cost
        self._age, self._lifetime = 0, min(math.ceil(plan.cost / (REBUILD_PASSES * self._pass_cost)), MOST_AGE)

    def _factorise(self, plan: Plan, diagonal: Array, factors: list[Factor]) -> Solve:
        if not factors:
            return diagonal_solver(diagonal)
        if plan.form is Form.DENSE:
            return dense_solver(diagonal, factors)
        if plan.form is Form.FEW_ROWS:
            return self._few_rows.solver(diagonal, factors)
        return self._sparse.solver(diagonal, factors, plan.cost)

    def _choose(self, terms: list[Term]) -> tuple[Plan, list[Term]]:
        """The terms to keep whole: all if that is affordable, or else the cheapest. The others give their diagonal."""
        budget = self._pass_cost * AFFORDABLE_PASSES * (self._longest_round - EASY_ROUND)
        plan = self._planner.plan(terms)
        cheap = CHEAP_PASSES * self._pass_cost if plan.form is Form.DENSE else 0.0
        outright = AFFORDABLE if self._pass_cost < SMALL_PASS else cheap
        if plan.cost <= max(budget, outright):
            return plan, terms
        plan, kept = self._planner.plan([]), list[Term]()
        for term in sorted(terms, key=lambda term: self._planner.plan([term]).cost):
            if (wider := self._planner.plan([*kept, term])).cost > PARTIAL_PASSES * self._pass_cost:
                break
            plan, kept = wider, [*kept, term]
        return plan, kept

    @property
    def is_at_hand(self) -> bool:
        """Whether it has a base for all the variables."""
        return self._base is not None and self._is_free is None

    def solve(self, vectors: Array) -> Array:
        """The inverse metric applied to each row."""
        assert self._base is not None
        return self.pairs.solve(vectors, self._base, rescale=self._guessed)
