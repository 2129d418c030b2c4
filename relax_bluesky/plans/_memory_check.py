"""Makes sure that the laser pulse resets the spin: a camera cannot cancel what it leaves."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..map_documents import MEMORY, SpinMemory
from ..options import MICROWAVES
from ..physics import Batch, Shot
from ..quantities import format_time
from ._camera import MapMeasurement
from ._measurement import Hook, Limits, take_batches
from ._settings import one_after_another
from ._spin_memory import Comparison, Exposures, tiles_of
from ._stubs import Plan, Stream, is_rehearsal, off_loop

_PAIRS = 4  # of frames of the two kinds, in one cycle
_SHARE = 0.1  # of the map's lab time, at most
#: The map's length can be foreseen once its errors are within this factor of the precision.
_FORESEEN = 4.0
_LEAST_SHOTS = 16  # in a frame, so that its lead-in costs little


def with_memory_check(measurement: MapMeasurement, limits: Limits, hook: Hook) -> Plan[str]:
    """As `take_batches`, but raise InputError if the laser pulse is too short.

    A few frames come first, which show a pulse that is far too short. If they do not decide, more
    follow once the length of the map is known. Without microwaves all of them wait until then,
    since they need a delay well above T1.
    """
    if (yield from is_rehearsal()):
        return (yield from take_batches(measurement, limits, hook))
    check = _MemoryCheck(measurement, limits.max_time or math.inf)
    yield from check.begin()
    reason = yield from take_batches(measurement, limits, one_after_another(check.go_on, hook))
    if reason == "precision" and check.is_open:
        yield from check.go_on(measurement)
        return (yield from take_batches(measurement, limits, hook))
    return reason


class _MemoryCheck:
    """It `is_open` until it has decided, or has had its share of `max_time` or of the map."""

    def __init__(self, measurement: MapMeasurement, max_time: float) -> None:
        self._measurement, self._max_time = measurement, max_time
        self._rig: Any = measurement.rig
        self._agent = measurement.agent
        self.is_open = hasattr(self._rig, "timing")  # a facility's device may have none to change
        self._laser = self._rig.timing.get().laser if self.is_open else math.nan
        self._states = MICROWAVES[self._agent.settings["microwaves"]][0]
        self._exposures: dict[int, Exposures] = {}  # by the multiple of the laser pulse
        self._kinds: list[Shot] = []
        self._spent = 0.0
        self._stream = Stream(MEMORY)

    def begin(self) -> Plan[None]:
        if self.is_open and self._states:
            yield from self._measure(0.0)
        else:
            unknown = np.full(tiles_of(self._agent.shape), math.nan)
            yield from self._record("undecided", [unknown] * 3)

    def go_on(self, measurement: Any) -> Plan[None]:
        if self.is_open and (expected := (yield from off_loop(self._expected_time))):
            yield from self._measure(min(_SHARE * expected, self._max_time - measurement.lab_time))
            self.is_open = False

    def _expected_time(self) -> float | None:
        """The lab time of the whole map, once that can be foreseen."""
        agent, now = self._agent, self._measurement.lab_time
        if not agent.width < min(_FORESEEN * (agent.settings["precision"] or 0.1), 1.0):
            return None
        if agent.time_left is None:
            return min(self._max_time, _FORESEEN**2 * now)
        return min(now + agent.time_left, self._max_time)

    def _measure(self, seconds: float) -> Plan[None]:
        """Take a round of frames, and more until it is decided or `seconds` are spent in all."""
        found = None
        if not self._exposures:
            yield from off_loop(self._choose_shots)
            found = yield from self._round(1)
        while found is None or found.verdict == "undecided":
            taken = self._exposures[1].pairs // (2 * _PAIRS)
            affordable = taken * (seconds / self._spent - 1) if self._spent else 0
            if affordable < 1:
                break
            found = yield from self._round(min(int(affordable), 2 * taken))
        if found is None:
            return
        self.is_open = found.verdict == "undecided"
        yield from self._record(found.verdict, found.tiles)
        if found.verdict == "refused":
            raise InputError(_refusal(self._laser, found.typical, self._agent.memory_limit))

    def _choose_shots(self) -> None:
        """One that leaves the spin polarised, and one that does not."""
        settings = self._agent.settings
        shots = min(settings["frame_shots"], settings["max_shots"] // (2 * _PAIRS))
        if self._states:
            self._kinds = [Shot(0, 0, 0.0), Shot(self._states[0], 0, 0.0)]
        else:
            progress = self._agent.progress
            delay = 3 * progress["t1"]
            self._kinds = [Shot(0, 0, 0.0), Shot(0, 0, delay)]
            # Many short frames average the flicker, as long as their readout costs little.
            over_read_noise = 10 * settings["read_noise"] ** 2 / progress["brightness"]
            enough = max(4 * settings["frame_overhead"] / delay, over_read_noise, _LEAST_SHOTS)
            shots = min(shots, math.ceil(enough))
        # Frames of both pulses hold the same light, so that the same pixels saturate.
        half = max(shots // 2, 1)
        self._exposures = {1: Exposures(min(2 * half, shots) or 1), 2: Exposures(half)}

    def _round(self, repetitions: int) -> Plan[Comparison]:
        began = self._measurement.lab_time
        for multiple in (1, 2, 2, 1):  # in this order, a steady drift of the light cancels
            yield from self._expose(multiple, multiple * repetitions)
        self._spent += self._measurement.lab_time - began
        single, double = self._exposures.values()
        return (yield from off_loop(lambda: Comparison(single, double, self._agent.memory_limit)))

    def _expose(self, multiple: int, repetitions: int) -> Plan[None]:
        exposures = self._exposures[multiple]
        bright, dim = (replace(kind, repeats=exposures.repeats) for kind in self._kinds)
        batch = Batch([bright, dim, dim, bright] * (_PAIRS // 2), repetitions)
        # Not set by a message, since a halted plan could then not set it back.
        self._rig.timing.set({"laser": multiple * self._laser})
        try:
            frames = yield from self._measurement.expose(batch, "the measurement of spin memory")
        finally:
            self._rig.timing.set({"laser": self._laser})
        yield from off_loop(lambda: exposures.add(frames, repetitions))

    def _record(self, verdict: str, tiles: list[Any]) -> Plan[None]:
        agent = self._agent
        measured = SpinMemory(self._laser, agent.memory_limit, verdict, *tiles)
        row = {name: np.asarray(value).tolist() for name, value in measured._asdict().items()}
        yield from self._stream.record(row, lambda: setattr(agent, "memory", measured.memory))


def _refusal(laser: float, bound: float, limit: float) -> str:
    """The spin falls exponentially during a pulse, which gives the length that would do."""
    left = min(bound, 0.9)
    needed = laser * math.log(limit / 4) / math.log(left)
    return (
        f"the laser pulse of {format_time(laser)} does not reset the spin: it leaves up to "
        f"{100 * left:.0f} % of it, and more than {100 * limit:.2g} % would make T1 too short. "
        f"Set timing.laser to about {format_time(float(f'{needed:.1e}'))}, or use more light"
    )
