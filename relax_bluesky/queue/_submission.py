"""Plans as a client submits them: JSON only, and checked as far as the queue server can."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ..options import every_option

if TYPE_CHECKING:
    from ..devices import Rig
    from ..store import Store

_RESUME = "The run to go on from: the start of its uid, its scan id, or last."


def in_queue_server() -> bool:
    """Whether a queue server is loading the startup script, rather than a person."""
    server = sys.modules.get("bluesky_queueserver")
    return server is not None and bool(server.is_re_worker_active())


def submittable(plan: Callable[..., Any], rig: "Rig", store: "Store") -> Callable[..., Any]:
    """`plan` for a startup script: it uses `rig` unless told otherwise, and `resume` names a run.

    The run is looked up in `store`.
    The queue server refuses an unknown parameter, device or choice, a wrong type, and a number
    out of range. Text such as "5%" is read when the plan starts, before it measures or moves.
    For `between_batches` a client may name any plan of the script whose name ends in _hook.
    """
    from ..analysis import read_rates

    own = inspect.signature(plan)
    first, *others = own.parameters.values()
    signature = own.replace(parameters=[first.replace(default=None), *others])

    @functools.wraps(plan)
    def submitted(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind(*args, **kwargs).arguments
        given["rig"] = rig if given.get("rig") is None else given["rig"]
        if isinstance(run := given.get("resume"), str | int):
            given["resume"] = (
                read_rates(run, store) if "positions" in own.parameters else store[run]
            )
        value = yield from plan(**given)
        return None if in_queue_server() else value  # it would pickle the value, and then drop it

    vars(submitted)["__signature__"] = signature
    if "bluesky_queueserver" not in sys.modules:  # then nothing will read the limits
        return submitted
    from bluesky_queueserver import parameter_annotation_decorator

    described = {name: _described(name) for name in own.parameters}
    parameters = {name: entry for name, entry in described.items() if entry}
    return parameter_annotation_decorator({"parameters": parameters})(submitted)


def _described(name: str) -> dict[str, Any]:
    if option := every_option().get(name):
        limits = zip(("min", "max"), option.kind.limits, strict=True)
        return {end: limit for end, limit in limits if limit is not None}
    entries: dict[str, dict[str, Any]] = {
        "rig": {"annotation": "typing.Optional[Rigs]", "devices": {"Rigs": [":^rig"]}},
        "positioners": {
            "annotation": "typing.Union[Positioners, typing.List[Positioners], None]",
            "devices": {"Positioners": ["__MOTOR__:?^(?!rig).*:depth=3"]},
        },
        "detectors": {
            "annotation": "typing.Optional[typing.List[Detectors]]",
            "devices": {"Detectors": ["__READABLE__:?.*:depth=3"]},
        },
        "between_batches": {
            "annotation": "typing.Optional[Hooks]",
            "plans": {"Hooks": [":_hook$"]},
        },
        "resume": {"annotation": "typing.Union[str, int, None]", "description": _RESUME},
    }
    return entries.get(name, {})
