"""What the plans need of a rig. `Rig` has all of it; a facility's device needs only what it uses.

Measuring needs a `BatchPlayer`. The functions below give what a device may add to that.
"""

import math
import time
from collections.abc import Mapping
from typing import Any, Protocol

from ..devices import LEAST_READOUTS, RigConfig
from ..errors import InputError
from ..physics import TRANSITIONS, Batch

#: The signals of a transition. Together they are the rig's tuning.
TUNING_SIGNALS = ("frequency", "power", "pi_time")


class BatchPlayer(Protocol):
    """For measuring: an ophyd or ophyd-async device that plays the batch that it is set to.

    Its reading has the keys of `documents.encode_batch`, which may start with its name.
    """

    name: str

    def set(self, batch: Batch, /) -> Any: ...
    def trigger(self) -> Any: ...
    def read(self) -> Any: ...
    def describe(self) -> Any: ...


class Probing(Protocol):
    """For refocusing: `probe` is set to a `Probe`, triggered and read."""

    name: str
    probe: Any


class Tunable(Protocol):
    """For ODMR and Rabi: `transitions` maps 1 and -1 to devices with the `TUNING_SIGNALS`."""

    name: str
    probe: Any
    transitions: Mapping[int, Any]


class Timed(Protocol):
    """For calibrating the timing: `timing` is as a Rig's, and `probe` plays a Probe's own."""

    name: str
    probe: Any
    timing: Any


def require(rig: Any, protocol: type, purpose: str) -> Any:
    """`rig`, if it has every member of the `protocol` that is needed for this `purpose`."""
    members = [name for name in (*protocol.__annotations__, *vars(protocol)) if name[0] != "_"]
    if missing := [name for name in members if not hasattr(rig, name)]:
        raise InputError(
            f"rig must be a Rig, from load_rig or simulated_rig, or a device with what {purpose} "
            f"needs; {getattr(rig, 'name', rig)!r} lacks {', '.join(missing)}"
        )
    return rig


def prefix_of(rig: Any) -> str:
    """What the names of the parts and streams of `rig` start with: nothing, if it is called rig."""
    return "" if rig.name == "rig" else f"{rig.name}_"


def detector_of(rig: Any) -> str:
    """What `rig` says that it reads the light with: "counter", "photodiode" or "camera"."""
    detector = getattr(rig, "detector", None)
    return detector if isinstance(detector, str) else "counter"


def has_camera(rig: Any) -> bool:
    """Whether `rig` gives `frames` of a `frame_shape` in place of counts."""
    # A Rig's `detector` is asked first, since that needs no connection.
    return detector_of(rig) == "camera" or getattr(rig, "frame_shape", None) is not None


def least_repetitions(rig: Any, batch: Batch) -> int:
    """The fewest that `rig` takes of a `batch`: a photodiode's errors come from their scatter."""
    if detector_of(rig) != "photodiode":
        return 1
    return math.ceil(LEAST_READOUTS / max(shot.repeats for shot in batch.shots))


def settings_of(rig: Any) -> dict[str, Any]:
    """The agent's settings that `rig` dictates, such as its timing."""
    return rig.agent_settings() if hasattr(rig, "agent_settings") else {}


def point_settings_of(rig: Any) -> dict[str, Any]:
    """The same, for a measurement that needs one count for each shot."""
    if has_camera(rig):
        raise InputError(
            f"{rig.name} has a camera: measure with the plan t1_map, or `relax-bluesky map`"
        )
    return settings_of(rig)


def record_of(rig: Any) -> dict[str, Any]:
    """What a start document says of `rig`: for a Rig, its file with the tuning as it is now."""
    return rig.record() if callable(getattr(rig, "record", None)) else {"name": rig.name}


def file_of(rig: Any) -> dict[str, Any]:
    """The file that `rig` was loaded from, as JSON holds it; empty if there is none."""
    config = getattr(rig, "config", None)
    return config.model_dump(mode="json") if isinstance(config, RigConfig) else {}


def transitions_of(rig: Any) -> Mapping[int, Any]:
    return getattr(rig, "transitions", {})


def tuning_signals(rig: Any) -> dict[str, Any]:
    """The signals that tune `rig`, under keys such as plus_frequency."""
    return {
        f"{TRANSITIONS[state]}_{name}": getattr(transition, name)
        for state, transition in transitions_of(rig).items()
        for name in TUNING_SIGNALS
    }


def _clock_of(rig: Any) -> Any:
    clock = getattr(rig, "clock", None)
    return clock if hasattr(clock, "now") else None


def time_on(rig: Any) -> float:
    """Seconds on the clock of `rig`, or on the wall's if it has none."""
    clock = _clock_of(rig)
    return clock.now() if clock else time.monotonic()


def pass_time(rig: Any, seconds: float) -> float:
    """Let `seconds` pass on the clock of `rig`. Returns the wall seconds to sleep."""
    clock = _clock_of(rig)
    return clock.wait(seconds) if clock else seconds


def continue_from(rig: Any, lab_time: float, positions: Mapping[str, float] | None = None) -> None:
    """Let `rig` take up a simulation at `lab_time` and these `positions`, if it is one."""
    if hasattr(rig, "continue_from"):
        rig.continue_from(lab_time, positions)
