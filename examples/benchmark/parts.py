"""The measurements. Each part yields named rows as it finishes them."""

import importlib.metadata
import importlib.util
import os
import queue
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from examples import models
from examples.batching.timing import COLUMNS, COPIES, ROWS, round_seconds
from examples.benchmark.catalogue import FITS, Source, ten_variables
from examples.benchmark.gradients import MODELS, measure_gradient
from examples.benchmark.measure import Limits, Result, available_cores, measure, repeated
from examples.benchmark.specialists import SPECIALISTS
from examples.benchmark.sweeps import FEWEST_SOLVES, SWEEPS, time_sweep
from examples.benchmark.verdicts import REFERENCE_DIGITS, digits, judge
from examples.data import generated

PEERS = ["CLARABEL", "ECOS", "SCS"]
GROWTH_ROWS, GROWTH_COLUMNS = [1200, 3800, 12_000, 38_000, 120_000, 380_000, 1_200_000], 50
THREAD_PROBLEMS = ["fair_hinge_german", "fair_logistic_lending", "np_digits", "np_reviews"]
DERIVATIVE_ROWS = [300, 3000, 100_000]
PRODUCT_PROBLEMS = ["np_digits", "np_reviews"]
TALL_ROWS = 1_000_000

# Each kind of model is here, at a size that leaves Clarabel the time to give a reference.
ACCURACY_PROBLEMS = [
    "fair_hinge_german",
    "fair_hinge_compas",
    "fair_logistic_german",
    "trend_filter",
    "inventory",
    "landing",
    "least_cost_flow",
    "inpainting",
    "block_sdp",
]
TIGHT_DIGITS = 9  # asked of RLS

# Clarabel aims for two digits more than are counted. Where it stalls, it answers only if it has those that are.
REFERENCE_OPTIONS = {
    f"{prefix}tol_{name}": 10.0**-count
    for prefix, count in [("", REFERENCE_DIGITS + 2), ("reduced_", REFERENCE_DIGITS)]
    for name in ["gap_abs", "gap_rel", "feas"]
}

# No peer is cut off sooner than this, so that the small problems get times and not bounds.
SHORTEST_CUT_OFF = 10.0

# On the small problem the solvers take this many turns each, since one turn is shorter than a machine's slow spells.
SMALL_TURNS = 9

# A slow solve by RLS is to be seen, so the cap on the peers does not apply to it.
RLS_SECONDS = 300.0

Rows = Iterator[tuple[str, Any]]
Build = Callable[[], cp.Problem]


@dataclass(frozen=True)
class Plan:
    source: Source
    problems: list[str]
    peers: list[str]
    optima: dict[str, float]
    multiple: float
    jobs: int
    limits: Limits  # its seconds are the cap

    def rls(self, build: Build, cores: tuple[int, ...] | None = None, **options: float) -> Result:
        return measure(build, "RLS", replace(self.limits, seconds=RLS_SECONDS, cores=cores), **options)

    def labelled(self, results: dict[str, Result], problem: str) -> dict[str, Result]:
        real = self.source.is_real(problem)
        judge(results, self.optima.get(problem) if real else None)
        return {name: result | {"real": real} for name, result in results.items()}


