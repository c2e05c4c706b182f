"""The loop that every method runs in, with the limits, the history and the callback."""

import time
from collections import Counter
from typing import NamedTuple, Protocol

import numpy as np

from cvxpy_rls.engine.claims import termination
from cvxpy_rls.engine.claims.termination import Answer, Ending
from cvxpy_rls.engine.printing import Printer
from cvxpy_rls.engine.progress import Progress, Stats, Turn
from cvxpy_rls.engine.settings import Settings
from cvxpy_rls.records import Record
from cvxpy_rls.runtime.stopwatch import seconds_by_stage, stage
from cvxpy_rls.runtime.waiting import OutOfTime, within


class Outcome(NamedTuple):
    """Of one iteration."""

    answer: Answer | None = None  # where a round ended
    ending: Ending | None = None


class Method(Protocol):
    """But for the turn, the properties are those of `Progress`."""

    @property
    def turn(self) -> Turn | None:
        """Of the last step."""

    @property
    def passes(self) -> int: ...

    @property
    def level(self) -> float: ...

    @property
    def restarts(self) -> int: ...

    @property
    def copies(self) -> int: ...

    def step(self) -> Outcome: ...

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
        self._turn: Turn | None = None
        self._steps = Counter[str]()  # by algorithm
        self._iterations = self._restarts = self._passes = 0

    def run(self, method: Method) -> tuple[Ending, Answer]:
        """A method that has paused may be run again."""
        self._restarts -= method.restarts
        try:
            with within(lambda: self.settings.time_limit - self._seconds()), stage("steps"):
                ending = self._iterate(method)
        except KeyboardInterrupt:
            ending = termination.INTERRUPTED
        except OutOfTime:
            ending = termination.OUT_OF_TIME
        answer = method.best()
        self._restarts += method.restarts
        self._passes = method.passes
        return ending, answer

    def _iterate(self, method: Method) -> Ending:
        while (ending := self._limit()) is None:
            try:
                answer, ending = method.step()
            except (np.linalg.LinAlgError, ArithmeticError) as error:
                return termination.broke_down(error)
            self._iterations += 1
            self._follow(method.turn)
            self._steps[self._algorithm] += 1
            stop = answer is not None and self._report(method, answer)
            if ending is not None or stop:
                return ending or termination.STOPPED
        return ending

    def _follow(self, turn: Turn | None) -> None:
        if turn is not None and turn is not self._turn:
            self._turn = turn
            if self._printer:
                self._printer.announce(turn)

    @property
    def _algorithm(self) -> str:
        return "" if self._turn is None else self._turn.algorithm

    def _limit(self) -> Ending | None:
        if self._iterations >= self.settings.max_iters:
            return termination.OUT_OF_ITERATIONS
        return termination.OUT_OF_TIME if self.out_of_time() else None

    def out_of_time(self) -> bool:
        return self._seconds() >= self.settings.time_limit

    def _seconds(self) -> float:
        return time.perf_counter() - self._began

    def _report(self, method: Method, answer: Answer) -> bool:
        """Whether the callback asks to stop."""
        record = Progress(
            iteration=self._iterations,
            passes=method.passes,
            seconds=self._seconds(),
            level=method.level,
            objective=answer.check.objective,
            lower_bound=answer.bound.lower,
            gap=answer.gap,
            violation=answer.check.excess,
            restarts=self._restarts + method.restarts,
            copies=method.copies,
            algorithm=self._algorithm,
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
            termination.with_attempts(ending.reason, self._steps) if ending.is_stall else ending.reason,
            self._history,
            answer.algorithm or self._algorithm,
        )
        if self._printer:
            self._printer.finish(ending.status, stats, seconds_by_stage())
        return Result(ending.status, answer, self._iterations, stats)
