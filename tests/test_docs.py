"""The manual's code runs, and its tables keep up with the package."""

import ast
import dataclasses
import re
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import cvxpy_rls
from cvxpy_rls.engine.settings import Settings

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs").glob("*.md"))

# No extra installs these, since one of them would overwrite CVXPY.
LIBRARIES = {"libraries.md": ["skfolio", "pypfopt"]}


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page):
    """Each is padded with blank lines, so that a traceback gives the line of the page."""
    text = read(page)
    for match in re.finditer(r"(?ms)^ *```python\n(.*?)^ *```", text):
        yield "\n" * text.count("\n", 0, match.start(1)) + textwrap.dedent(match[1])


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("page", [p for p in [ROOT / "README.md", *PAGES] if any(blocks(p))], ids=lambda p: p.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    for library in LIBRARIES.get(page.name, []):
        pytest.importorskip(library, reason=f"needs {library}, installed as {page.name} says")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    plt.close("all")


def test_the_quick_start_agrees_with_its_peer(capsys):
    exec(read("examples/quick_start.py"), {})
    ours, peer = map(float, re.findall(r"(?m)^(?:RLS|CLARABEL) +optimal +(\S+)", capsys.readouterr().out))
    assert ours == pytest.approx(peer, abs=2e-6)


def test_the_readme_links_every_page():
    assert set(re.findall(r"\(docs/([\w-]+\.md)", read("README.md"))) == {page.name for page in PAGES} - {"index.md"}


@pytest.mark.parametrize("page", ["architecture.md", "adding-an-atom.md"])
def test_every_source_path_exists(page):
    """A path starts in the package or in the repository. `site/` exists only once it is built."""
    paths = set(re.findall(r"`([\w./*]+(?:\.py|\.toml|/))`", read(f"docs/{page}"))) - {"site/"}
    missing = [path for path in paths if not any([*ROOT.glob(path), *(ROOT / "cvxpy_rls").glob(path)])]
    assert paths and missing == []


def test_every_option_is_listed_with_its_default():
    listed = dict(re.findall(r"(?m)^\| `(\w+)` \| (.+?) \|", read("docs/options.md")))
    defaults = dataclasses.asdict(Settings())
    assert listed.keys() == defaults.keys()
    for name, default in defaults.items():
        if default not in (None, float("inf")):
            assert ast.literal_eval(listed[name].strip("`")) == default, name


def test_every_statistic_is_listed():
    names = [field.name for field in dataclasses.fields(cvxpy_rls.Stats)] + list(cvxpy_rls.Progress._fields)
    assert [name for name in names if f"`{name}`" not in read("docs/statuses.md")] == []


@pytest.mark.parametrize("notebook", sorted((ROOT / "examples" / "notebooks").glob("*.ipynb")), ids=lambda p: p.name)
def test_a_notebook_is_saved_with_pictures_and_no_warnings(notebook):
    """A warning would also carry a path of the machine that ran it."""
    assert '"image/png"' in read(notebook)
    assert '"stderr"' not in read(notebook)
