"""The log that `verbose=True` prints."""

import math
import textwrap
from collections.abc import Mapping
from typing import NamedTuple

from cvxpy_rls.engine.progress import Progress, Stats, Turn
from cvxpy_rls.engine.settings import Settings
from cvxpy_rls.runtime.stopwatch import Stage

WIDTH = 100
_RULE = "-" * WIDTH

# Past the first rounds, a row is printed when the iteration count has grown by this factor or a second has passed.
ROW_GROWTH = 1.25
EVERY_ROUND_UP_TO = 40


class _Column(NamedTuple):
    field: str  # of `Progress`
    title: str
    width: int
    form: str

    def cell(self, row: Progress) -> str:
        value = getattr(row, self.field)
        return (format(value, self.form) if math.isfinite(value) else "-").rjust(self.width)


_WORK = [_Column("iteration", "iter", 6, "d"), _Column("passes", "passes", 7, "d")]
_LEVEL = [_Column("level", "level", 11, ".4e"), _Column("restarts", "restarts", 8, "d")]
_COPIES = [_Column("copies", "copies", 6, "d")]
_POINT = [_Column("objective", "objective", 11, ".4e"), _Column("violation", "violation", 9, ".1e")]
_BOUND = [_Column("lower_bound", "bound", 11, ".4e"), _Column("gap", "gap", 7, ".1e")]
_TIME = [_Column("seconds", "secs", 6, ".2f")]


class Printer:
    def __init__(self, settings: Settings, description: dict[str, str]) -> None:
        self._is_paper = settings.fom != "quasi_newton"
        self._columns: list[_Column] = []  # chosen at the first row of each turn
        self._has_bound = True
        self._printed: Progress | None = None
        self._held_back: Progress | None = None
        self._rows = 0
        limit = "none" if math.isinf(settings.time_limit) else f"{settings.time_limit:g} s"
        method = f"fom {settings.fom}" if self._is_paper else f"algorithm {settings.algorithm}"
        _show(
            _RULE,
            "RLS: the Restarting Level Set solver".center(WIDTH).rstrip(),
            _RULE,
            *(_entry(topic, text) for topic, text in description.items()),
            _entry("settings", f"{method}, eps {settings.eps:g}, max_iters {settings.max_iters}, time_limit {limit}"),
        )

    def announce(self, turn: Turn) -> None:
        self._flush()
        self._columns, self._has_bound, self._rows = [], turn.has_bound, 0
        _show(_RULE, _entry("algorithm", f"{turn.algorithm}, since {turn.reason}"))

    def round(self, row: Progress) -> None:
        self._held_back = row
        if self._printed is None or self._rows < EVERY_ROUND_UP_TO or _is_due(self._printed, row):
            self._flush()

    def _flush(self) -> None:
        if (row := self._held_back) is None:
            return
        if not self._columns:
            self._columns = self._columns_for(row)
            _show(" | ".join(column.title.rjust(column.width) for column in self._columns))
        _show(" | ".join(column.cell(row) for column in self._columns))
        self._printed, self._held_back = row, None
        self._rows += 1

    def _columns_for(self, first: Progress) -> list[_Column]:
        columns = list(_WORK)
        if math.isfinite(first.level):
            columns += _LEVEL + _COPIES if self._is_paper else _LEVEL
        columns += _POINT + _BOUND if self._has_bound else _POINT
        return columns + _TIME

    def finish(self, status: str, stats: Stats, seconds: Mapping[Stage, float]) -> None:
        self._flush()
        figures = {
            "violation": (stats.violation, ".1e"),
            "gap": (stats.gap, ".1e"),
            "bound": (stats.lower_bound, ".8g"),
        }
        accuracy = [f"{name} {value:{form}}" for name, (value, form) in figures.items() if math.isfinite(value)]
        restarts = f", {stats.restarts} restarts" if stats.restarts else ""
        stages = ", ".join(f"{name} {spent:.3f}" for name, spent in seconds.items())
        _show(
            _RULE,
            _entry("status", f"{status}, by {stats.algorithm}" if stats.algorithm else status),
            _entry("reason", stats.reason),
            _entry("accuracy", ", ".join(accuracy) or "not measured"),
            _entry("work", f"{stats.passes} passes{restarts}, {sum(seconds.values()):.3f} s"),
            _entry("seconds", stages),
            _RULE,
        )


def _entry(topic: str, text: str) -> str:
    head = f"{topic}:".ljust(11)
    return textwrap.fill(text, WIDTH, initial_indent=head, subsequent_indent=" " * len(head))


def _show(*lines: str) -> None:
    print(*lines, sep="\n", flush=True)


def _is_due(last: Progress, now: Progress) -> bool:
    return now.iteration >= ROW_GROWTH * last.iteration or now.seconds >= last.seconds + 1
