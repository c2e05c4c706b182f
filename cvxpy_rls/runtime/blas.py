"""Holding BLAS at one thread. Its threads spin for a while after any call, on the cores that other work needs next."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

# BLAS has one setting for the whole process, which only the thread that changed it can restore. So one caller holds the
# limit, and those that overlap it leave the setting alone.
_HOLDER = threading.Lock()


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _thread_counts() -> list[int]:
    return [library["num_threads"] for library in _blas().info()]


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with ExitStack() as held:
        if _HOLDER.acquire(blocking=False):
            held.callback(_HOLDER.release)
            before = _thread_counts()
            held.enter_context(_blas().limit(limits=1))
            # The user's own limit is in force. It may end before this one does, and must not be put back then.
            if _thread_counts() == before:
                held.close()
        yield
