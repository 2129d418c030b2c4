"""The public interface as it is now: what docs/reference.md lists, and every command's options."""

import argparse
import inspect
import re
from importlib import import_module
from pathlib import Path

from relax_bluesky.cli._main import COMMANDS, _parser

ROOT = Path(__file__).parents[2]


def _arguments(function):
    if hasattr(function, "model_fields"):  # pydantic fills in the signature only on first use
        return [f"*{name}" for name in function.model_fields]
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception
        return []
    marks = {"KEYWORD_ONLY": "*", "VAR_KEYWORD": "**"}
    return [marks.get(p.kind.name, "") + p.name for p in parameters]


def _options(parser, name):
    found = {name: sorted(flag for action in parser._actions for flag in action.option_strings)}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, inner in action.choices.items():
                found |= _options(inner, f"{name} {word}")
    return found


def _members(value):
    """A class's own members, and those of its bases in this package that are not public."""
    if not inspect.isclass(value):
        return {}
    bases = [base for base in value.__mro__ if base is value or base.__name__ in ("Summary",)]
    return {name: inner for base in reversed(bases) for name, inner in vars(base).items()}


def python_names():
    """Each name's arguments, where keyword-only ones start with a star."""
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    found = {}
    for module, names in re.findall(r"^\| `(relax_bluesky[\w.]*)` \| (.*?) \|", text, re.M):
        for name in re.findall(r"`(\w+)`", names):
            value = getattr(import_module(module), name)
            found[f"{module}.{name}"] = _arguments(value)
            for member, inner in _members(value).items():
                offered = inspect.isroutine(inner) or isinstance(inner, property)
                if offered and not member.startswith(("_", "test_")):
                    arguments = _arguments(inner) if inspect.isfunction(inner) else []
                    found[f"{module}.{name}.{member}"] = arguments
    return found


def commands():
    found = {}
    for command in COMMANDS:
        every = _options(_parser(command), "relax-bluesky")
        found |= {name: flags for name, flags in every.items() if command in name.split()[1:2]}
    return found
