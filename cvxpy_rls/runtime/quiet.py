"""Hiding warnings on one thread. `catch_warnings` hides them on all, and overlapping uses restore the wrong filters."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


@contextmanager
def without_warnings(message: str = "") -> Iterator[None]:
    """Ignore this thread's warnings that begin with the message."""
    threads = {threading.get_ident()}

    class ByThread(type):
        def __subclasscheck__(cls, category: type) -> bool:
            return threading.get_ident() in threads

    category: Any = ByThread("AnyOnOneThread", (Warning,), {})
    warnings.filterwarnings("ignore", message, category)
    filters: Any = warnings.filters
    added = [entry for entry in filters if entry[2] is category]
    try:
        yield
    finally:
        threads.clear()  # another thread's `catch_warnings` may hold a copy of the filter
        with suppress(IndexError, ValueError):
            filters.remove(added[0])
