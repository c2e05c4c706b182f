"""Where a solve's time goes, for its log. Stages nest, and each second counts for the innermost alone."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, TypeAlias, get_args

Stage: TypeAlias = Literal["compile", "presolve", "scales", "factors", "steps", "checks"]


class Stopwatch:
    def __init__(self, began: float) -> None:
        """What lies in no stage is CVXPY's own work and the reading of the model, and counts as compiling."""
        self.seconds: dict[Stage, float] = dict.fromkeys(get_args(Stage), 0.0)
        self._stage: Stage = "compile"
        self._since = began

    def switch(self, stage: Stage) -> Stage:
        """Returns the stage that it leaves."""
        now, left = time.perf_counter(), self._stage
        self.seconds[left] += now - self._since
        self._stage, self._since = stage, now
        return left


_running: ContextVar[Stopwatch | None] = ContextVar("stopwatch", default=None)


@contextmanager
def timing(began: float) -> Iterator[None]:
    token = _running.set(Stopwatch(began))
    try:
        yield
    finally:
        _running.reset(token)


@contextmanager
def stage(name: Stage) -> Iterator[None]:
    if (stopwatch := _running.get()) is None:
        yield
        return
    outer = stopwatch.switch(name)
    try:
        yield
    finally:
        stopwatch.switch(outer)


def seconds_by_stage() -> dict[Stage, float]:
    """So far. Call it within `timing`."""
    stopwatch = _running.get()
    assert stopwatch is not None
    stopwatch.switch(stopwatch.switch("checks"))
    return dict(stopwatch.seconds)
