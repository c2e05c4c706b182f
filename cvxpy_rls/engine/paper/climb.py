"""The loop of Algorithm 2: step the copies, offer their iterates to the ladder, and restart those that it names."""

from typing import NamedTuple, Protocol

from cvxpy_rls.arrays import Array
from cvxpy_rls.engine.claims.termination import Answer, Ending
from cvxpy_rls.engine.driver import Outcome
from cvxpy_rls.engine.paper.ladder import Iterate, Ladder
from cvxpy_rls.engine.progress import Turn


class Step(NamedTuple):
    """What one iteration of every awake copy gave."""

    points: Array  # (awake, n)
    objectives: Array
    infeasibilities: Array
    answer: Answer | None = None
    rebase: tuple[Iterate, float] | None = None  # a start and a level, where the method has learnt where f* lies
    ending: Ending | None = None


class Climber(Protocol):
    ladder: Ladder

    @property
    def passes(self) -> int: ...

    def step(self) -> Step: ...

    def restart(self, first: int) -> None:
        """The ladder has given the copies from `first` up new starts and levels."""

    def best(self) -> Answer: ...


class Climb:
    """A `driver.Method`. Its level is that of the copy that restarted last, or else of the lowest."""

    def __init__(self, climber: Climber, turn: Turn) -> None:
        self.turn = turn
        self._climber, self._ladder = climber, climber.ladder
        self.level = float(self._ladder.levels[0])

    @property
    def passes(self) -> int:
        return self._climber.passes

    @property
    def restarts(self) -> int:
        return self._ladder.restarts

    @property
    def copies(self) -> int:
        return self._ladder.awake

    def step(self) -> Outcome:
        step, ladder = self._climber.step(), self._ladder
        self.level = float(ladder.levels[0])
        if step.rebase is not None:
            ladder.restart_from(*step.rebase)
            self._climber.restart(0)
        elif (first := ladder.offer(step.points, step.objectives, step.infeasibilities)) is not None:
            self.level = float(ladder.levels[first])
            self._climber.restart(first)
        return Outcome(step.answer, step.ending)

    def best(self) -> Answer:
        return self._climber.best()
