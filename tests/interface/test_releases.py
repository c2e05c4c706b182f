"""What earlier releases stored and documented still works. Each file in `released/` was written by that release."""

import pickle
from importlib import import_module
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import cvxpy_rls


def solved():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [cp.sum(x) <= 1])
    problem.solve(solver="RLS")
    return problem


@pytest.mark.skipif(
    np.__version__.startswith("1."), reason="NumPy 2 wrote the files, and NumPy 1.26.0 cannot read them"
)
@pytest.mark.parametrize("version", [1, 2])
def test_statistics_solvers_and_comparisons_open(version):
    stats, solver, table = pickle.loads((Path(__file__).parent / "released" / f"version_{version}.pickle").read_bytes())
    (row,) = stats.history
    assert isinstance(stats, cvxpy_rls.Stats) and isinstance(row, cvxpy_rls.Progress)
    assert (stats.lower_bound, row.objective) == pytest.approx((0.5, 0.5), abs=1e-5)
    assert (stats.algorithm, row.algorithm) == ("", "")
    assert solver == cvxpy_rls.RLS(eps=1e-4)
    assert [(line.solver, line.status) for line in table] == [("RLS", "optimal"), ("CLARABEL", "optimal")]
    assert "CLARABEL" in repr(table)


def test_rows_still_unpack_as_they_were_released():
    problem = solved()
    history = problem.solver_stats.extra_stats.history
    assert np.array(history, dtype=float).shape == (len(history), 10)
    solver, status, _value, _violation, _seconds, error = cvxpy_rls.compare(problem, ["RLS"])[0]
    assert (solver, status, error) == ("RLS", "optimal", "")


def test_a_row_keeps_its_algorithm_when_it_is_copied():
    row = solved().solver_stats.extra_stats.history[-1]
    copies = [pickle.loads(pickle.dumps(row)), row._replace(passes=0), cvxpy_rls.Progress(**row._asdict())]
    assert row.algorithm and {copy.algorithm for copy in copies} == {row.algorithm}


@pytest.mark.parametrize(
    ("module", "name"), [("oracles.atoms.rule", "Rule"), ("sets.base", "Blocks"), ("compiler.model", "RULES")]
)
def test_the_imports_of_the_page_on_adding_an_atom(module, name):
    assert hasattr(import_module(f"cvxpy_rls.{module}"), name)
