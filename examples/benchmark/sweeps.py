"""One problem solved again and again, with a new value of its Parameter each time."""

import time
from typing import NamedTuple

import numpy as np

import cvxpy_rls  # noqa: F401
from examples import structured
from examples.benchmark.measure import Result

FEWEST_SOLVES = 4

# OSQP's own tolerance is 1e-5, so the objectives can be asked to agree to no more than this.
AGREEMENT = 1e-4


class Sweep(NamedTuple):
    horizon: int
    states: int
    inputs: int
    solves: int


SWEEPS = {"small_control": Sweep(20, 8, 3, 200), "large_control": Sweep(50, 30, 10, 40)}


def _run(sweep: Sweep, solves: int, solver: str) -> tuple[Result, list[float]]:
    problem, first = structured.control(sweep.horizon, sweep.states, sweep.inputs)
    random = np.random.default_rng(1)
    state, values = random.standard_normal(sweep.states), []
    began = time.perf_counter()
    for _ in range(solves):
        first.value = state = 0.95 * state + 0.3 * random.standard_normal(sweep.states)
        values.append(problem.solve(solver=solver))
    seconds = (time.perf_counter() - began) / solves
    return {"seconds": seconds, "solves": solves, "variables": sum(x.size for x in problem.variables())}, values


def time_sweep(sweep: Sweep, solves: int, solvers: list[str]) -> dict[str, Result]:
    """By solver: the seconds for each solve, the first included, and the worst distance from the solvers' median."""
    for solver in solvers:
        _run(Sweep(2, 2, 1, 2), 2, solver)  # pays for the lazy imports
    runs = {solver: _run(sweep, solves, solver) for solver in solvers}
    reference = np.median([values for _, values in runs.values()], axis=0)
    for result, values in runs.values():
        result["error"] = float(np.max(np.abs(values - reference) / (1 + np.abs(reference))))
        result["right"] = result["error"] <= AGREEMENT
    return {solver: result for solver, (result, _) in runs.items()}
