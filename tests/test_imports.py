"""Imports run one way, every file has its own name, and what a release offered or stored is still found."""

import pickle
from collections import Counter
from pathlib import Path

import pytest

import cvxpy_rls

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "cvxpy_rls"


def test_imports_keep_the_contracts_of_pyproject():
    linter = pytest.importorskip("importlinter.cli")
    assert linter.lint_imports(str(ROOT / "pyproject.toml"), no_cache=True) == 0


def test_no_two_files_share_a_name():
    names = Counter(path.name for path in PACKAGE.rglob("*.py") if path.name != "__init__.py")
    assert names.most_common(1)[0][1] == 1


def test_every_folder_says_what_belongs_there():
    folders = {path.parent for path in PACKAGE.rglob("*.py")}
    assert all((folder / "__init__.py").read_text().startswith('"""') for folder in folders)


@pytest.mark.parametrize(
    "name",
    [
        "compiler.operator_atom.OperatorProduct",
        "engine.progress.Stats",
        "interface.comparison.Comparison",
        "interface.minimization.minimize",
        "interface.operators.Operator",
        "interface.plotting.plot",
        "interface.session.Session",
        "interface.solver.RLS",
        "oracles.external.Tiled",
        "oracles.linear.Sparse",
        "oracles.sharded.matrix.Sharded",
        "oracles.strips.Strips",
    ],
)
def test_a_pickle_of_the_first_release_finds_its_class(name):
    module, _, member = f"{cvxpy_rls.__name__}.{name}".rpartition(".")
    assert pickle.loads(f"c{module}\n{member}\n.".encode()).__name__ == member
