"""The code in the README, the manual, the docstrings and the notebooks runs."""

import doctest
import importlib
import pkgutil
import re
import runpy
import tomllib
from pathlib import Path

import pytest
from cases import assert_agrees

import jaxintegral

ROOT = Path(__file__).parent.parent
README = ROOT / "README.md"
PAGES = [README, ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [found.name for found in pkgutil.walk_packages(jaxintegral.__path__, "jaxintegral.")]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.fixture(autouse=True)
def _headless(monkeypatch, tmp_path):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.chdir(tmp_path)


def run_blocks(page):
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), namespace)
    return namespace


@pytest.mark.quick
def test_the_readme_prints_what_it_shows(capsys):
    run_blocks(README)
    shown = re.findall(r"^```text\n(.*?)^```", README.read_text(), re.M | re.S)
    assert shown and capsys.readouterr().out == "".join(shown)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if page != README and blocks(page)], ids=lambda page: page.name
)
def test_code_blocks_run(page):
    assert {"ji", "register"} & run_blocks(page).keys()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
def test_docstring_examples():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.attempted for result in results) > 0
    assert not any(result.failed for result in results)


def test_the_api_page_names_every_export():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in jaxintegral.__all__ if f"ji.{name}" not in text] == []


def test_the_quickstart_prints_the_papers_result_for_madison(capsys):
    result = runpy.run_path(str(ROOT / "examples" / "quickstart.py"))["result"]
    assert_agrees(result, "madison/0.05")
    text = capsys.readouterr().out
    assert text.startswith("The best model is 'negative_binomial_1'")
    rows = re.findall(r"^negative_binomial_(\d+) +(\S+) \+- (\S+)", text, re.M)
    for size, published in enumerate([0.68, 0.26, 0.04], 1):  # its Section 6, to two decimals
        label, probability, error = map(float, rows[size - 1])
        assert label == size and abs(probability - published) < 0.005 + 4 * error < 0.025


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_run(path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in cells), "commit notebooks with their outputs"
    nbclient.NotebookClient(
        notebook, timeout=900, resources={"metadata": {"path": path.parent}}
    ).execute()
    assert not any(output.output_type == "error" for cell in cells for output in cell.outputs)


def test_the_version_is_one_number_everywhere():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert jaxintegral.__version__ == version
    assert f"version: {version}" in (ROOT / "CITATION.cff").read_text()
