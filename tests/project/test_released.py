"""A program written against a release keeps working: names and options are only ever added."""

import json
from pathlib import Path

from tests.project.public import commands, python_names

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text(encoding="utf-8"))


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


def test_whatever_is_public_is_pinned():
    assert set(python_names()) == set(RELEASED["python"])
    assert set(commands()) == set(RELEASED["commands"])