class PeerPool(ThreadPoolExecutor):
    """Runs `jobs` peers at a time, each on its own share of the cores and of the memory."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan.jobs)
        self._plan = plan
        self._shares: queue.SimpleQueue[tuple[int, ...] | None] = queue.SimpleQueue()
        for job in range(plan.jobs):
            self._shares.put(available_cores()[job :: plan.jobs] if plan.jobs > 1 else None)

    def __exit__(self, kind: Any, *details: Any) -> None:
        self.shutdown(wait=kind is None, cancel_futures=True)

    def measure(self, build: Build, peer: str, seconds: float) -> Result:
        cores, plan = self._shares.get(), self._plan
        try:
            limits = Limits(seconds, plan.limits.megabytes / plan.jobs, plan.limits.repeat, cores)
            return measure(build, peer, limits) | {"jobs": plan.jobs}
        finally:
            self._shares.put(cores)


def problems(plan: Plan) -> Rows:
    """A machine's speed drifts, so each problem's peers run straight after RLS."""
    builds = {name: plan.source.builder(name) for name in plan.problems}
    with PeerPool(plan) as pool:
        for name, build in builds.items():
            ours = plan.rls(build)
            cut_off = min(max(plan.multiple * ours["seconds"], SHORTEST_CUT_OFF), plan.limits.seconds)
            futures = {peer: pool.submit(pool.measure, build, peer, cut_off) for peer in plan.peers}
            yield name, plan.labelled({"RLS": ours} | {peer: f.result() for peer, f in futures.items()}, name)


def growth(plan: Plan) -> Rows:
    sizes = sorted({plan.source.scaled(rows) for rows in GROWTH_ROWS})
    builds = {rows: partial(models.fairness, generated.grouped(rows, GROWTH_COLUMNS), 1 / 2, False) for rows in sizes}
    results = {rows: {"RLS": plan.rls(build)} for rows, build in builds.items()}

    def climb(peer: str) -> None:
        for rows, build in builds.items():
            results[rows][peer] = pool.measure(build, peer, plan.limits.seconds)
            if results[rows][peer].get("stopped"):
                return

    with PeerPool(plan) as pool:
        list(pool.map(climb, plan.peers))
    for row in results.values():
        judge(row)
    yield "fair_hinge", list(results.items())


def small(plan: Plan) -> Rows:
    solvers = ["RLS", *plan.peers]
    turns = [[measure(ten_variables, solver, plan.limits) for solver in solvers] for _ in range(SMALL_TURNS)]
    runs = (sorted(column, key=lambda result: result["seconds"]) for column in zip(*turns, strict=True))
    results = {solver: run[SMALL_TURNS // 2] for solver, run in zip(solvers, runs, strict=True)}
    yield "ten_variables", plan.labelled(results, "ten_variables")


def sweeps(plan: Plan) -> Rows:
    """OSQP comes with RLS, so it is always here."""
    for name, sweep in SWEEPS.items():
        solvers = ["RLS", "OSQP", *(peer for peer in plan.peers if peer == "CLARABEL")]
        yield name, time_sweep(sweep, max(round(sweep.solves * min(plan.source.scale, 1.0)), FEWEST_SOLVES), solvers)


def accuracy(plan: Plan) -> Rows:
    for name in (name for name in ACCURACY_PROBLEMS if name in plan.problems):
        build = plan.source.builder(name)
        reference = measure(build, "CLARABEL", replace(plan.limits, seconds=RLS_SECONDS, repeat=0), **REFERENCE_OPTIONS)
        results = {"default": plan.rls(build), "tight": plan.rls(build, eps=10.0**-TIGHT_DIGITS)}
        real = plan.source.is_real(name)
        yield name, {key: r | {"digits": digits(r, reference), "real": real} for key, r in results.items()}


def imports(plan: Plan) -> Rows:
    def timing(before: str, module: str) -> float:
        code = f"import {before}; t = time.perf_counter(); import {module}; print(time.perf_counter() - t)"
        return float(subprocess.check_output([sys.executable, "-c", code], env=environment))

    # An installed package has its bytecode, so a checkout is given the chance to write its own.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    timing("time", "cvxpy_rls")
    for before, module in [("time", "cvxpy"), ("time, cvxpy", "cvxpy_rls")]:
        yield module, repeated(partial(timing, before, module), 3 * plan.limits.repeat)


def threads(plan: Plan) -> Rows:
    cores = available_cores()
    if len(cores) < 2:
        print("threads: left out, since this process has one core.")
        return
    for name in (name for name in THREAD_PROBLEMS if name in plan.problems):
        build = plan.source.builder(name)
        # Judged apart, since RLS does not confirm RLS.
        one = plan.labelled({"one": plan.rls(build, cores[:1])}, name)
        yield name, one | plan.labelled({"two": plan.rls(build, cores[:2])}, name)


def products(plan: Plan) -> Rows:
    def bare_pass(matrices: Any, x: np.ndarray) -> float:
        began = time.perf_counter()
        for matrix in matrices:
            matrix.T @ (matrix @ x)
        return time.perf_counter() - began

    for name in (name for name in PRODUCT_PROBLEMS if name in plan.problems):
        classes = plan.source[FITS[name][0]]
        product = repeated(partial(bare_pass, classes, np.ones(classes.negatives.shape[1])), plan.limits.repeat)
        yield name, plan.labelled({"RLS": plan.rls(plan.source.builder(name)) | {"product": product}}, name)

    classes = generated.classes(plan.source.scaled(TALL_ROWS), GROWTH_COLUMNS)
    for name, (build, matrices) in {
        "tall_logistic": (partial(models.error_limit, classes, smooth=True), classes),
        "tall_hinge": (partial(models.error_limit, classes, smooth=False), classes),
        "tall_cvar": (partial(models.least_cvar, classes.negatives), [classes.negatives]),
    }.items():
        product = repeated(partial(bare_pass, matrices, np.ones(GROWTH_COLUMNS)), plan.limits.repeat)
        yield name, plan.labelled({"RLS": plan.rls(build) | {"product": product}}, name)


def batching(plan: Plan) -> Rows:
    sizes = {"rows": plan.source.scaled(ROWS), "columns": plan.source.scaled(COLUMNS), "copies": COPIES}
    together, apart = round_seconds(**sizes)
    yield "subgradient", sizes | {"together": together, "apart": apart}


def specialists(plan: Plan) -> Rows:
    for name, specialist in SPECIALISTS.items():
        if importlib.util.find_spec(specialist.package) is None:
            print(f"specialists: {name} is left out. To measure it: pip install {specialist.package}")
            continue
        data = specialist.data(plan.source)
        build = partial(specialist.model, data)
        results = {"RLS": plan.rls(build)}
        title = f"{name} {importlib.metadata.version(specialist.package)}"
        for options in [{}, specialist.tight]:
            settings = ", ".join(f"{option}={value:g}" for option, value in options.items()) or "defaults"
            results[f"{title}, {settings}"] = measure(build, specialist.solver(data, options), plan.limits)
        judge(results)
        yield specialist.ground, results


def derivatives(plan: Plan) -> Rows:
    has_peer = importlib.util.find_spec("diffcp") is not None
    if not has_peer:
        print("derivatives: diffcp is left out. To measure it: pip install diffcp")
    limits = replace(plan.limits, seconds=RLS_SECONDS)
    for name, model in MODELS.items():
        for rows in sorted({plan.source.scaled(rows) for rows in DERIVATIVE_ROWS}):
            build = partial(model, rows)
            results = {"plain": measure_gradient(build, "RLS", limits, requires_grad=False)}
            results["RLS"] = measure_gradient(build, "RLS", limits, requires_grad=True)
            if has_peer:
                results["diffcp"] = measure_gradient(build, "DIFFCP", plan.limits, requires_grad=True)
            yield f"`{name}`, {rows:,} rows", results


PARTS: dict[str, Callable[[Plan], Rows]] = {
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
