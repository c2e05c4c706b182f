"""The limits that Linux's control groups put on the process, in either version and however deeply they nest.

joblib and Dask read only the group at the root of the mount, and so miss those of systemd and of batch schedulers.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

PROCESS = Path("/proc/self")


def memory_limit() -> float:
    """In bytes."""
    limits = [_numbers(group / name) for group in _groups("memory") for name in ("memory.max", "memory.limit_in_bytes")]
    return min((limit[0] for limit in limits if limit), default=math.inf)


def core_limit() -> float:
    """How many cores' worth of time the process may use."""
    shares = [
        _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        for group in _groups("cpu")
    ]
    return min((share[0] / share[1] for share in shares if len(share) == 2 and min(share) > 0), default=math.inf)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's group and of those above it, whose limits hold too."""
    # Version 1 has a hierarchy for each list of controllers. Version 2 has one, whose list is empty.
    memberships = [line.split(":", 2) for line in _lines(PROCESS / "cgroup")]
    paths = {name: Path(path) for _, names, path in memberships for name in names.split(",")}
    for line in _lines(PROCESS / "mountinfo"):
        _, _, _, root, mount, *_, kind, _, options = map(_unescaped, line.split(" "))
        if kind == "cgroup2" or (kind == "cgroup" and controller in options.split(",")):
            path = paths.get("" if kind == "cgroup2" else controller, Path(root))
            inner = path.relative_to(root) if path.is_relative_to(root) else Path()
            yield from (mount / group for group in (inner, *inner.parents))


def _numbers(path: Path) -> list[int]:
    """Empty where the file is missing, or says "max"."""
    with suppress(ValueError):
        return [int(word) for word in _text(path).split()]
    return []


def _unescaped(field: str) -> str:
    """The kernel writes a space, a tab, a newline or a backslash in a mount's path as three octal digits."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)


def _lines(path: Path) -> list[str]:
    """Only a newline ends a line. A path may hold any of the other characters at which `splitlines` cuts."""
    return [line for line in _text(path).split("\n") if line]


def _text(path: Path) -> str:
    with suppress(OSError):
        return os.fsdecode(path.read_bytes())
    return ""
