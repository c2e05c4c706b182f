"""Which kind of step a round takes. Structure and counted work decide, so a solve is repeatable."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import numpy as np

from cvxpy_rls.engine.admm.splitting import Splitting
from cvxpy_rls.engine.conic_algorithm import Carried, UnfoldedSteps
from cvxpy_rls.engine.interior_point import predictor_corrector as barrier
from cvxpy_rls.engine.interior_point.near_rows import NearRows, ThinBarrier
from cvxpy_rls.engine.interior_point.predictor_corrector import Barrier
from cvxpy_rls.linalg.metric import AFFORDABLE, MOST_BYTES, SPARE_BYTES
from cvxpy_rls.linalg.plans import DENSE_FLOP
from cvxpy_rls.protocol import Point, Smoothed
from cvxpy_rls.runtime.memory import available_bytes
from cvxpy_rls.runtime.waiting import wait_for

T = TypeVar("T")

# A quasi-Newton step costs about this many passes, beside its metric. It moves few rows across their kinks, so a solve
# takes about 10 + 3 √k of them where k rows can end at one.
STEP_PASSES = 3.0
LEAST_STEPS, STEPS_PER_ROOT = 10.0, 3.0

# With a constraint in P, whose sum over the data needs no rows, other steps must look this many times cheaper.
# Up to this many entries there is no data to speak of, and barrier steps take half the time.
LEVEL_ADVANTAGE = 3.0
TINY = 1000

# What writing the rows out costs at all, and a step on them for each entry, in dense entries read.
SETUP_COST = 5e6
ENTRY_COST = 25.0

# More entries than this, plus so many a row, are data. They are not copied while the quasi-Newton steps do as expected.
FREE_ENTRIES, ENTRIES_PER_ROW = 4e5, 8.0

# A start that is given may be nearly right, which only the quasi-Newton steps can use. They get this many to show it.
WARM_STEPS = 12

# What going on with barrier steps costs in a model of any size, beside what it saves.
QUICK = 3e7

# From this error the quasi-Newton steps seldom need as much again as they have had.
NEAR = 1e-2

# A step of this cost can take half a second, since the fill of a grid is guessed several times too low.
LONG_STEP = 5e7

# Writing the rows out and estimating their fill take as long as this many steps would with no fill.
SETUP_STEPS = 10


class Choice:
    def __init__(
        self,
        problem: Smoothed,
        eps: float,
        is_warm: bool,
        carried: Carried | None,
        start_error: float,
        out_of_time: Callable[[], bool],
    ) -> None:
        """`carried` is what such steps left, if the last solve ended in them. The error is the start's."""
        self._problem, self._eps, self._carried = problem, eps, carried
        self._out_of_time = out_of_time
        self._outline = outline = problem.outline
        self._waiting, self._least = list[UnfoldedSteps](), math.inf  # until the rows are written out, a bound on cost
        self.current: UnfoldedSteps | None = None
        self.error = math.inf  # of the quasi-Newton steps' last round
        self._steps, self._step_cost = 0, 0.0
        if outline is None:
            return
        size, has_level = len(problem.scales.variables), len(problem.scales.slopes) > 1
        self._usual = LEAST_STEPS + STEPS_PER_ROOT * math.sqrt(min(size, outline.kinks))
        self._step_cost = STEP_PASSES * (problem.work + outline.decompositions)
        sums_data = has_level and outline.entries > TINY and not outline.decompositions
        self._advantage = LEVEL_ADVANTAGE if sums_data else 1.0
        self._is_data = outline.entries > FREE_ENTRIES + ENTRIES_PER_ROW * outline.rows and not outline.decompositions
        self._is_warm = is_warm
        gram = min(outline.pairs, DENSE_FLOP * min(size, outline.rows) * outline.entries)
        step = ENTRY_COST * outline.entries + gram + barrier.ROW_COST * outline.rows + barrier.CONE_COST
        self._least = SETUP_COST + outline.setup + Barrier.usual_steps * step
        # In a small model, a few quasi-Newton steps cost less than writing the rows out again.
        is_quick = start_error <= NEAR and WARM_STEPS * self._step_cost < QUICK
        self._resumes = carried is not None and (max(carried.errors) > eps or not is_quick)
        self._near_rows = NearRows(problem, outline.decompositions, self._usual * self._step_cost)

    def thin(self, point: Point) -> None:
        """Try the rows that matter near a point which solves a nearby problem."""
        self._take_up(None if self._outline is None else self._near_rows.steps(point), None)

    def _take_up(self, steps: UnfoldedSteps | None, carried: Carried | None) -> None:
        """Steps whose first factor fails are not taken."""
        self.current = None
        if steps is not None:
            with suppress(np.linalg.LinAlgError):
                self._in_time(partial(steps.begin, self._eps, carried), steps.step_cost)
                self.current = steps

    def step(self) -> bool:
        """One of the current steps. Returns whether their round is over."""
        assert self.current is not None
        return self._in_time(self.current.step, self.current.step_cost)

    def _in_time(self, work: Callable[[], T], cost: float) -> T:
        """Long work goes to another thread, so that the time limit and Ctrl-C need not wait for it."""
        return wait_for(work, self._out_of_time) if cost > LONG_STEP else work()

    @property
    def carried(self) -> Carried | None:
        """What is worth going on from. An iterate on a working set of rows is not."""
        return None if self.current is None or isinstance(self.current, ThinBarrier) else self.current.carried

    def turn(self, metric_cost: float) -> UnfoldedSteps | None:
        """Before each step, given what the metric has cost so far. None stands for a quasi-Newton step."""
        if self.current is not None:
            return self.current
        self._steps += 1
        if self._least < math.inf and self._least <= self._rival(metric_cost, 0.0):
            self._waiting = self._in_time(self._options, SETUP_STEPS * self._least / Barrier.usual_steps)
            self._least = math.inf
        if self._waiting and _cost(self._waiting[0]) <= self._rival(metric_cost, self._waiting[0].step_cost):
            self._next_kind()
        return self.current

    def _rival(self, metric_cost: float, factor_cost: float) -> float:
        """What the quasi-Newton steps are taken to cost: as much as usual, or as they have; less near the end."""
        if self._resumes:
            return math.inf
        if self._steps <= (self._usual if self._is_data else WARM_STEPS * self._is_warm):
            return 0.0
        # Where a factor is affordable they make one too, of half the size.
        usual = self._usual * (self._step_cost + min(factor_cost, AFFORDABLE) / 2)
        spent = self._steps * self._step_cost + metric_cost
        return (spent / 2 if self.error <= NEAR else max(usual, spent)) / self._advantage

    def _options(self) -> list[UnfoldedSteps]:
        """Splitting steps are for matrices alone: elsewhere their factor costs what a barrier step does."""
        assert self._outline is not None
        options, form = list[UnfoldedSteps](), None
        # Asking the system takes a millisecond, so a model whose dense factor would be small does not.
        is_small = 8 * (self._outline.rows + len(self._problem.scales.variables)) ** 2 <= SPARE_BYTES
        memory = MOST_BYTES if is_small else min(MOST_BYTES, available_bytes() / 4)
        for kind in (Splitting, Barrier) if self._outline.decompositions else (Barrier,):
            if form is None or self._outline.has_kinked_atoms:
                form = self._problem.unfolded(keeps_kinks=kind is Splitting)
            if form is not None and (kind is Barrier or not any(span.curve for span in form.spans)):
                options.append(kind(form, self._outline.decompositions, memory))
        last = self._carried and self._carried.kind
        return sorted(
            (steps for steps in options if _cost(steps) < math.inf), key=lambda s: (type(s) is not last, _cost(s))
        )

    @property
    def is_spent(self) -> bool:
        """After a round: whether the steps can get no further, or have cost as much as the next kind would."""
        assert self.current is not None
        spent = self.current.steps * self.current.step_cost
        outbid = bool(self._waiting) and isinstance(self.current, Splitting) and spent > _cost(self._waiting[0])
        return self.current.has_stalled or outbid or isinstance(self.current, ThinBarrier)

    def move_on(self, point: Point) -> None:
        """From spent steps, which ended at this point."""
        if isinstance(self.current, ThinBarrier):
            self.thin(point)
        else:
            self._next_kind()

    def _next_kind(self) -> None:
        """Steps that stalled from a warm start begin again from a cold one."""
        steps = self.current
        if steps is None or not (steps.is_warm and steps.has_stalled):
            is_last = isinstance(steps, Barrier) or not self._waiting
            steps, self._waiting = (None, []) if is_last else (self._waiting[0], self._waiting[1:])
        self._take_up(steps, self._carried)
        self._carried = None


def _cost(steps: UnfoldedSteps) -> float:
    return steps.usual_steps * steps.step_cost
