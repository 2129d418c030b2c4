"""The settings that a campaign passes on to each of its measurements."""

import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from ..errors import InputError
from ..inference import PARAMETERS
from ._relaxometry import relaxometry

F = TypeVar("F", bound=Callable[..., Any])


def with_relaxometry_settings(*without: str) -> Callable[[F], F]:
    """Spell out a plan's ``**settings`` in its signature and docstring, where clients look."""

    def decorate(plan: F) -> F:
        own = inspect.signature(plan)
        kept = [each for each in own.parameters.values() if each.kind is not each.VAR_KEYWORD]
        shared = [
            each
            for name, each in inspect.signature(relaxometry).parameters.items()
            if name not in (*own.parameters, *without)
        ]
        entries = re.findall(r"^(\w+) : (.*(?:\n    .*)+)", inspect.getdoc(relaxometry) or "", re.M)
        added = "".join(f"\n{n} : {text}" for n, text in entries if n in [s.name for s in shared])
        head, mark, tail = (inspect.getdoc(plan) or "").partition("\n\nExamples\n")
        plan.__doc__ = head + added + mark + tail
        vars(plan)["__signature__"] = own.replace(parameters=kept + shared)
        return plan

    return decorate


def given_settings(plan: Callable[..., Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the `settings` that are not None, if `plan` takes them all."""
    for name in set(settings) - set(inspect.signature(plan).parameters):
        raise InputError(f"{plan.__name__} has no setting {name!r}")
    return {name: value for name, value in settings.items() if value is not None}


def guess_from(row: Mapping[str, Any]) -> dict[str, float]:
    """The parameters in a row that are known well enough to steer the next first delays."""
    known = [(name, each.sigma) for name, each in PARAMETERS.items() if name in row]
    return {name: row[name] for name, sigma in known if row[sigma] < 0.4 * row[name]}
