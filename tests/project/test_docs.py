"""The Python examples of each page run, in order, and its links lead somewhere."""

import re

import pytest

from relax_bluesky.cli import main
from tests.project.examples import run_examples
from tests.project.public import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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
