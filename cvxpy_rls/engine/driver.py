"""The loop of Algorithm 2, with the limits, the history and the callback. Every method runs in it."""

import time
from typing import NamedTuple, Protocol

from cvxpy_rls.arrays import Array
from cvxpy_rls.engine.claims import termination
from cvxpy_rls.engine.claims.termination import Answer, Ending
from cvxpy_rls.engine.ladder import Iterate, Ladder
from cvxpy_rls.engine.printing import Printer
from cvxpy_rls.engine.progress import Progress, Stats
from cvxpy_rls.engine.settings import Settings
from cvxpy_rls.records import Record
from cvxpy_rls.waiting import OutOfTime


class Step(NamedTuple):
    """What one iteration of every awake copy gave."""

    points: Array  # (awake, n)
    objectives: Array
    infeasibilities: Array
    answer: Answer | None = None  # where a round ended
    rebase: tuple[Iterate, float] | None = None  # a start and a level, where the method has learnt where f* lies
    ending: Ending | None = None


class Method(Protocol):
    ladder: Ladder

    @property
    def passes(self) -> int: ...

    def step(self) -> Step: ...

    def restart(self, first: int) -> None:
        """The ladder has given the copies from `first` up new starts and levels."""

    def best(self) -> Answer:
        """The answer to return if the solve ends now."""


class Result(Record):
    status: str
    answer: Answer
    iterations: int
    stats: Stats


class Driver:
    """Runs methods against one budget, and keeps one history for them."""

    def __init__(self, settings: Settings, began: float, description: dict[str, str]) -> None:
        self.settings = settings
        self._began = began
        self._printer = Printer(settings, description) if settings.verbose else None
        self._history: list[Progress] = []
        self._iterations = self._restarts = self._passes = 0

    def run(self, method: Method) -> tuple[Ending, Answer]:
        try:
            ending = self._climb(method)
        except KeyboardInterrupt:
            ending = termination.INTERRUPTED
        except OutOfTime:
            ending = termination.OUT_OF_TIME
        answer = method.best()
        self._restarts += method.ladder.restarts
        self._passes = method.passes
        return ending, answer

    def _climb(self, method: Method) -> Ending:
        ladder = method.ladder
        while (ending := self._limit()) is None:
            step = method.step()
            self._iterations += 1
            level = float(ladder.levels[0])
            if step.rebase is not None:
                ladder.restart_from(*step.rebase)
                method.restart(0)
            elif (first := ladder.offer(step.points, step.objectives, step.infeasibilities)) is not None:
                level = float(ladder.levels[first])
                method.restart(first)
            stop = step.answer is not None and self._report(method, level, step.answer)
            if step.ending is not None or stop:
                return step.ending or termination.STOPPED
        return ending

    def _limit(self) -> Ending | None:
        if self._iterations >= self.settings.max_iters:
            return termination.OUT_OF_ITERATIONS
        return termination.OUT_OF_TIME if self.out_of_time() else None

    def out_of_time(self) -> bool:
        return self._seconds() >= self.settings.time_limit

    def _seconds(self) -> float:
        return time.perf_counter() - self._began

    def _report(self, method: Method, level: float, answer: Answer) -> bool:
        """Whether the callback asks to stop."""
        record = Progress(
            iteration=self._iterations,
            passes=method.passes,
            seconds=self._seconds(),
            level=level,
            objective=answer.check.objective,
            lower_bound=answer.bound.lower,
            gap=answer.gap,
            violation=answer.check.excess,
            restarts=self._restarts + method.ladder.restarts,
            copies=method.ladder.awake,
        )
        self._history.append(record)
        if self._printer:
            self._printer.round(record)
        return self.settings.callback is not None and bool(self.settings.callback(record))

    def finish(self, ending: Ending, answer: Answer) -> Result:
        stats = Stats(
            self._passes,
            self._restarts,
            answer.bound.lower,
            answer.gap,
            answer.check.excess,
            ending.reason,
            self._history,
        )
        if self._printer:
            self._printer.finish(ending.status, stats, self._seconds())
        return Result(ending.status, answer, self._iterations, stats)
