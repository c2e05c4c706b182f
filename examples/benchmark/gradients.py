"""A solve with `backward()`, by RLS and by diffcp, each in a process of its own and checked against a difference."""

import time
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection

import cvxpy as cp
import numpy as np

from examples.benchmark.measure import Limits, Result, in_child, megabytes, repeated, restart_peak
from examples.data import generated

COLUMNS = 20

# Of the difference, relative to each Parameter. It crosses too few kinks to matter, and the solves are far finer.
STEP = 1e-5


def penalties(rows: int) -> cp.Problem:
    """A logistic fit to one class, with a penalty for each feature and a limit on the other class's loss."""
    features, labels, _ = generated.grouped(rows, COLUMNS)
    w = cp.Variable(COLUMNS)
    weights = cp.Parameter(COLUMNS, nonneg=True, value=np.full(COLUMNS, 1e-2))
    limit = cp.Parameter(value=0.4)
    loss = cp.mean(cp.logistic(-features[labels > 0] @ w)) + weights @ cp.square(w)
    return cp.Problem(cp.Minimize(loss), [cp.mean(cp.logistic(features[labels < 0] @ w)) <= limit])


def records(rows: int) -> cp.Problem:
    """A sparse Huber regression whose data is the Parameter."""
    features, labels, _ = generated.grouped(rows, COLUMNS)
    w = cp.Variable(COLUMNS)
    data = cp.Parameter(features.shape, value=features)
    return cp.Problem(cp.Minimize(cp.mean(cp.huber(data @ w - labels)) + 0.05 * cp.norm1(w)))


MODELS = {model.__name__: model for model in [penalties, records]}


def measure_gradient(build: Callable[[], cp.Problem], solver: str, limits: Limits, requires_grad: bool) -> Result:
    return in_child(_child, (build, solver, requires_grad), limits)


def _timed(problem: cp.Problem, solver: str, requires_grad: bool) -> float:
    began = time.perf_counter()
    problem.solve(solver=solver, requires_grad=requires_grad)
    if requires_grad:
        problem.backward()
    return time.perf_counter() - began


def _child(build: Callable[[], cp.Problem], solver: str, requires_grad: bool, limits: Limits, pipe: Connection) -> None:
    warnings.simplefilter("ignore")
    _timed(penalties(50), solver, requires_grad)  # pays for the lazy imports
    problem = build()
    before = restart_peak()
    pipe.send(({}, before))
    try:
        seconds = _timed(problem, solver, requires_grad)
    except Exception as error:  # CVXPY's cone data for a large Parameter does not fit in memory
        pipe.send(None)
        pipe.send({"status": "out of memory" if isinstance(error, MemoryError) else type(error).__name__})
        return
    result = {"status": problem.status, "megabytes": max(megabytes("VmHWM") - before, 0.0)}
    pipe.send(None)
    if requires_grad:
        result["error"] = _error(problem)
    pipe.send(result | {"seconds": repeated(lambda: _timed(build(), solver, requires_grad), limits.repeat, seconds)})


def _error(problem: cp.Problem) -> float:
    """Of the slope of sum(w) in a random direction, relative to the size of its terms."""
    random = np.random.default_rng(0)
    values = {parameter: parameter.value for parameter in problem.parameters()}
    moves = {parameter: STEP * value * random.uniform(-1, 1, parameter.shape) for parameter, value in values.items()}
    terms = np.concatenate([np.ravel(parameter.gradient * move) for parameter, move in moves.items()])
    sums = []
    for sign in (1, -1):
        for parameter, move in moves.items():
            parameter.value = values[parameter] + sign * move
        problem.solve(solver="RLS", eps=1e-11)
        sums.append(problem.variables()[0].value.sum())
    return float(abs(terms.sum() - (sums[0] - sums[1]) / 2) / np.linalg.norm(terms))
