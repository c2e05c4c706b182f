"""How much memory the process can still take."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from cvxpy_rls.runtime.container import memory_limit


def available_bytes() -> float:
    """The least of the machine's memory, the container's limit and what is left of the address space."""
    limits = [memory_limit()]
    if sys.platform != "win32":
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        limits.append(page * os.sysconf("SC_PHYS_PAGES"))
        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(cap - page * _pages_in_use())
    return min(limits)


def _pages_in_use() -> int:
    with suppress(OSError, ValueError):
        return int(Path("/proc/self/statm").read_text().split()[0])
    return 0
