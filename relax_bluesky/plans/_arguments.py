"""Checks on the arguments that several plans take."""

from collections.abc import Callable
from typing import Any

from ..devices import Rig
from ..errors import InputError


def checked_rig(rig: Any) -> Rig:
    if not isinstance(rig, Rig):
        raise InputError(f"rig must be a Rig, from load_rig or simulated_rig, not {rig!r}")
    return rig


def check_microwaves(wanted: str, offered: str) -> None:
    can_play = {"both": [wanted], "alternating": ["plus", "minus"]}.get(offered, [])
    if wanted not in (offered, "none", *can_play):
        raise InputError(f"microwaves cannot be {wanted!r} on a rig that has {offered!r}")


def one_after_another(*hooks: Callable[[Any], Any] | None) -> Callable[[Any], Any]:
    """One hook for `between_batches` that runs each of these."""
    for hook in hooks:
        if hook is not None and not callable(hook):
            raise InputError(f"between_batches must be a plan function, not {hook!r}")

    def run(measurement: Any) -> Any:
        for hook in filter(None, hooks):
            yield from hook(measurement)

    return run
