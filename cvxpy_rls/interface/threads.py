"""Sharing the cores between BLAS and the threads that multiply sparse data."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from cvxpy_rls.oracles.maps.linear import Dense, Sparse
from cvxpy_rls.oracles.tape import Tape


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _Limit:
    """BLAS has one setting for the whole process, so the first solve to need it changes it and the last restores it."""

    lock = threading.Lock()
    holders = 0
    limiter: Any = None


@contextmanager
def share_cores(tape: Tape) -> Iterator[None]:
    """BLAS threads spin for a while after even a dot product, on the cores that the sparse products need next."""
    threaded = sum(matrix.work for matrix in tape.maps if isinstance(matrix, Sparse) and matrix.threaded)
    if threaded <= sum(matrix.work for matrix in tape.maps if isinstance(matrix, Dense)):
        yield
        return
    with _Limit.lock:
        if _Limit.holders == 0:
            _Limit.limiter = _controller().limit(limits=1, user_api="blas")
        _Limit.holders += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.holders -= 1
            if _Limit.holders == 0:
                _Limit.limiter.restore_original_limits()
