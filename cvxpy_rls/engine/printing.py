"""The log that `verbose=True` prints."""

import math
import textwrap

from cvxpy_rls.engine.progress import Progress, Stats
from cvxpy_rls.engine.settings import Settings

_COLUMNS = "  iter |   passes |      level |  objective |      bound |     gap | violation | restarts |   secs"
_RULE = "-" * len(_COLUMNS)

# Past the first rounds, a row is printed when the iteration count has grown by this factor or a second has passed.
ROW_GROWTH = 1.25
EVERY_ROUND_UP_TO = 40


class Printer:
    def __init__(self, settings: Settings, description: dict[str, str]) -> None:
        self._printed: Progress | None = None
        self._rows = 0
        limit = "none" if math.isinf(settings.time_limit) else f"{settings.time_limit:g} s"
        print(
            _RULE,
            "RLS: the Restarting Level Set method (Lin, Soheili, Ma and Nadarajah, 2025)".center(len(_RULE)).rstrip(),
            _RULE,
            *(f"{topic + ':':10}{text}" for topic, text in description.items()),
            f"settings: fom {settings.fom}, eps {settings.eps:g}, max_iters {settings.max_iters}, time_limit {limit}",
            _RULE,
            _COLUMNS,
            _RULE,
            sep="\n",
            flush=True,
        )

    def round(self, now: Progress) -> None:
        last = self._printed
        if last is None or self._rows < EVERY_ROUND_UP_TO or _due(last, now):
            self._row(now)

    def finish(self, status: str, stats: Stats, seconds: float) -> None:
        if stats.history and stats.history[-1] is not self._printed:
            self._row(stats.history[-1])
        print(
            _RULE,
            f"status:   {status}",
            textwrap.fill(stats.reason, len(_RULE), initial_indent="reason:   ", subsequent_indent=" " * 10),
            f"accuracy: gap {stats.gap:.1e}, violation {stats.violation:.1e}, lower bound {stats.lower_bound:.8g}",
            f"work:     {stats.passes} passes, {stats.restarts} restarts, {seconds:.3g} s",
            _RULE,
            sep="\n",
            flush=True,
        )

    def _row(self, now: Progress) -> None:
        self._printed, self._rows = now, self._rows + 1
        print(
            f"{now.iteration:6d} |{now.passes:9d} |{now.level:11.4e} |{now.objective:11.4e} |{now.lower_bound:11.4e} |"
            f"{now.gap:8.1e} |{now.violation:10.1e} |{now.restarts:9d} |{now.seconds:7.2f}",
            flush=True,
        )


def _due(last: Progress, now: Progress) -> bool:
    return now.iteration >= ROW_GROWTH * last.iteration or now.seconds >= last.seconds + 1
