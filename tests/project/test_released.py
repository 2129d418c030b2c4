"""A program written against a release keeps working: names and options are only ever added."""

import json
import shutil
from pathlib import Path

import pytest

from tests.project.examples import run_examples
from tests.project.public import commands, python_names

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text(encoding="utf-8"))
#: The profile of release 0.1, and the Python examples of each page of its manual.
RELEASE = Path(__file__).parent / "fixtures" / "release_0_1"
AT_THE_PROMPT = """
import runpy
globals().update(runpy.run_path("plans/startup.py"))
sd.baseline.append(magnet)
RE(mv(magnet, 0.03))
RE(calibrate_odmr())
result = RE(relaxometry(max_batches=3)).plan_result
assert analyze(store["last"]).estimate == result.estimate
resumed = RE(relaxometry(resume="last", max_batches=4)).plan_result
RE(sweep(positioners=x, positions=[0, 1e-8], calibrate=[], max_batches=1))
print("batches:", resumed.batches, "rows:", len(read_rates("last", store).rows))
"""


def test_every_released_name_takes_its_arguments_in_their_order():
    now = python_names()
    for name, arguments in RELEASED["python"].items():
        positional = [argument for argument in arguments if not argument.startswith("*")]
        assert now[name][: len(positional)] == positional, name
        assert {a.lstrip("*") for a in arguments} <= {a.lstrip("*") for a in now[name]}, name


def test_every_released_command_takes_its_options():
    now = commands()
    for name, options in RELEASED["commands"].items():
        assert set(options) <= set(now[name]), name


def test_what_was_added_to_them_later_stays_too():
    now = python_names() | commands()
    for added in ("added arguments", "added options", "added in 0.2", "added for any shape"):
        for name, words in RELEASED[added].items():
            assert {word.lstrip("*") for word in words} <= {w.lstrip("*") for w in now[name]}, name


def test_whatever_is_public_is_pinned():
    assert set(python_names()) == set(RELEASED["python"])
    assert set(commands()) == set(RELEASED["commands"])


@pytest.mark.slow
def test_the_released_manuals_examples_run(tmp_path):
    scripts = {path.stem: path.read_text("utf-8") for path in sorted(RELEASE.glob("examples/*"))}
    for name in scripts:
        shutil.copytree(RELEASE, tmp_path / name)
    assert "gamma_minus" in run_examples(scripts, tmp_path)


@pytest.mark.slow
def test_the_released_startup_script_runs_with_its_rig_file(tmp_path):
    shutil.copytree(RELEASE, tmp_path / "lab")
    assert "batches: 4 rows: 2" in run_examples({"lab": AT_THE_PROMPT}, tmp_path)
