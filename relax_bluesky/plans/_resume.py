"""Whether a stored run may be continued, and with which settings."""

import logging
from collections.abc import Iterator, Mapping
from fnmatch import fnmatch
from typing import Any, Protocol, runtime_checkable

from ..agent import Agent
from ..devices import RigConfig
from ..documents import Recorded, read_start
from ..errors import InputError
from ..options import FIT_SETTINGS

#: Keys of a rig file that may change between runs without making it another experiment.
_RETUNABLE = (
    "timeout",
    "transitions.*.frequency",
    "transitions.*.power",
    "transitions.*.pi_time",
    "sources.*.max_power",
    "positioners.*",
    "simulator.seed",
    "simulator.real_time",
)

logger = logging.getLogger("relax_bluesky")


@runtime_checkable
class Resumable(Protocol):
    """What a plan needs of a stored run."""

    uid: str

    @property
    def start(self) -> dict[str, Any]: ...

    @property
    def running(self) -> bool: ...

    def batches(self) -> list[Recorded]: ...


def resumed_agent(run: Resumable, given: Mapping[str, Any], rig: Mapping[str, Any]) -> Agent:
    """A fresh agent with the run's settings and those `given`, if it will have the same posterior.

    `rig` is the rig file, as JSON holds it.
    """
    if not isinstance(run, Resumable):
        raise InputError(f"resume takes a stored run, such as open_store()['last'], not {run!r}")
    name, earlier = f"run {run.uid[:8]}", read_start(run.start)
    if run.running:
        raise InputError(f"cannot resume {name}: it is still being measured")
    asked = {key: value for key, value in given.items() if key in FIT_SETTINGS}
    before, now = (Agent.for_reanalysis(earlier["agent"], **c).settings for c in ({}, asked))
    refused = [text for _, text in _differences(before, now)]
    retuned: list[str] = []
    for key, text in _differences(_with_defaults(earlier["rig"]), rig):
        allowed = any(fnmatch(key, pattern) for pattern in _RETUNABLE)
        (retuned if allowed else refused).append(f"the rig's {text}")
    if refused:
        raise InputError(f"cannot resume {name}: {'; '.join(refused)}")
    if retuned:
        logger.warning("resuming %s, though %s", name, "; ".join(retuned))
    return Agent(**{**earlier["agent"], **given})


def _with_defaults(rig: Mapping[str, Any]) -> Mapping[str, Any]:
    """A stored rig file with any keys that later releases have added, which are no difference."""
    try:
        return RigConfig.model_validate(rig).model_dump(mode="json")
    except ValueError:  # it names a simulator's Python function
        return rig


def _differences(before: Any, now: Any, key: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(before, Mapping) and isinstance(now, Mapping):
        for name in {**before, **now}:
            inner = f"{key}.{name}" if key else name
            yield from _differences(before.get(name), now.get(name), inner)
    elif before != now:
        yield key, f"{key} was {_shown(before)} and is now {_shown(now)}"


def _shown(value: Any) -> str:
    return "absent" if value is None else "present" if isinstance(value, Mapping) else repr(value)
