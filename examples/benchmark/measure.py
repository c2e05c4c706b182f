"""One solver on one problem, in a process of its own, under limits of time and memory."""

import copy
import ctypes
import math
import multiprocessing
import os
import statistics
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import cvxpy_rls  # noqa: F401

MOST_REPEATS = 50
WATCH_SECONDS = 0.1

# status and seconds always; megabytes on Linux; value and violation where there is a point; passes for RLS.
Result = dict[str, Any]

# A CVXPY solver's name, or a function that solves the same problem some other way and returns a status and the point.
Solver = str | Callable[[], tuple[str, np.ndarray]]


@dataclass(frozen=True)
class Limits:
    seconds: float  # for one solve
    megabytes: float  # for the process
    repeat: float  # seconds to fill with repeats of a short solve
    cores: tuple[int, ...] | None = None  # None leaves threads and cores as they are


def available_cores() -> tuple[int, ...]:
    return tuple(sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))


def megabytes(field: str, path: str = "/proc/self/status") -> float:
    """A figure from one of Linux's status files. NaN elsewhere, or once the process has gone."""
    try:
        lines = Path(path).read_text().splitlines()
    except OSError:
        return math.nan
    return next((int(line.split()[1]) * 1024 / 1e6 for line in lines if line.startswith(field)), math.nan)


def repeated(timing: Callable[[], float], seconds: float, first: float | None = None) -> float:
    """The median of as many timings as fit in so many seconds, and of one at least."""
    deadline = time.perf_counter() + seconds - (first or 0)
    timings = [timing() if first is None else first]
    while len(timings) < MOST_REPEATS and time.perf_counter() + timings[-1] < deadline:
        timings.append(timing())
    return statistics.median(timings)


def measure(build: Callable[[], cp.Problem], solver: Solver, limits: Limits, **options: float) -> Result:
    """The options are those of a CVXPY solver."""
    return in_child(_child, (build, solver, options), limits)


def in_child(target: Callable[..., None], arguments: tuple[Any, ...], limits: Limits) -> Result:
    """The target gets the arguments, the limits and a pipe, and sends the three messages that `_watch` reads."""
    # A fork server imports the libraries once for all the children, and holds none of the data.
    method = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
    context = multiprocessing.get_context(method)
    context.set_forkserver_preload(["cvxpy_rls", "pandas", "sklearn.datasets", "sklearn.preprocessing"])
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=target, args=(*arguments, limits, theirs), daemon=True)
    child.start()
    theirs.close()
    began = time.perf_counter()
    try:
        return _watch(ours, f"/proc/{child.pid}/status", limits)
    except EOFError:
        return {"status": "crashed", "seconds": time.perf_counter() - began}
    finally:
        child.kill()
        child.join()
        ours.close()


def _watch(pipe: Connection, status_file: str, limits: Limits) -> Result:
    size, before = pipe.recv()
    began = time.perf_counter()
    while not pipe.poll(min(WATCH_SECONDS, limits.seconds)):
        seconds, peak = time.perf_counter() - began, megabytes("VmHWM", status_file)
        if seconds >= limits.seconds or peak > limits.megabytes:
            status = "out of memory" if peak > limits.megabytes else "cut off"
            return size | {"status": status, "seconds": seconds, "megabytes": peak - before, "stopped": True}
    # The first message only stops the clock, so that the check and the repeats are not held to the cut-off.
    pipe.recv()
    return size | pipe.recv()


def _child(
    build: Callable[[], cp.Problem], solver: Solver, options: dict[str, float], limits: Limits, pipe: Connection
) -> None:
    warnings.simplefilter("ignore")
    if limits.cores:
        threadpool_limits(len(limits.cores))
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, limits.cores)
    # Unpickled arrays lie in the message's bytes. Copies lie where NumPy would have put a user's.
    build, solver = copy.deepcopy((build, solver))
    if isinstance(solver, str):
        x = cp.Variable(2)
        _solve(cp.Problem(cp.Minimize(cp.norm1(x - 1)), [cp.norm(x) <= 1]), solver, {})  # pays for the lazy imports
    problem = build()
    size = {"variables": sum(variable.size for variable in problem.variables()), "data": _data_megabytes(problem)}
    before = restart_peak()
    pipe.send((size, before))
    status, seconds = _solve(problem, solver, options)
    result = {"status": status, "megabytes": max(megabytes("VmHWM") - before, 0.0)}
    pipe.send(None)
    if all(variable.value is not None for variable in problem.variables()):
        result |= {"value": float(problem.objective.value), "violation": _violation(problem)}
        result["maximise"] = isinstance(problem.objective, cp.Maximize)
    if solver == "RLS" and problem.solver_stats:
        result["passes"] = problem.solver_stats.extra_stats.passes
    seconds = repeated(lambda: _solve(build(), solver, options)[1], limits.repeat, first=seconds)
    pipe.send(result | {"seconds": seconds})


def _solve(problem: cp.Problem, solver: Solver, options: dict[str, float]) -> tuple[str, float]:
    began = time.perf_counter()
    try:
        if isinstance(solver, str):
            problem.solve(solver=solver, **options)
            status = problem.status
        else:
            status, point = solver()
            problem.variables()[0].save_value(point)
    except Exception as error:
        status = type(error).__name__
    return status, time.perf_counter() - began


def restart_peak() -> float:
    """Freed memory goes back to the system first, or the solve could reuse it unseen."""
    peak = Path("/proc/self/clear_refs")
    if not os.access(peak, os.W_OK):
        return math.nan
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
    peak.write_text("5")
    return megabytes("VmRSS")


def _data_megabytes(problem: cp.Problem) -> float:
    arrays = []
    for value in (constant.value for constant in problem.constants()):
        arrays += [value.data, value.indices, value.indptr] if sp.issparse(value) else [np.asarray(value)]
    return sum({array.ctypes.data: array.nbytes for array in arrays}.values()) / 1e6


def _violation(problem: cp.Problem) -> float:
    """The worst constraint by CVXPY's own evaluation, relative to 1 plus its larger side."""
    constraints = problem.constraints + [bound for variable in problem.variables() for bound in variable.domain]
    shares = [np.max(c.violation()) / (1 + max(np.abs(side.value).max() for side in c.args)) for c in constraints]
    return float(np.max(shares, initial=0.0))
