"""Measures the spin that a laser pulse leaves, which a camera cannot cancel by shuffling shots.

A pulse of length L leaves a share q of the spin, and shows a spin signal D(L). A pulse of 2L shows
(1 + q) D(L) without microwaves, and up to (1 + 2q) D(L) after a pi pulse. So

    bound = D(2L) / D(L) - 1

is at least q. D is the difference of two kinds of frame. Each batch measures it several times, and
its error comes from their scatter, which includes the laser's flicker.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ..errors import InputError
from ..map_documents import MEMORY, Frame, SpinMemory
from ..options import MICROWAVES
from ..physics import Array, Batch, Shot
from ..quantities import format_time
from ._camera import MapMeasurement
from ._measurement import Hook, Limits, take_batches
from ._stubs import Plan, Stream, is_rehearsal, off_loop

_TILES = (6, 8)
_PAIRS = 4  # of frames of the two kinds, in one cycle
_FALSE_ALARMS = 1e-4  # of each comparison that can refuse a run or flag a tile
_MISSES = 0.02  # of a comparison that passes a pulse which is just too short
_LIT = 0.1  # of the brightest tile
#: The most of the map's own exposures, and of its time limit, to spend on this.
_SHARE = 0.1
_MOST_ROUNDS = 8
#: A pixel needs about (this / (contrast * precision))^2 photoelectrons for its T1.
_COST_OF_T1, _USUAL_CONTRAST = 8.0, 0.02


class Exposures:
    """The sums of the batches at one length of pulse, in which a frame has `repeats` shots."""

    def __init__(self, repeats: int) -> None:
        self.repeats = repeats
        self.pairs = 0
        self.freedom = 0  # the degrees of freedom of `_squares`
        self._difference: Any = 0.0  # of each pixel; NaN if it has ever saturated
        self._light: Any = 0.0
        self._squares: Any = 0.0  # of each tile and of the field, about each batch's own mean
        self._powers: list[float] = []

    def add(self, frames: Frame, repetitions: int) -> None:
        """Take in `frames` of the kinds A B B A A B ..., each the sum of `repetitions`."""
        signs = np.resize([1, -1], len(frames) // 2)[:, np.newaxis, np.newaxis]
        differences = signs * (frames[0::2] - frames[1::2])
        total, light = differences.sum(axis=0, dtype=float), frames.sum(axis=0, dtype=float)
        sums = np.array([_sums(each, np.isfinite(total)) for each in differences])
        self._squares = self._squares + ((sums - sums.mean(axis=0)) ** 2).sum(axis=0) / repetitions
        self._difference, self._light = self._difference + total, self._light + light
        self._powers.append(float(np.nansum(light)) / repetitions)
        self.pairs += len(differences) * repetitions
        self.freedom += len(differences) - 1

    @property
    def unsaturated(self) -> Any:
        return np.isfinite(self._difference)

    def light(self, pixels: Any) -> Array:
        """The photoelectrons of one frame in these `pixels`, as `_sums` lists them."""
        return _sums(self._light, pixels) / (2 * self.pairs)

    def signal(self, pixels: Any) -> tuple[Array, Array]:
        """The spin signal of one shot in these `pixels`, and its relative variance."""
        difference = _sums(self._difference, pixels) / self.pairs
        variance = self._squares / self.freedom / self.pairs
        drift = np.var(self._powers, ddof=1) / np.mean(self._powers) ** 2 / len(self._powers)
        return difference / self.repeats, variance / difference**2 + drift


def _grid(shape: tuple[int, ...]) -> tuple[int, int]:
    return min(_TILES[0], shape[0]), min(_TILES[1], shape[1])


def _sums(image: Any, pixels: Any) -> Array:
    """The sum of these `pixels` of an `image` in each tile, and last in the whole field."""
    tiles = np.where(pixels, image, 0.0).astype(float)
    for axis, count in enumerate(_grid(tiles.shape)):
        tiles = np.add.reduceat(tiles, np.arange(count) * tiles.shape[axis] // count, axis)
    return np.append(tiles, tiles.sum())


class Comparison:
    """What the exposures at a `single` and a `double` pulse say about a `limit` of the memory."""

    @np.errstate(divide="ignore", invalid="ignore")
    def __init__(self, single: Exposures, double: Exposures, limit: float) -> None:
        pixels = single.unsaturated & double.unsaturated
        (short, short_variance), (long, long_variance) = (
            single.signal(pixels),
            double.signal(pixels),
        )
        freedom = single.freedom + double.freedom
        sure, likely = (-special.stdtrit(freedom, p) for p in (_FALSE_ALARMS, _MISSES))
        seen = short_variance < 1 / sure**2
        ratio = np.where(seen, long / short, np.nan)
        bound, error = ratio - 1, np.abs(ratio) * np.sqrt(short_variance + long_variance)

        light = single.light(pixels)
        lit = light[:-1] > _LIT * light[:-1].max()
        above, below = bound - sure * error > limit, bound + likely * error < limit
        # The field's sum leans to its bright parts, which have the least memory.
        self.too_short = bool(above[-1] or 2 * above[:-1][lit].sum() > lit.sum())
        self.decided = self.too_short or bool(below[-1])
        memory = np.where(bound > sure * error, bound, np.where(below | below[-1], 0.0, np.nan))
        self.tiles = [each[:-1].reshape(_grid(pixels.shape)) for each in (bound, error, memory)]
        #: A bound that holds for most of the lit field.
        known = bound[:-1][lit & above[:-1]]
        self.typical_bound = float(np.fmax(bound[-1], np.median(known) if known.size else np.nan))
        #: The median pixel's photoelectrons in a frame, and the share that the spin changes.
        per_pixel = (light / _sums(pixels, pixels))[:-1][lit]
        self.brightness = float(np.median(per_pixel)) if lit.any() else 0.0
        self.contrast = float(abs(short[-1]) * single.repeats / light[-1]) if seen[-1] else math.nan


def with_memory_check(measurement: MapMeasurement, limits: Limits, hook: Hook) -> Plan[str]:
    """As `take_batches`, but first make sure that the laser pulse resets the spin.

    Without microwaves that takes a delay well above T1, so it waits for a first value of T1.
    """
    agent, rig = measurement.agent, measurement.rig
    if (yield from is_rehearsal()):
        return (yield from take_batches(measurement, limits, hook))
    while agent.settings["microwaves"] == "none" and not (yield from off_loop(lambda: _t1(agent))):
        one_more = min(measurement.batches + 1, limits.max_batches or math.inf)
        reason = yield from take_batches(measurement, Limits(limits.max_time, int(one_more)), hook)
        is_over = reason != "max_batches" or one_more == limits.max_batches
        if is_over and not (yield from off_loop(lambda: _t1(agent))):
            return reason
    if hasattr(rig, "timing"):
        yield from _check(measurement, limits.max_time)
    else:  # a facility's device, whose pulse we cannot change
        unknown = np.full((1, 1), math.nan)
        yield from _record(agent, SpinMemory(math.nan, agent.memory_limit, False, *[unknown] * 3))
    return (yield from take_batches(measurement, limits, hook))


def _t1(agent: Any) -> float | None:
    """The median T1, once it is roughly known."""
    progress = agent.progress
    return progress["t1"] if progress["sigma_t1"] < progress["t1"] else None


def _check(measurement: MapMeasurement, max_time: float | None) -> Plan[None]:
    """Measure the memory, record it, and tell the agent. Raise InputError if it is too much.

    It goes on until it is decided, or has used its share of the map's exposures or of `max_time`.
    """
    rig: Any = measurement.rig
    agent, began = measurement.agent, measurement.lab_time
    laser, settings = rig.timing.get().laser, agent.settings
    kinds = _kinds(agent)
    repeats = max(min(settings["frame_shots"], settings["max_shots"] // (2 * _PAIRS)) // 2, 1)
    # Frames of both pulses hold the same light, so the longer one needs more of them.
    single = Exposures(min(2 * repeats, settings["frame_shots"]))
    double = Exposures(repeats)

    def expose(exposures: Exposures, pulse: float, repetitions: int) -> Plan[None]:
        bright, dim = (replace(kind, repeats=exposures.repeats) for kind in kinds)
        batch = Batch([bright, dim, dim, bright] * (_PAIRS // 2), repetitions)
        rig.timing.set({"laser": pulse})  # not by message: a halted plan could not undo that
        try:
            frames = yield from measurement.expose(batch, "the measurement of spin memory")
        finally:
            rig.timing.set({"laser": laser})
        yield from off_loop(lambda: exposures.add(frames, repetitions))

    repetitions = 1
    for _ in range(_MOST_ROUNDS):
        # In this order, a steady drift of the light cancels.
        for exposures, times in ((single, 1), (double, 2), (double, 2), (single, 1)):
            yield from expose(exposures, times * laser, times * repetitions)
        found = yield from off_loop(lambda: Comparison(single, double, agent.memory_limit))
        frames = 2 * (single.pairs + double.pairs)
        spent = measurement.lab_time - began
        growth = min(
            2.0,
            _SHARE * _frames_of_map(found, settings["precision"]) / frames - 1,
            _SHARE * (max_time or math.inf) / spent - 1,
        )
        if found.decided or growth < 0.5:
            break
        repetitions = max(int(growth * single.pairs / (2 * _PAIRS)), 1)

    yield from _record(agent, SpinMemory(laser, agent.memory_limit, found.too_short, *found.tiles))
    if found.too_short:
        raise InputError(_refusal(found, laser, agent.memory_limit))


def _record(agent: Any, measured: SpinMemory) -> Plan[None]:
    row = {name: np.asarray(value).tolist() for name, value in measured._asdict().items()}
    yield from Stream(MEMORY).record(row, lambda: setattr(agent, "memory", measured.memory))


def _kinds(agent: Any) -> tuple[Shot, Shot]:
    """A shot that leaves the spin polarised, and one that does not."""
    states = MICROWAVES[agent.settings["microwaves"]][0]
    if states:
        return Shot(0, 0, 0.0), Shot(states[0], 0, 0.0)
    return Shot(0, 0, 0.0), Shot(0, 0, 3 * agent.progress["t1"])


def _frames_of_map(found: Comparison, precision: float | None) -> float:
    """Roughly how many frames the map will take."""
    contrast = found.contrast if found.contrast > 0 else _USUAL_CONTRAST
    photoelectrons = (_COST_OF_T1 / (contrast * (precision or 0.1))) ** 2
    return photoelectrons / found.brightness if found.brightness > 0 else 0.0


def _refusal(found: Comparison, laser: float, limit: float) -> str:
    """The spin falls exponentially during a pulse, which gives the length that would do."""
    left = min(found.typical_bound, 0.9)
    needed = laser * math.log(limit / 3) / math.log(left)
    return (
        f"the laser pulse of {format_time(laser)} does not reset the spin: it leaves up to "
        f"{100 * left:.0f} % of it, and more than {100 * limit:.2g} % would make T1 too short. "
        f"Set timing.laser to about {format_time(float(f'{needed:.1e}'))}, or use more light"
    )
