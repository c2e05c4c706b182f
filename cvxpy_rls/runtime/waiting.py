"""Keeping the time limit inside long work. What has parts stops between them; the rest runs on another thread."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from threading import Thread
from typing import TypeVar

import numpy as np

T = TypeVar("T")

# Seconds between looks at the clock. A wait with no end would also be deaf to Ctrl-C on Windows.
POLL = 0.02

# Work that is stopped at a checkpoint is lost, so it gets this many seconds beyond the limit in which to finish.
GRACE = 0.5

_overdue: ContextVar[Callable[[], bool]] = ContextVar("overdue", default=lambda: False)


class OutOfTime(Exception):
    """The time limit passed in the middle of a step."""


@contextmanager
def within(seconds_left: Callable[[], float]) -> Iterator[None]:
    """Checkpoints act only inside this, so that the work of returning the best point is never cut short."""
    token = _overdue.set(lambda: seconds_left() < -GRACE)
    try:
        yield
    finally:
        _overdue.reset(token)


def checkpoint() -> None:
    if _overdue.get()():
        raise OutOfTime


def wait_for(work: Callable[[], T], out_of_time: Callable[[], bool]) -> T:
    """Work that is left, at the time limit or on Ctrl-C, runs on: it must change nothing that is used again.

    After the time limit it stops at a checkpoint, if it has any.
    """
    future = Future[T]()
    # Not a daemon thread, which can crash an interpreter that exits while it is in native code, and not an executor,
    # which takes no work once the main thread has ended.
    arguments = future, partial(copy_context().run, np.errstate(**np.geterr())(work))
    thread = Thread(target=_fulfil, args=arguments, name="cvxpy_rls-factor", daemon=False)
    try:
        thread.start()
    except RuntimeError:  # Python is shutting down, or the process may have no more threads
        return work()
    try:
        while not wait([future], POLL).done:
            if out_of_time():
                raise OutOfTime
        thread.join()
        return future.result()
    finally:
        del future, arguments  # or an error's traceback would hold them, and the work's arrays, in a cycle


def _fulfil(future: Future[T], work: Callable[[], T]) -> None:
    try:
        future.set_result(work())
    except BaseException as error:
        future.set_exception(error)
        del future  # likewise
