"""Sharing the cores between BLAS and the threads that multiply sparse data."""

from contextlib import AbstractContextManager, nullcontext

from cvxpy_rls.oracles.maps.linear import Dense, Sparse
from cvxpy_rls.oracles.tape import Tape
from cvxpy_rls.runtime.blas import one_blas_thread


def share_cores(tape: Tape) -> AbstractContextManager[None]:
    """BLAS gives way where the sparse products are most of the work."""
    threaded = sum(matrix.work for matrix in tape.maps if isinstance(matrix, Sparse) and matrix.threaded)
    dense = sum(matrix.work for matrix in tape.maps if isinstance(matrix, Dense))
    return one_blas_thread() if threaded > dense else nullcontext()
