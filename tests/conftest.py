import os
import signal
from types import SimpleNamespace

import cvxpy
import numpy as np
import pytest
from cvxpy.atoms.affine.sum import Sum

from cvxpy_rls.engine import driver
from cvxpy_rls.interface import solver
from cvxpy_rls.oracles.scales import calibration

# Tests draw figures, and must open no window.
os.environ["MPLBACKEND"] = "Agg"

if cvxpy.__version__.startswith("1.8."):
    # Its `sum` finds its shape by adding up uninitialised memory, which now and then holds infinities.
    Sum.shape_from_args = np.errstate(all="ignore")(Sum.shape_from_args)


def pytest_addoption(parser):
    parser.addoption("--jitter", type=int, metavar="SEED", help="move every model's scaled data in its last bits")


@pytest.fixture(autouse=True)
def jitter(request, monkeypatch):
    """Sends every solve down another path through rounding, as another processor would."""
    if (seed := request.config.getoption("jitter")) is None:
        return

    def moved(tape, start, plain=calibration.equilibrate):
        return plain(tape, start) * (1 + 1e-14 * np.random.default_rng(seed).normal(size=tape.variables))

    monkeypatch.setattr(calibration, "equilibrate", moved)


@pytest.fixture
def clock(monkeypatch):
    """The solver's clock, which moves only when the test sets `now`."""
    clock = SimpleNamespace(now=0, perf_counter=lambda: clock.now)
    for module in (driver, solver):
        monkeypatch.setattr(module, "time", clock)
    return clock


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
