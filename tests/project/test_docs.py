"""The Python examples of each page run, in order, and its links lead somewhere."""

import re
import subprocess
import sys

import pytest

from relax_bluesky.cli import main
from tests.project.public import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# One process for all pages, since each would spend most of its time importing.
RUNNER = """
import os, sys
from pathlib import Path
for script in map(Path, sys.argv[1:]):
    os.chdir(script.parent)
    exec(compile(script.read_text(encoding="utf-8"), str(script), "exec"), {"__name__": "__main__"})
    script.with_suffix(".ran").touch()
"""


def examples(page):
    blocks = re.findall(r"(<!-- not run -->\s*)?```python\n(.*?)```", page.read_text("utf-8"), re.S)
    return "\n".join(code for skipped, code in blocks if not skipped)


def test_the_examples_run(tmp_path):
    scripts = []
    for page in filter(examples, PAGES):
        assert main(["init", str(tmp_path / page.stem)]) == 0
        scripts.append(tmp_path / page.stem / "example.py")
        scripts[-1].write_text(examples(page), encoding="utf-8")
    done = subprocess.run([sys.executable, "-c", RUNNER, *scripts], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert all(script.with_suffix(".ran").exists() for script in scripts)
    assert "gamma_minus" in done.stdout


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
