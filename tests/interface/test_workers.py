"""`cp.RLS` in processes that have not imported the package."""

import copy
import pickle
import subprocess
import sys

import cvxpy as cp
import pytest

import cvxpy_rls  # noqa: F401

SCRIPT = """
import cvxpy as cp

def given(solver):
    return cp.Problem(cp.Minimize(cp.abs(cp.Variable()) + 1)).solve(solver=solver)

def named(_):
    return cp.Problem(cp.Minimize(cp.abs(cp.Variable()) + 1)).solve(solver=cp.RLS)

if __name__ == "__main__":
    import cvxpy_rls
    {start}
    assert abs(value - 1) < 1e-5
"""
JOBLIB = "from joblib import Parallel, delayed; value, = Parallel(2)([delayed({})({})])"
DASK = """from distributed import Client
    with Client(n_workers=1, host="127.0.0.1", dashboard_address=None) as client:
        value = client.submit({}, {}).result()"""
SPAWN = """import multiprocessing
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        value = pool.apply(given, [cp.RLS])"""


def test_it_is_the_name():
    for name in (cp.RLS, copy.deepcopy(cp.RLS), pickle.loads(pickle.dumps(cp.RLS))):
        assert type(name) is type(cp.RLS)
        assert (name, hash(name), repr(name)) == ("RLS", hash("RLS"), "'RLS'")
    problem = cp.Problem(cp.Minimize(cp.abs(cp.Variable()) + 1))
    assert problem.solve(solver_path=[cp.RLS]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("library", "start"),
    [
        pytest.param("joblib", JOBLIB.format("given", "cp.RLS"), id="joblib, as an argument"),
        pytest.param("joblib", JOBLIB.format("named", 0), id="joblib, in the body"),
        pytest.param("distributed", DASK.format("given", "cp.RLS"), id="dask, as an argument"),
        pytest.param("distributed", DASK.format("named", 0), id="dask, in the body"),
        pytest.param("multiprocessing", SPAWN, id="multiprocessing"),
    ],
)
def test_a_worker_finds_the_solver(library, start, tmp_path):
    pytest.importorskip(library)
    script = tmp_path / "script.py"
    script.write_text(SCRIPT.format(start=start))
    result = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
