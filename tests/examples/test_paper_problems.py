"""The paper's nine problems take the level-set method by default, with OSQP on its quadratic programs."""

import os
from pathlib import Path

import osqp
import pytest
from judges import algorithms

from examples.benchmark.catalogue import FITS, Source

PUBLIC = Path(os.environ.get("RLS_DATA", Path(__file__).resolve().parents[3] / "shared" / "data"))
NINE = [name for name in FITS if name.startswith(("fair_", "np_"))]

# The generated twins of the large data sets have this share of the rows, which keeps the test short.
SHARE = 0.15


@pytest.fixture(scope="module", params=["public", "generated"])
def sources(request):
    """Of the small data sets, and of the large ones."""
    if request.param == "generated":
        return Source(None, 1.0), Source(None, SHARE)
    if not PUBLIC.is_dir():
        pytest.skip("needs the public data, in the folder that RLS_DATA names")
    return (Source(PUBLIC, 1.0),) * 2


def test_there_are_nine():
    assert len(NINE) == 9


@pytest.mark.parametrize("name", NINE)
def test_it_takes_the_level_set_method_and_osqp(name, sources, monkeypatch):
    calls = []

    def solve(self, plain=osqp.OSQP.solve, **options):
        calls.append(self)
        return plain(self, **options)

    monkeypatch.setattr(osqp.OSQP, "solve", solve)
    small, large = sources
    problem = (small if name.endswith(("german", "compas")) else large).builder(name)()
    problem.solve(solver="RLS")
    assert (problem.status, algorithms(problem)) == ("optimal", ["level_set"])
    assert calls
