"""The level-set method on tall data: each round solves a thin problem, and then takes one pass over all the rows.

The first thin problem is a sample. Each later one keeps the rows that matter near the last solution, and has the whole
problem's values and gradients there. The pass gives both those and the evidence for the judge, who sees every row.
See "Tall data" in docs/method.md.
"""

import dataclasses
import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from cvxpy_rls import costs
from cvxpy_rls.engine.algorithm import Memory, Start, Step
from cvxpy_rls.engine.claims.judge import Candidate, Evidence, tangent_evidence
from cvxpy_rls.engine.claims.termination import Answer, objective_size
from cvxpy_rls.engine.level_set.quasi_newton import LevelSet
from cvxpy_rls.engine.level_set.rounds import uncertainty_of
from cvxpy_rls.engine.progress import AlgorithmName
from cvxpy_rls.engine.rescaling import Rescaling
from cvxpy_rls.engine.settings import Settings
from cvxpy_rls.protocol import Point, Thinned

# The sample is solved to this error, a tenth of that of sampling.
SAMPLE_ERROR = 3e-3

# A later thin problem is solved to this share of the last error: a pass costs as much as three more digits do.
AIM = 1e-3

# None is solved beyond this share of what the judge wants.
LEAST_AIM = 0.3

# From this error the next move is so short that smooth atoms are quadratic along it.
CLOSE = 1e-2

# They take 2 to 40 steps. One that takes this many may have no solution, though the whole problem has.
MOST_STEPS = 120

# Thin problems are given up at the second that fails to cut the least error to this share.
PROGRESS = 0.5
MOST_FAILURES = 2


class ThinRounds:
    """An `Algorithm`. Where there are no thin problems, or they fail, it takes the usual steps on all the rows."""

    name: AlgorithmName = "level_set"
    gives_up_by_itself = has_given_up = False

    def __init__(self, settings: Settings, rescaling: Rescaling, out_of_time: Callable[[], bool]) -> None:
        self._settings = settings
        self._out_of_time = out_of_time
        self._whole = LevelSet(settings, rescaling, out_of_time)
        self._thin_level = -math.inf
        self._thin_restarts = 0
        self._has_started = False

    def start(self, start: Start) -> None:
        """Only a first start, with no point to go by, is worth a sample."""
        is_cold = not (start.is_warm or self._has_started or start.problem.constant_objective)
        self._has_started = True
        self._latest = self._best = start  # where the next thin problem begins, and where the usual steps would
        self._least_error = math.inf
        self._failures = 0
        self._aim = max(SAMPLE_ERROR, self._settings.eps)
        self._thin_work = 0.0
        self._go_on(start.problem.sample() if is_cold else None)

    def _go_on(self, thinned: Thinned[Point] | None) -> None:
        if thinned is None:
            self._whole.start(self._best)
        self._thinned = thinned
        self._is_thin = thinned is not None

    def step(self) -> Step:
        if (thinned := self._thinned) is None:
            return self._whole.step()
        level = None if self._latest.is_warm else self._settings.initial_level
        settings = dataclasses.replace(self._settings, eps=self._aim, initial_level=level)
        method = LevelSet(settings, Rescaling(), self._out_of_time)
        method.start(self._latest.replaced(problem=thinned.problem))
        solution = _solution(method, self._aim)
        self._thin_level = method.level
        self._thin_restarts += method.restarts
        self._thin_work += method.spent
        if solution is None:
            self._go_on(None)
            return Step()

        whole = self._latest.problem
        memory = Memory(whole, solution.duals, False, self.name, method.state)
        self._latest = Start(whole, solution.point.x, True, memory)
        self._thin_work += costs.level_set_step(whole.work, 0.0)
        self._judged = Candidate(*thinned.widened(solution.point), solution.duals)
        return Step(_evidence(self._judged, method))

    def next_round(self, answer: Answer, wanted_share: float) -> None:
        if self._thinned is None:
            self._whole.next_round(answer, wanted_share)
            return
        if not answer.error < PROGRESS * self._least_error:
            self._failures += 1
        if answer.error < self._least_error:
            self._least_error = answer.error
            self._best = self._latest
        wanted = self._settings.eps if wanted_share == 1 else wanted_share * answer.bound.stationarity
        self._aim = max(AIM * min(answer.error, 1.0), LEAST_AIM * wanted)
        is_close = answer.error <= CLOSE and not self._failures
        problem, point, _ = self._judged
        following = self._thinned.following
        # The last thin problem's rows, and the arrays of the data's height, make room for the next.
        self._thinned = None
        del self._judged
        self._go_on(following(problem, point, is_close) if self._failures < MOST_FAILURES else None)

    def candidate(self) -> Candidate:
        if not self._is_thin:
            return self._whole.candidate()
        return Candidate(self._latest.problem, self._latest.point, self._latest.duals)

    @property
    def spent(self) -> float:
        return self._thin_work + (0.0 if self._is_thin else self._whole.spent)

    @property
    def level(self) -> float:
        return self._thin_level if self._is_thin else self._whole.level

    @property
    def restarts(self) -> int:
        return self._thin_restarts + self._whole.restarts

    @property
    def state(self) -> object:
        if not self._is_thin:
            return self._whole.state
        return None if self._latest.memory is None else self._latest.memory.state


def _solution(method: LevelSet, aim: float) -> Candidate | None:
    """To an error within the aim, or else None. Nothing is claimed of a thin problem, so it has no judge."""
    with suppress(np.linalg.LinAlgError, ArithmeticError):
        for _ in range(MOST_STEPS):
            step = method.step()
            if step.is_out_of_scale:
                break
            if (evidence := step.evidence) is None:
                continue
            problem, point, _ = evidence.candidate
            check = problem.check(point)
            answer = Answer(check, evidence.bound, objective_size(check.objective, problem.scales))
            if answer.error <= aim:
                return evidence.candidate
            method.next_round(answer, 1.0)
    return None


def _evidence(candidate: Candidate, thin: LevelSet) -> Evidence:
    """From all the rows. The thin problem's metric stands for theirs, as a sampled one does in any round."""
    evidence = tangent_evidence(thin.name, candidate)._replace(is_smoothed=True)
    if (direction := thin.step_against(evidence.residual)) is None:
        return evidence
    uncertainty = uncertainty_of(evidence.residual, direction, candidate.point.x)
    return evidence._replace(bound=evidence.bound._replace(uncertainty=uncertainty))
