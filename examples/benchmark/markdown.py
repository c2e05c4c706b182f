"""Each part's rows as Markdown."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from examples.benchmark.catalogue import PROBLEMS
from examples.benchmark.measure import Result
from examples.benchmark.parts import PEERS, TIGHT_DIGITS
from examples.benchmark.verdicts import REFERENCE_DIGITS, gave_up, speed_up, worst

Results = dict[str, Result]
TITLES = {"RLS": "RLS", "CLARABEL": "Clarabel", "ECOS": "ECOS", "SCS": "SCS"}

# The README's rows, beside the worst of the run: three fits to data, a chain, two networks and a matrix.
HEADLINES = [
    "fair_hinge_compas",
    "fair_logistic_lending",
    "np_reviews",
    "inventory",
    "least_cost_flow",
    "assignment",
    "max_cut",
]


def figure(number: float) -> str:
    """Two significant digits, or the whole number."""
    if not math.isfinite(number):
        return "-"
    power = int(f"{number:.1e}".partition("e")[2])  # after rounding, which may raise it
    return f"{number:,.{max(1 - power, 0) if number > 0 else 0}f}"


def table(head: list[str], rows: Iterable[list[str]]) -> str:
    lines = [head, [":--", *["--:"] * (len(head) - 1)], *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def seconds(result: Result | None, unit: float = 1.0) -> str:
    if result is None:
        return "-"
    if gave_up(result):
        return "no answer"
    text = figure(result["seconds"] / unit)
    if result.get("stopped"):
        return f"> {text}" + (", out of memory" if result["status"] == "out of memory" else "")
    if result["right"]:
        return text + ("" if result["confirmed"] else " †")
    if result["status"] == "optimal":
        return f"{text}, off by {max(result.get('error', math.inf), result['violation']):.0e}"
    return f"{text}, `{result['status']}`"


def memory(result: Result | None) -> str:
    if result is None or gave_up(result) or not math.isfinite(result.get("megabytes", math.nan)):
        return "-"
    return f"{'> ' if result.get('stopped') else ''}{result['megabytes']:,.0f}"


def ratio(results: Results) -> str:
    if found := speed_up(results):
        return f"{'> ' if found[1] else ''}{figure(found[0])}×"
    return "no peer is right" if results["RLS"]["right"] and len(results) > 1 else "-"


def in_order(rows: dict[str, Results]) -> list[tuple[str, Results]]:
    return [(name, rows[name]) for name in PROBLEMS if name in rows]


def _name(name: str, results: Results) -> str:
    return f"`{name}`" + ("" if next(iter(results.values())).get("real") else " (generated)")


def _size(result: Result) -> list[str]:
    return [f"{result['variables']:,}", figure(result["data"])] if "data" in result else ["-", "-"]


def _passes(result: Result) -> str:
    return f"{result['passes']:,}" if "passes" in result else "-"


def _sharing(rows: Iterable[Results]) -> str:
    jobs = max((results[peer]["jobs"] for results in rows for peer in PEERS if peer in results), default=1)
    return f"\n\nRLS ran alone. The peers ran up to {jobs} at a time, each on its share of the cores." * (jobs > 1)


def problems(rows: dict[str, Results]) -> str:
    times = [[_name(n, r), *(seconds(r.get(solver)) for solver in TITLES), ratio(r)] for n, r in in_order(rows)]
    sizes = [
        [_name(n, r), *_size(r["RLS"]), _passes(r["RLS"]), *(memory(r.get(solver)) for solver in TITLES)]
        for n, r in in_order(rows)
    ]
    return (
        "![Seconds and memory of each solver on each problem](images/benchmark-problems.png)\n\nSeconds:\n\n"
        + table(["problem", *TITLES.values(), "speed-up"], times)
        + _sharing(rows.values())
        + "\n\nSizes, RLS's passes over the data, and the megabytes that each solve adds:\n\n"
        + table(["problem", "variables", "data, MB", "passes", *TITLES.values()], sizes)
    )


def headline(rows: dict[str, Results]) -> str:
    last = worst(rows)
    shown = {name: rows[name] for name in [*(name for name in HEADLINES if name in rows and name != last), last]}
    lines = [
        [_name(name, r), _size(r["RLS"])[1], *(seconds(r.get(solver)) for solver in TITLES), ratio(r)]
        for name, r in shown.items()
    ]
    text = table(["problem", "data, MB", *TITLES.values(), "speed-up"], lines)
    return f"{text}\n\nThe last row is RLS's worst of the {len(rows)} measured."


def growth(rows: dict[str, list[tuple[int, Results]]]) -> str:
    (curve,) = rows.values()
    lines = [
        [f"{count:,}", _size(r["RLS"])[1], _passes(r["RLS"]), memory(r["RLS"]), *(seconds(r.get(s)) for s in TITLES)]
        for count, r in curve
    ]
    text = "![Seconds and memory against rows](images/benchmark-growth.png)\n\n"
    text += table(["rows", "data, MB", "passes", "RLS, MB", *(f"{title}, s" for title in TITLES.values())], lines)
    ours = {count: results["RLS"] for count, results in curve if results["RLS"]["right"]}
    most = max(ours, default=1)
    if most // 10 in ours:
        large, tenth = ours[most], ours[most // 10]
        text += (
            f"\n\nFrom {most // 10:,} to {most:,} rows, RLS takes {large['seconds'] / tenth['seconds']:.1f} times the "
            f"time and {figure(large['megabytes'] / (tenth['megabytes'] or math.nan))} times the memory."
        )
    return text + _sharing(results for _, results in curve)


def small(rows: dict[str, Results]) -> str:
    (results,) = rows.values()
    return table(["solver", "milliseconds"], [[TITLES[name], seconds(r, 1e-3)] for name, r in results.items()])


def sweeps(rows: dict[str, Results]) -> str:
    def cell(result: Result | None) -> str:
        if result is None:
            return "-"
        return figure(1e3 * result["seconds"]) + ("" if result["right"] else f", off by {result['error']:.0e}")

    lines = [
        [f"`{name}`", f"{r['RLS']['variables']:,}", f"{r['RLS']['solves']:,}"]
        + [cell(r.get(solver)) for solver in ("RLS", "OSQP", "CLARABEL")]
        for name, r in rows.items()
    ]
    return table(["sweep", "variables", "solves", "RLS, ms", "OSQP, ms", "Clarabel, ms"], lines)


def accuracy(rows: dict[str, Results]) -> str:
    def reached(result: Result) -> str:
        count = result["digits"]
        text = "-" if count is None else f"≥ {count}" if count == REFERENCE_DIGITS else str(count)
        return text if result["status"] == "optimal" else f"{text}, `{result['status']}`"

    lines = [
        [_name(name, r), *map(reached, r.values()), f"{figure(r['tight']['seconds'] / r['default']['seconds'])}×"]
        for name, r in in_order(rows)
    ]
    return table(["problem", "digits by default", f"digits at `eps=1e-{TIGHT_DIGITS}`", "time ratio"], lines)


def imports(rows: dict[str, float]) -> str:
    return table(["statement", "milliseconds"], [[f"`import {name}`", figure(1e3 * t)] for name, t in rows.items()])


def threads(rows: dict[str, Results]) -> str:
    lines = [
        [_name(name, r), seconds(r["one"]), seconds(r["two"]), f"{r['one']['seconds'] / r['two']['seconds']:.2f}×"]
        for name, r in in_order(rows)
    ]
    return table(["problem", "one core, s", "two cores, s", "gain"], lines)


def products(rows: dict[str, Results]) -> str:
    lines = []
    for name, results in in_order(rows) + [row for row in rows.items() if row[0] not in PROBLEMS]:
        ours = results["RLS"]
        ratio = ours["seconds"] / ours["product"]
        figures = 1e3 * ours["product"], ratio, ratio / ours.get("passes", math.nan)
        lines.append([_name(name, results), seconds(ours), _passes(ours), *map(figure, figures)])
    heads = ["problem", "solve, s", "passes", "bare pass, ms", "solve / bare pass", "solve / (passes × bare pass)"]
    return table(heads, lines)


def batching(rows: dict[str, dict[str, float]]) -> str:
    (row,) = rows.values()
    sizes = [f"{row['rows']:,} × {row['columns']:,}", f"{row['copies']:,}"]
    times = [figure(row["together"]), figure(row["apart"]), f"{figure(row['apart'] / row['together'])}×"]
    return table(["data", "copies", "as one batch, s", "one by one, s", "gain"], [sizes + times])


def specialists(rows: dict[str, Results]) -> str:
    def distance(result: Result, key: str) -> str:
        return "-" if key not in result else f"{result[key]:.0e}" if result[key] else "0"

    lines = [
        [f"{ground}: {solver}", seconds(r), memory(r), distance(r, "error"), distance(r, "violation")]
        for ground, results in rows.items()
        for solver, r in results.items()
    ]
    return table(["model and solver", "seconds", "MB", "objective error", "violation"], lines)


def derivatives(rows: dict[str, Results]) -> str:
    def cells(result: Result | None) -> list[str]:
        if result is None or "megabytes" not in result:
            return ["-" if result is None else result["status"], "-", "-"]
        above = "> " if result.get("stopped") else ""
        error = f"{result['error']:.0e}" if "error" in result else "-"
        return [above + figure(result["seconds"]), above + figure(result["megabytes"]), error]

    lines = [[name, *cells(r["plain"])[:2], *cells(r["RLS"]), *cells(r.get("diffcp"))] for name, r in rows.items()]
    return table(["model", "plain, s", "MB", "with `backward`, s", "MB", "error", "diffcp, s", "MB", "error"], lines)


TABLES: dict[str, Callable[[Any], str]] = {
    part.__name__: part
    for part in [
        problems,
        growth,
        small,
        sweeps,
        accuracy,
        imports,
        threads,
        products,
        batching,
        specialists,
        derivatives,
    ]
}
