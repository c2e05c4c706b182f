"""Which algorithm runs, when it hands over, and why. Structure and counted work decide, so a solve is repeatable.

The level-set method needs no set-up, so it runs unless another is expected to cost less than it will, or than it has.
The others bid for that. Their bids are first bounded from the outline of the conic form, which is written out only when
that bound could win.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxpy_rls import costs
from cvxpy_rls.conic_form import ConicForm, Dialect
from cvxpy_rls.engine.active_set import USUAL_STEPS, ActiveSet, Kept
from cvxpy_rls.engine.admm.splitting import ADMM
from cvxpy_rls.engine.algorithm import Algorithm, Memory, Start
from cvxpy_rls.engine.claims.judge import Candidate
from cvxpy_rls.engine.claims.termination import Answer
from cvxpy_rls.engine.conic_algorithm import PROMISING, ConicAlgorithm, in_time
from cvxpy_rls.engine.interior_point.near_rows import NearRows
from cvxpy_rls.engine.interior_point.predictor_corrector import InteriorPoint
from cvxpy_rls.engine.level_set.rounds import WARM_TOLERANCE
from cvxpy_rls.engine.patience import Patience
from cvxpy_rls.engine.settings import Settings
from cvxpy_rls.linalg.metric import AFFORDABLE, MOST_BYTES, SPARE_BYTES
from cvxpy_rls.runtime.memory import available_bytes

# With a constraint in P, whose sum over the data needs no rows, a bid must be this many times lower.
# Up to this many entries there is no data to speak of, and the interior-point method takes half the time.
LEVEL_ADVANTAGE = 3.0
TINY = 1000

# More entries than this, plus so many a row, are data. They are not copied while the level-set method does as expected.
FREE_ENTRIES = 4e5
ENTRIES_PER_ROW = 8.0

# A start that is given may be nearly right, which only the level-set method can use. It gets so many steps to show it.
WARM_STEPS = 12

# What going on with the interior-point method costs in a model of any size, beside what it saves.
QUICK = 3e7

# From this error the level-set method seldom needs as much again as it has had.
NEAR = 1e-2

# Writing the conic form out and analysing its fill take as long as this many steps would with no fill.
SETUP_STEPS = 10

# Up to this size, active-set steps solve a curved problem from any start in about six steps, and in 0.6 of the
# interior-point method's time, most of which is set-up. With 64 variables, a third of the trials cycled.
COLD_VARIABLES = 40
COLD_ENTRIES = 5000

CONIC_ALGORITHMS: tuple[type[ConicAlgorithm], ...] = (ADMM, InteriorPoint)


class Refused(Exception):
    """The algorithm that was asked for cannot take the problem."""


class Choice(NamedTuple):
    algorithm: Algorithm  # started
    reason: str


class Strategy:
    def __init__(
        self, start: Start, settings: Settings, level_set: Algorithm, out_of_time: Callable[[], bool], kept: Kept | None
    ) -> None:
        """`kept` is given where an earlier solve has left the start."""
        self._start, self._settings, self._out_of_time = start, settings, out_of_time
        self._level_set = level_set
        self._level_set_start: Start | None = start  # None once it has begun, and can go on where it stands
        self._steps = 0  # of the level-set method
        self._error = math.inf  # of its last round
        self._bids: list[ConicAlgorithm] | None = None  # the lowest first, once the conic form is written out
        self._taken_bid = 0.0
        self._next: Choice | None = None
        self._patience = Patience()
        self._kept = kept
        self._is_far = False  # whether active-set steps have failed, now or of late
        if (conic := start.problem.conic) is not None:
            self._conic = conic

    @cached_property
    def _obstacle(self) -> str | None:
        return self._find_obstacle(InteriorPoint.dialect)

    def _find_obstacle(self, dialect: Dialect) -> str | None:
        conic = self._start.problem.conic
        return "the functions are known only by calling them" if conic is None else conic.obstacle(dialect)

    def before_step(self, current: Algorithm | None) -> Choice | None:
        """The algorithm that takes over, if one does."""
        if (choice := self._next) is not None:
            self._next = None
            return choice
        if current is None and self._settings.algorithm != "auto":
            return self._asked_for()
        if current is None and (choice := self._active_set()) is not None:
            return choice
        if isinstance(current, ActiveSet) and current.has_given_up:
            assert self._kept is not None
            self._kept.attempts.failed()
            self._is_far = True
            choice = self._usual_choice(None)
            assert choice is not None
            return choice._replace(reason=f"active_set can get no further, and {choice.reason}")
        return self._usual_choice(current)

    def _usual_choice(self, current: Algorithm | None) -> Choice | None:
        if current is None and (choice := self._near_rows()) is not None:
            return choice
        if current not in (None, self._level_set):
            return None
        self._steps += 1
        if self._settings.algorithm != "auto":
            return None
        if self._obstacle is None and (choice := self._winning_bid()) is not None:
            return choice
        return self._to_level_set(self._why_level_set()) if current is None else None

    def after_round(self, current: Algorithm, candidate: Candidate, answer: Answer) -> bool:
        """Whether some algorithm goes on."""
        self._patience.note(answer.error, self._level_set_spent)
        if current is self._level_set:
            self._error = answer.error
        if current is self._level_set or isinstance(current, ActiveSet):
            return True
        is_outbid = bool(self._bids) and current.name == "admm" and current.spent > self._lowest_bid
        if not (current.has_given_up or is_outbid):
            return True
        if self._settings.algorithm != "auto":
            return False
        if answer.error <= PROMISING:
            memory = Memory(candidate.problem, candidate.duals, False, current.name, None)
            self._level_set_start = Start(candidate.problem, candidate.point.x, True, memory, answer)
        cause = f"{current.name} " + ("can get no further" if current.has_given_up else "has cost as much as this will")
        is_last = current.name == "interior_point" and self._bids is not None
        if is_last:
            self._bids, self._patience.rival_cost = [], max(current.spent, self._taken_bid)
        self._next = self._take_bid(cause) or self._to_level_set(cause)
        return True

    def is_grinding(self, current: Algorithm) -> bool:
        """Whether the solve should end for want of progress."""
        if current is not self._level_set:
            return False
        usual_steps = self._usual_steps if self._start.problem.conic else len(self._start.x)
        return self._patience.has_run_out(current.spent, self._steps, usual_steps)

    @property
    def _level_set_spent(self) -> float:
        return self._level_set.spent if self._level_set_start is None else 0.0

    def memory(self, last: Algorithm, candidate: Candidate, is_solved: bool) -> Memory:
        """Active-set steps hand on what the usual algorithm left, for a solve in which they fail."""
        memory = Memory(candidate.problem, candidate.duals, is_solved, last.name, last.state)
        if isinstance(last, ActiveSet) and (earlier := self._start.memory) is not None:
            return memory._replace(algorithm=earlier.algorithm, state=earlier.state)
        return memory

    def _asked_for(self) -> Choice:
        name, reason = self._settings.algorithm, "it was asked for"
        if name == self._level_set.name:
            return self._to_level_set(reason)
        kind = next(kind for kind in CONIC_ALGORITHMS if kind.name == name)
        if (obstacle := self._find_obstacle(kind.dialect)) is None:
            memory = available_bytes() / 2
            algorithm = in_time(lambda: self._bid(kind, self._conic.form(kind.dialect), memory), *self._setup)
            if algorithm.step_cost < math.inf:
                algorithm.start(self._start)
                return Choice(algorithm, reason)
            obstacle = f"its factor would take {algorithm.bytes / 1e9:.3g} GB, and may take {memory / 1e9:.3g} GB"
        raise Refused(f"algorithm={name!r} cannot take this problem: {obstacle}. Use algorithm='auto'.")

    def _to_level_set(self, reason: str) -> Choice:
        if self._level_set_start is not None:
            self._level_set.start(self._level_set_start)
            self._level_set_start = None
        return Choice(self._level_set, reason)

    def _why_level_set(self) -> str:
        if self._obstacle is not None:
            return self._obstacle
        if self._is_data:
            return "it reads the data in place, and the others would copy it"
        return "it can use the start that was given" if self._trial_steps else "it is expected to cost the least"

    def _active_set(self) -> Choice | None:
        problem, reason = self._start.problem, "the last solve's active set may nearly hold"
        if problem.conic is None or problem.constant_objective:
            return None
        if self._kept is None and self._is_small_and_curved:
            self._kept, reason = Kept(), "the problem is small, and has a square for every variable"
        if (kept := self._kept) is None:
            return None
        if kept.budget is None:
            kept.budget = self._active_set_budget()
        if kept.budget == 0:
            return None
        if not kept.attempts.is_due():
            self._is_far = True
            return None
        algorithm = ActiveSet(kept, kept.budget, self._settings.eps)
        try:
            algorithm.start(self._start)
        except np.linalg.LinAlgError:
            kept.attempts.failed()
            return None
        return Choice(algorithm, reason)

    @property
    def _is_small_and_curved(self) -> bool:
        is_small = len(self._start.x) <= COLD_VARIABLES and self._start.problem.data_bytes <= 8 * COLD_ENTRIES
        return is_small and self._conic.is_curved

    def _active_set_budget(self) -> float:
        """A step costs what one of the interior-point method does, so only the level-set method may be cheaper."""
        outline = self._conic.outline
        # The conic form sums the squares of tall data, where these steps would copy every row.
        is_data = self._is_data or (outline.setup > 0 and self._start.problem.data_bytes > 8 * FREE_ENTRIES)
        if is_data or outline.decompositions or self._setup[0] > costs.LONG_METRIC:
            return 0.0
        if self._start.memory is not None and self._start.memory.algorithm != self._level_set.name:
            return math.inf
        budget = self._usual_steps * (self._step_cost + min(costs.COLUMN_FLOP * outline.pairs, AFFORDABLE) / 2)
        return budget if USUAL_STEPS * costs.CONIC_ENTRY * outline.entries < budget else 0.0

    def _near_rows(self) -> Choice | None:
        """After a nearby problem's solution, the rows that were far from their thresholds can be left out."""
        memory = self._start.memory
        if self._obstacle is not None or memory is None or not memory.is_solved or self._start.error <= WARM_TOLERANCE:
            return None
        algorithm = NearRows(self._conic, self._settings.eps, self._usual_steps * self._step_cost, self._out_of_time)
        algorithm.start(self._start)
        return None if algorithm.has_given_up else Choice(algorithm, "few rows matter near the last solution")

    # The bids.

    def _winning_bid(self) -> Choice | None:
        if self._bids is None:
            if self._least_bid > self._level_set_cost(0.0):
                return None
            self._bids = in_time(self._collect_bids, *self._setup)
        if not self._bids or self._lowest_bid > self._level_set_cost(self._bids[0].step_cost):
            return None
        if self._resumes:
            return self._take_bid("the last solve ended in it")
        if self._steps == 1:
            return self._take_bid("it is expected to cost the least")
        return self._take_bid("it is expected to cost less than going on")

    @property
    def _lowest_bid(self) -> float:
        return self._bids[0].expected_cost if self._bids else math.inf

    def _take_bid(self, reason: str) -> Choice | None:
        """One whose first factor fails is passed over."""
        while self._bids:
            algorithm = self._bids.pop(0)
            try:
                algorithm.start(self._start)
            except np.linalg.LinAlgError:
                continue
            self._taken_bid = algorithm.expected_cost
            return Choice(algorithm, reason)
        return None

    def _collect_bids(self) -> list[ConicAlgorithm]:
        """ADMM is for matrices alone: elsewhere its factor costs what a step of the interior-point method does."""
        outline = self._conic.outline
        # Asking the system takes a millisecond, so a model whose dense factor would be small does not.
        is_small = 8 * (outline.rows + len(self._start.x)) ** 2 <= SPARE_BYTES
        memory = MOST_BYTES if is_small else min(MOST_BYTES, available_bytes() / 4)
        bids, form = list[ConicAlgorithm](), None
        for kind in CONIC_ALGORITHMS if outline.decompositions else (InteriorPoint,):
            if self._conic.obstacle(kind.dialect) is None:
                if form is None or outline.has_two_forms:
                    form = self._conic.form(kind.dialect)
                bids.append(self._bid(kind, form, memory))
        last = self._start.memory.algorithm if self._start.memory else None
        affordable = (bid for bid in bids if bid.step_cost < math.inf)
        return sorted(affordable, key=lambda bid: (bid.name != last, bid.expected_cost))

    def _bid(self, kind: type[ConicAlgorithm], form: ConicForm, memory: float) -> ConicAlgorithm:
        return kind(self._conic, form, self._settings.eps, memory, self._out_of_time)

    @cached_property
    def _least_bid(self) -> float:
        """What the interior-point method would cost with no fill."""
        outline = self._conic.outline
        gram = min(outline.pairs, costs.DENSE_FLOP * min(len(self._start.x), outline.rows) * outline.entries)
        step = costs.CONIC_ENTRY * outline.entries + gram + costs.interior_point_step(outline.rows, blocks=1)
        return costs.CONIC_SETUP + outline.setup + costs.INTERIOR_POINT_STEPS * step

    @property
    def _setup(self) -> tuple[float, Callable[[], bool]]:
        return SETUP_STEPS * self._least_bid / costs.INTERIOR_POINT_STEPS, self._out_of_time

    # What they bid against.

    def _level_set_cost(self, factor_cost: float) -> float:
        """As much as usual, or as it has cost so far; less near the end."""
        if self._resumes:
            return math.inf
        if self._steps <= self._trial_steps:  # it gets these before it is judged
            return 0.0
        spent = self._step_cost + self._level_set_spent
        if self._error <= NEAR:
            return spent / 2 / self._advantage
        # Where a factor is affordable it makes one too, of half the size.
        usual = self._usual_steps * (self._step_cost + min(factor_cost, AFFORDABLE) / 2)
        return max(usual, spent) / self._advantage

    @cached_property
    def _resumes(self) -> bool:
        """Whether to go on from the iterate that the last solve's interior-point method or ADMM left."""
        memory = self._start.memory
        if memory is None or memory.algorithm == self._level_set.name or memory.state is None:
            return False
        # In a small model, a few steps of the level-set method cost less than writing the conic form out again.
        is_quick = (
            memory.is_solved and not self._is_far and WARM_STEPS * self._step_cost < QUICK and self._start.error <= NEAR
        )
        return not is_quick

    @cached_property
    def _trial_steps(self) -> float:
        if self._is_data:
            return self._usual_steps
        return WARM_STEPS if self._start.is_warm and not self._is_far else 0

    @cached_property
    def _usual_steps(self) -> float:
        outline = self._conic.outline
        return costs.level_set_steps(min(len(self._start.x), outline.kinks), outline.decompositions > 0)

    @cached_property
    def _step_cost(self) -> float:
        outline = self._conic.outline
        return costs.level_set_step(self._start.problem.work, outline.decompositions, outline.quadratic_entries)

    @cached_property
    def _is_data(self) -> bool:
        outline = self._conic.outline
        in_rows = outline.entries - outline.quadratic_entries
        return in_rows > FREE_ENTRIES + ENTRIES_PER_ROW * outline.rows and not outline.decompositions

    @cached_property
    def _advantage(self) -> float:
        outline = self._conic.outline
        has_level = len(self._start.duals) > 0
        return LEVEL_ADVANTAGE if has_level and outline.entries > TINY and not outline.decompositions else 1.0
