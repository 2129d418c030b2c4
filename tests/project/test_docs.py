"""The Python examples of each page run, in order, and its links lead somewhere."""

import re

import pytest
import yaml

from relax_bluesky import __version__
from relax_bluesky.cli import main
from tests.project.examples import run_examples
from tests.project.public import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES.remove(ROOT / "docs" / "index.md")  # the site's first page, which includes the README


def examples(page):
    blocks = re.findall(r"(<!-- not run -->\s*)?```python\n(.*?)```", page.read_text("utf-8"), re.S)
    return "\n".join(code for skipped, code in blocks if not skipped)


@pytest.mark.slow
def test_the_examples_run(tmp_path):
    scripts = {page.stem: examples(page) for page in PAGES if examples(page)}
    for name in scripts:
        assert main(["init", str(tmp_path / name)]) == 0
    assert "gamma_minus" in run_examples(scripts, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_the_tutorial_shows_what_its_text_says(tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300).execute(cwd=str(tmp_path))
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    shown = [cell.outputs[-1]["data"] for cell in cells]
    _, first, numbers, store, three_rates, wrong, figure, exported = shown
    assert "the precision was reached" in first["text/html"]
    assert numbers["text/plain"].endswith("())")
    assert "NV 7" in store["text/html"]
    assert "upper limit" in three_rates["text/plain"]
    assert wrong["text/plain"].startswith("warning: the counts show relaxation between +1 and -1")
    assert "image/png" in figure
    assert exported["text/plain"].startswith("gamma_plus")


def test_the_citation_is_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == __version__
