"""Algorithm 2 with one of the paper's two methods: its inputs, its best point, and a test of optimality.

The paper takes a start, a level below f* and a number of copies as given, and runs to the end of its budget. This file
finds the three, and skips the copies whose steps could not change the outcome.
"""

import math
from collections.abc import Callable

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.batched import Batched, ExactFunctions
from cvxpy_rls.engine.claims import termination
from cvxpy_rls.engine.claims.termination import Answer, Ending
from cvxpy_rls.engine.driver import Driver, Result
from cvxpy_rls.engine.paper.climb import Climb, Climber, Step
from cvxpy_rls.engine.paper.copies import Copies, Evidence
from cvxpy_rls.engine.paper.incumbent import Incumbent
from cvxpy_rls.engine.paper.ladder import Iterate, Ladder, copies_needed
from cvxpy_rls.engine.paper.prox_linear import ProxLinear, StepRule
from cvxpy_rls.engine.paper.start import FOUND, StartSearch
from cvxpy_rls.engine.paper.subgradient import Subgradient
from cvxpy_rls.engine.progress import Turn
from cvxpy_rls.engine.settings import Settings

MOST_BYTES = 2e9

# Stands in for the bound on θ where there are equalities, or where the start has less room than this implies.
LEAST_THETA = 0.05

# Copies sleep from the first whose P is under this share of the tolerance, or whose level a feasible point has beaten.
# The proofs need none of them.
ASLEEP_BELOW = 1e-2

# The first level is taken to be above f* once its P has fallen to this share, times θ, of what it was at first.
SUSPECT_SHARE = 0.1

# It then goes this many times further down, and after this many moves the objective is taken to fall without end.
DESCENT = 8.0
MOST_DESCENTS = 20

# With no `step_size`, η may grow to this many times its first guess; beyond that a step is lost to cancellation.
STEP_RANGE = 1e3

# The prox-linear method has met the limit of rounding after this many rounds with no restart and no improvement.
STALL_ROUNDS = 500

NO_TEST = " The subgradient method has no multipliers with which to test a point; the default fom does."
NO_POINT = " No point within eps of feasible was found; there may be none."
NO_START = Ending("user_limit", "No point was found at which every function is finite. Give the variables such values.")
FALLING = Ending("user_limit", "The objective kept falling. If the problem is unbounded, the default fom can prove it.")


def solve_batched(
    method: Callable[[Batched, ExactFunctions, StartSearch, Incumbent, Settings], Climber],
    problem: Batched,
    judge: ExactFunctions,
    x: Array,
    driver: Driver,
    tolerance: float,
) -> Result:
    """Find a start, and run the method from there. A point is ε-feasible if g is at most `tolerance`."""
    settings = driver.settings
    _require_memory(problem, settings, settings.copies or 1)
    incumbent = Incumbent(judge, settings, tolerance)
    search = StartSearch(problem, x, _natural_drop(judge), incumbent.judge)
    ending, answer = driver.run(search)
    if ending is FOUND and search.found.objective == math.inf:
        ending = NO_START
    elif ending is FOUND:
        incumbent.begin(search, bool(problem.equalities.any()))
        ending, answer = driver.run(Climb(method(problem, judge, search, incumbent, settings), _turn(settings)))
    if ending.status == "user_limit":
        notes = NO_POINT if answer.check.violation > settings.eps else NO_TEST * (settings.fom == "subgradient")
        ending = ending._replace(reason=ending.reason + notes)
    if settings.feasible and not incumbent.is_exact(answer.check):
        ending = ending._replace(reason=ending.reason + termination.NOT_FEASIBLE)
    return driver.finish(ending, answer)


def _turn(settings: Settings) -> Turn:
    if settings.fom == "quasi_newton":
        return Turn("level_set", "the functions have kinks, so the paper's ladder takes bundle steps")
    return Turn("level_set", f"fom={settings.fom!r} is the paper's method", has_bound=settings.fom != "subgradient")


def _natural_drop(judge: ExactFunctions) -> float:
    """How far the objective falls when every variable makes a typical move downhill."""
    return float(judge.scales.slopes[0] * math.sqrt(len(judge.scales.variables)))


def _require_memory(problem: Batched, settings: Settings, copies: int) -> None:
    each = 8 * (ProxLinear if settings.fom == "prox_linear" else Subgradient).entries(problem) + 100
    if copies * each > MOST_BYTES:
        fewer = f"Pass copies={int(MOST_BYTES // each)} or fewer, or use" if each <= MOST_BYTES else "Use"
        raise MemoryError(
            f"fom={settings.fom!r} would take {copies * each / 1e9:.3g} GB for {copies} copies, and its limit is "
            f"{MOST_BYTES / 1e9:g} GB. {fewer} the default fom."
        )


