"""Work that cannot be cut short, such as a factorisation, runs on another thread so that the solve can leave it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

T = TypeVar("T")

# Seconds between looks at the clock. A wait with no end would also be deaf to Ctrl-C on Windows.
POLL = 0.02


class OutOfTime(Exception):
    """The time limit passed in the middle of a step."""


def wait_for(work: Callable[[], T], out_of_time: Callable[[], bool]) -> T:
    """Work that is left, at the time limit or on Ctrl-C, runs to its end: it must change nothing that is used again."""
    # Not a daemon thread, which can crash an interpreter that exits while it is in native code.
    pool = ThreadPoolExecutor(1, "cvxpy_rls-factor")
    future = pool.submit(np.errstate(**np.geterr())(work))
    try:
        while not wait([future], POLL).done:
            if out_of_time():
                raise OutOfTime
        return future.result()
    finally:
        pool.shutdown(wait=future.done())
        del future  # or an error's traceback would hold it, and the work's arrays, in a cycle
