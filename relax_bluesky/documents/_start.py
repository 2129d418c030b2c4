"""The start document of a run of batches, and the chain of runs that resuming makes."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeVar

from .. import __version__
from ..core.errors import InputError, too_new

#: A run is written in the first version whose readers would not misread it: that of photon
#: counts, that of a photodiode or a camera, or the latest, for a track with a camera or a T1
#: that allows for any shape.
COUNTS_VERSION, ENSEMBLE_VERSION, VERSION = 1, 2, 3
KEY = "relax_bluesky"
#: In a start document: where the rig's positioners stood, and how its file had tuned it.
POSITIONS, LOADED = "rig_positions", "rig_loaded"

Document = Mapping[str, Any]


def start_metadata(
    settings: Mapping[str, Any],
    rig: Mapping[str, Any],
    resumes: str | None = None,
    version: int = COUNTS_VERSION,
) -> dict[str, Any]:
    """The entry of a start document that lets its counts be analysed.

    `settings` are the agent's, `rig` is ``rig.record()``, and `resumes` an earlier run's uid.
    `version` must be 2 for a run of a photodiode or a camera.
    """
    if settings.get("stretch", False) is None:
        version = VERSION
    entry = {"version": version, "release": __version__, "agent": dict(settings), "rig": dict(rig)}
    return {KEY: entry | ({"resumes": resumes} if resumes else {})}


def read_start(start: Document) -> dict[str, Any]:
    """What `start_metadata` put in a start document, if this release can read it."""
    run = f"run {str(start.get('uid'))[:8]}"
    if KEY not in start:
        plan = start.get("plan_name", "an unknown plan")
        raise InputError(f"{run} was made by {plan!r}, and holds no relaxometry counts")
    if start[KEY]["version"] > VERSION:
        raise InputError(too_new(run, start[KEY]["version"], VERSION))
    return dict(start[KEY])


class _Run(Protocol):
    @property
    def start(self) -> Document: ...


_R = TypeVar("_R", bound=_Run)


def resumed_uid(start: Document) -> str | None:
    """The run that the one with this `start` document continues, if any."""
    return start.get(KEY, {}).get("resumes")


def resume_chain(run: _R, find: Callable[[str], _R | None]) -> list[_R]:
    """The runs that `run` resumes, oldest first, and then itself, as far back as `find` knows."""
    chain, seen = [run], {run.start["uid"]}
    while (uid := resumed_uid(chain[0].start)) and uid not in seen and (earlier := find(uid)):
        chain.insert(0, earlier)
        seen.add(uid)
    return chain
