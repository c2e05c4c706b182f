"""Three solvers that are each made for one model, at their default tolerance and at a tight one."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from examples import models
from examples.benchmark.catalogue import Source
from examples.data import generated
from examples.data.datasets import Grouped

HINGE_WEIGHT = 100.0  # of the mean hinge loss, beside half the squared norm
COVARIANCE = 0.01  # the most that the score may covary with the group
CAP, LEVEL, LOSS = 0.1, 0.95, 2.3


class Specialist(NamedTuple):
    package: str
    ground: str
    data: Callable[[Source], Any]
    model: Callable[[Any], cp.Problem]
    solve: Callable[..., tuple[str, np.ndarray]]  # of the package, the data and options
    tight: dict[str, float]

    def solver(self, data: Any, options: dict[str, float]) -> Callable[[], tuple[str, np.ndarray]]:
        return _Imported(self.package, partial(self.solve, data=data, **options))


class _Imported:
    """Imports the package on arrival in the measuring process, before the clock starts."""

    def __init__(self, package: str, solve: Callable[[Any], tuple[str, np.ndarray]]) -> None:
        self._module, self._solve = importlib.import_module(package), solve

    def __reduce__(self) -> tuple[Any, ...]:
        return _Imported, (self._module.__name__, self._solve)

    def __call__(self) -> tuple[str, np.ndarray]:
        return self._solve(self._module)


def _covariances(data: Grouped) -> np.ndarray:
    row = (data.group - data.group.mean()) @ data.features / len(data.group)
    return np.array([row, -row])


def fair_svm(data: Grouped) -> cp.Problem:
    x = cp.Variable(data.features.shape[1])
    hinge = cp.mean(cp.pos(1 - cp.multiply(data.labels, data.features @ x)))
    return cp.Problem(cp.Minimize(HINGE_WEIGHT * hinge + cp.sum_squares(x) / 2), [_covariances(data) @ x <= COVARIANCE])


def by_rehline(rehline: Any, data: Grouped, **options: float) -> tuple[str, np.ndarray]:
    weights = np.full((1, len(data.labels)), HINGE_WEIGHT / len(data.labels))
    limits = {"A": -_covariances(data), "b": np.full(2, COVARIANCE)}
    fit = rehline.ReHLine(U=-weights * data.labels, V=weights, **limits, **options).fit(data.features)
    return "optimal" if fit.n_iter_ < fit.max_iter else "user_limit", fit.coef_


def by_cvqp(cvqp: Any, data: np.ndarray, **options: float) -> tuple[str, np.ndarray]:
    losses = -models.percent_returns(data)
    shares = losses.shape[1]
    rows = np.vstack([np.ones(shares), np.eye(shares)])
    lower, upper = np.r_[1, np.zeros(shares)], np.r_[1, np.full(shares, CAP)]
    settings = cvqp.Settings(**options)
    result = cvqp.solve(None, losses.mean(axis=0), losses, rows, lower, upper, LEVEL, LOSS, settings=settings)
    return result.status, result.x


def by_spgl1(spgl1: Any, data: tuple[np.ndarray, np.ndarray, float], **options: float) -> tuple[str, np.ndarray]:
    x, _, _, info = spgl1.spg_bpdn(*data, **options)
    return "optimal" if info["stat"] <= 4 else "user_limit", x  # its codes 1 to 4 are kinds of success


SPECIALISTS = {
    "ReHLine": Specialist(
        "rehline",
        "SVM under a covariance limit",
        lambda source: generated.grouped(source.scaled(100_000), 50),
        fair_svm,
        by_rehline,
        {"tol": 1e-6, "max_iter": 100_000},
    ),
    "CVQP": Specialist(
        "cvqp",
        "CVaR portfolio",
        # CVQP rounds the number of days in the tail, so it is made whole.
        lambda source: generated.prices(source.scaled(100_000) // 20 * 20 + 1, 64),
        partial(models.cvar_portfolio, cap=CAP, level=LEVEL, loss=LOSS),
        by_cvqp,
        {"abstol": 1e-6, "reltol": 1e-6},
    ),
    "SPGL1": Specialist(
        "spgl1",
        "basis pursuit",
        lambda source: generated.sensing(source.scaled(5000)),
        models.basis_pursuit,
        by_spgl1,
        {"opt_tol": 1e-6, "iter_lim": 100_000},
    ),
}