class Lockstep:
    def __init__(
        self, problem: Batched, judge: ExactFunctions, search: StartSearch, best: Incumbent, settings: Settings
    ) -> None:
        self._problem, self._judge, self._settings, self._best = problem, judge, settings, best
        self._anchor, self._slack = search.found, search.slack
        self._descents = self._progress = self._idle_rounds = 0
        start = best.iterate if best.iterate.infeasibility <= best.tolerance else search.found
        level = start.objective - _natural_drop(judge) if settings.initial_level is None else settings.initial_level
        level = start.objective if judge.constant_objective else level
        self._plan(start, level)
        self.ladder = Ladder(start, level, self._count, settings.level_step, settings.restart_factor)
        self._copies: Copies | None = None
        self.restart(0)

    @property
    def passes(self) -> int:
        return self._problem.passes

    def _plan(self, start: Iterate, level: float) -> None:
        """The bound on θ and the number of copies for a ladder that begins at this level."""
        settings = self._settings
        height = max(self._anchor.objective - level, _natural_drop(self._judge))
        theta = 0.0 if self._problem.equalities.any() or not self._slack else 1 / (1 + height / self._slack)
        self._theta = max(theta, LEAST_THETA)
        span = height + min(self._slack, height)
        # The printed count is for levels that step by α, but after the first restart they step by α / 2.
        needed = copies_needed(settings.level_step / 2, self._theta, span, self._negligible())
        self._count = 1 if self._judge.constant_objective else settings.copies or needed
        _require_memory(self._problem, settings, self._count)
        self._origin, self._first_value = start, abs(start.at(level))

    def _negligible(self) -> float:
        size = termination.objective_size(self._best.iterate.objective, self._judge.scales)
        return ASLEEP_BELOW * min(self._settings.eps * size, self._best.tolerance)

    def _new_copies(self) -> Copies:
        settings, scales = self._settings, self._judge.scales
        if settings.fom == "subgradient":
            return Subgradient(self._problem, self.ladder)
        rule = StepRule(settings.step_size or 0.0, settings.step_decrease, settings.step_increase)
        if settings.step_size is None:
            natural = _natural_drop(self._judge)
            guess = natural * float(np.mean(np.square(scales.variables))) / scales.slopes[0] ** 2
            rule = rule._replace(first=guess, longest=STEP_RANGE * guess * max(1.0, self._first_value / natural))
        return ProxLinear(self._problem, self.ladder, rule)

    def restart(self, first: int) -> None:
        ladder = self.ladder
        if self._copies is None:
            ladder.rebase(ladder.starts[0], float(ladder.levels[0]), self._count)
            self._copies = self._new_copies()
        self._copies.restart(first)
        idle = (ladder.start_values <= self._negligible()) | (ladder.levels >= self._best.ceiling)
        ladder.awake = max(1, int(idle.argmax())) if idle.any() else len(idle)

    def step(self) -> Step:
        copies, ladder, best = self._copies, self.ladder, self._best
        assert copies is not None
        evidence, awake = copies.step(), slice(ladder.awake)
        iterates = copies.points[awake], copies.objectives[awake], copies.infeasibilities[awake]
        best.offer(*iterates)
        if evidence is not None:
            best.weigh(evidence, copies.points)
            self._rest(copies, evidence)
        answer = best.answer()
        if best.is_optimal:
            return Step(*iterates, answer, ending=termination.OPTIMAL)
        if self._judge.constant_objective:
            return Step(*iterates, answer)
        if ladder.start_values[0] <= SUSPECT_SHARE * self._theta * self._first_value:
            return self._descend(Step(*iterates, answer))
        progress, all_rest = ladder.restarts + best.improvements, copies.resting[awake].all()
        self._idle_rounds, self._progress = (self._idle_rounds + 1 if progress == self._progress else 0), progress
        stuck = self._idle_rounds >= STALL_ROUNDS and self._settings.fom == "prox_linear"
        if stuck or (all_rest and ladder.awake < len(ladder.levels)):
            return Step(*iterates, answer, ending=termination.stalled(answer, self._settings.eps))
        if not all_rest:
            return Step(*iterates, answer)
        # Even the top copy has shown that its level is below f*, so the ladder was too short.
        top, start = float(ladder.levels[-1]), Iterate(copies.points[-1].copy(), iterates[1][-1], iterates[2][-1])
        level = top + self._settings.level_step * start.at(top)
        self._first_value = 0.0
        return Step(*iterates, answer, (start, level))

    def _rest(self, copies: Copies, evidence: Evidence) -> None:
        """A copy can stop once its minorant keeps P above the mark for a restart, however far the point might go."""
        ladder, stepped = self.ladder, evidence.copies
        reach = 2 * (np.linalg.norm(copies.points[stepped], axis=1) + np.linalg.norm(self._judge.scales.variables))
        floors = evidence.floors - evidence.weights[:, 0] * ladder.levels[stepped]
        least = floors - reach * np.linalg.norm(evidence.residuals, axis=1)
        copies.resting[stepped] = least > ladder.restart_factor * ladder.start_values[stepped]

    def _descend(self, step: Step) -> Step:
        """Lay the ladder out again from further down, since the first level may be above f*."""
        start, level, origin = self.ladder.starts[0], float(self.ladder.levels[0]), self._origin
        self._descents += 1
        feasible = step.answer is not None and step.answer.check.violation <= self._settings.eps
        if feasible and self._descents > 1 and self._judge.recedes(origin.x, start.x - origin.x):
            return step._replace(ending=termination.UNBOUNDED)
        if self._descents > MOST_DESCENTS:
            return step._replace(ending=FALLING)
        level = min(level, start.objective) - max(DESCENT * self._first_value, _natural_drop(self._judge))
        self._plan(start, level)
        self._copies = None
        return step._replace(rebase=(start, level))

    def best(self) -> Answer:
        return self._best.answer()
