"""A first look at a rig: does it fit its file, answer, count, and show a usable NV?"""

from collections.abc import Iterator
from math import sqrt

import numpy as np

from ...core.errors import InputError, InstrumentError
from ...core.quantities import format_time
from ...physics import TRANSITIONS, Batch, Shot
from .._probe import Probe
from .._rig import Rig
from .._sequence import PLAIN
from ..detectors._camera import LISTED_SHOTS, Camera
from ..detectors._response import Response, about_overrun
from ._finding import Finding, analog_level, contrast_finding, play_for
from ._nv import brightness_against_delay, fringe, memory
from ._settling import laser_pulse

_PHOTONS = 40_000  # in each shot: measures a contrast to 0.7 %
_LONGEST = 10.0  # seconds for one test
_DARK = 1e-3  # photons per microsecond of gate: a detector's own dark counts stay below this
_ENSEMBLE_PHOTONS = 2e8  # measure a contrast to 0.01 %
_FAINTEST = 0.05  # of a photodiode's noise in one gate: its dark level may drift by less
_NO_LIGHT = (
    "the laser and its polarity, the focus, the detector's cable and timing.laser_lag "
    "(run calibrate timing)"
)


def check_rig(rig: Rig, *, offline: bool = False) -> Iterator[Finding]:
    """Findings on `rig`, as they are made. Unless `offline`, this plays for up to 150 s.

    >>> from relax_bluesky.devices import simulated_rig
    >>> [found.name for found in check_rig(simulated_rig(eta_minus=1)) if not found.ok]
    ['minus contrast']
    """
    camera = rig.counter if isinstance(rig.counter, Camera) else None
    yield _camera_sequence(rig, camera) if camera else _sequence(rig)
    if offline:
        return
    try:
        connections = list(_connections(rig))
        yield from connections
        yield from _positioners(rig)
        if all(finding.ok for finding in connections):
            yield from _camera_signals(rig, camera) if camera else _signals(rig)
    except InstrumentError as error:
        yield Finding("gates" if " gates " in str(error) else "playing", False, str(error))
    finally:
        rig.close()


def _sequence(rig: Rig) -> Finding:
    """Compile the longest cycle that an agent may ask for, with delays from none to a second."""
    settings = rig.agent_settings()
    delays = [0.0, *np.geomspace(1e-7, 1.0, settings["max_shots"] - 1)]
    for state in rig.transitions or [0]:
        rig.compile(Batch([Shot(state, state, delay) for delay in delays], 1))
    return Finding(
        "sequence",
        True,
        f"a cycle of {len(delays)} shots fits; each takes {format_time(settings['shot_overhead'])} "
        f"besides its delay; microwaves: {settings['microwaves']}",
    )


def _connections(rig: Rig) -> Iterator[Finding]:
    for key in rig.instruments:
        try:
            yield Finding(key, True, rig.connect(key)[key])
        except (InputError, InstrumentError) as error:
            yield Finding(key, False, str(error).removeprefix(f"{key} "))


def _positioners(rig: Rig) -> Iterator[Finding]:
    try:
        if rig.positioners:
            yield Finding("positioners", True, ", ".join(rig.positioners))
    except (InputError, InstrumentError) as error:
        yield Finding("positioners", False, str(error))


def _signals(rig: Rig) -> Iterator[Finding]:
    (photons,), readouts = play_for(rig, [PLAIN], 100_000, _LONGEST / 2)
    yield Finding("gates", True, f"all {readouts} arrived")
    brightness, ensemble = photons / readouts, rig.recording.has_errors
    yield (light := _analog_light(rig, readouts) if ensemble else _counts(rig, brightness))
    if not light.ok:
        return

    wanted = max((_ENSEMBLE_PHOTONS if ensemble else _PHOTONS) / brightness, 1000)
    contrasts = {}  # of the transitions that work
    for state in rig.transitions:
        (bright, flipped), _ = play_for(rig, [PLAIN, Shot(0, state, 0.0)], wanted, _LONGEST)
        contrast = (bright - flipped) / max(bright, 1)
        error = sqrt(max(bright + flipped, 1)) / max(bright, 1)
        yield (finding := contrast_finding(TRANSITIONS[state], contrast, error, ensemble=ensemble))
        if finding.ok:
            contrasts[state] = contrast
    best = max(contrasts, key=contrasts.__getitem__, default=0)
    yield brightness_against_delay(rig, brightness, best, contrasts.get(best, 0.0))
    if best:
        yield memory(rig, brightness, best, contrasts[best])
    for state, contrast in contrasts.items():
        yield fringe(rig, brightness, state, contrast)


def _counts(rig: Rig, brightness: float) -> Finding:
    rate = brightness / rig.timing.get().gate
    seen = f"{brightness:.3g} photons a readout, {rate / 1e3:.3g} thousand a second in the gate"
    if rate < _DARK * 1e6:
        return Finding("counts", False, f"no counts to speak of ({seen}); check {_NO_LIGHT}")
    return Finding("counts", True, seen)


def _analog_light(rig: Rig, readouts: int) -> Finding:
    dark, _ = analog_level(rig, Batch([PLAIN], readouts), lit=False)
    lit, _ = analog_level(rig, Batch([PLAIN], readouts))
    light, unit = lit[0] - dark[0], rig.recording.unit
    dark_noise, noise = (np.asarray(level.errors)[0] * sqrt(readouts) for level in (dark, lit))
    seen = (
        f"the laser adds {light:.3g} {unit} to a dark level of {dark[0]:.3g} {unit}; the noise of "
        f"a gate is {noise:.2g} {unit}, and {dark_noise:.2g} {unit} in the dark"
    )
    if abs(light) < noise * max(_FAINTEST, 6 / sqrt(readouts)):
        return Finding("light", False, f"no light to speak of ({seen}); check {_NO_LIGHT}")
    return Finding("light", True, seen)


_SECONDS = 3.0  # of exposure for one contrast
_MOST_SATURATED = 0.02  # of the pixels
#: How far the rig file may be from what is measured: as a share, or for the offset in electrons.
_GAIN, _READ_NOISE, _OFFSET, _FRAME_SHOTS = 0.15, 0.5, 10.0, 1.5


def _camera_sequence(rig: Rig, camera: Camera) -> Finding:
    """Compile the longest cycle that an agent may ask for."""
    repeats, state = camera._rig_most_shots() // LISTED_SHOTS, next(iter(rig.transitions), 0)
    sequence = rig.compile(Batch([Shot(state, 0, 0.0, repeats)] * LISTED_SHOTS, 1))
    return Finding(
        "sequence",
        True,
        f"a cycle of {LISTED_SHOTS} frames of {repeats} shots fits; each shot takes "
        f"{format_time(sequence.shot_overhead)} besides its delay; "
        f"microwaves: {rig.config.microwaves}",
    )


def _camera_signals(rig: Rig, camera: Camera) -> Iterator[Finding]:
    """Findings on the frames. The camera is measured in full, whatever the rig file says."""
    measured = camera._rig_measure()
    rows, columns = camera.frame_shape
    yield Finding("frames", True, f"all arrived, with {rows} x {columns} pixels")
    yield _response(rig, camera, measured)
    camera._rig_response = measured
    yield _light(rig, camera, measured)
    readouts = round(_SECONDS / 2 / camera._rig_plain().shot_overhead)
    working = 0
    for state in rig.transitions:
        rig.probe.set(Probe(state, repetitions=readouts)).wait()
        rig.probe.trigger().wait()
        bright, flipped = rig.probe.reference.get(), rig.probe.counts.get()
        error = np.sqrt(2) * rig.probe.errors.get() / bright
        found = contrast_finding(TRANSITIONS[state], 1 - flipped / bright, error, ensemble=True)
        working = working or (state if found.ok else 0)
        yield found
    camera._rig_overrun = overrun = camera._rig_measure_overrun()
    if overrun.any():
        yield Finding("shutter", False, about_overrun(overrun))
    else:
        yield Finding("shutter", True, "each row is exposed for as long as the gate line is on")
        yield laser_pulse(rig, camera, working)


def _response(rig: Rig, camera: Camera, measured: Response) -> Finding:
    given, offset = camera.options, float(np.median(measured.offset))
    seen = (
        f"gain {measured.gain:.3g} electrons a count, offset {offset:.1f} counts, read noise "
        f"{measured.read_noise:.2g} electrons; with the laser off, "
        f"{np.median(measured.dark_rate):.2g} electrons a second"
    )
    frame_shots = measured.laser_time / rig.config.timing.laser
    wrong = []
    if given.gain is not None and abs(given.gain / measured.gain - 1) > _GAIN:
        wrong.append("gain")
    if given.offset is not None and abs(given.offset - offset) * measured.gain > _OFFSET:
        wrong.append("offset")
    room = _READ_NOISE * max(measured.read_noise, 1)
    if given.read_noise is not None and abs(given.read_noise - measured.read_noise) > room:
        wrong.append("read_noise")
    if given.frame_shots is not None and given.frame_shots > _FRAME_SHOTS * frame_shots:
        wrong.append("frame_shots")
    if not wrong:
        return Finding("camera", True, seen)
    keys = " and ".join(f"counter.{key} = {getattr(given, key):g}" for key in wrong)
    return Finding("camera", False, f"{seen}; the rig file's {keys} does not fit: correct it")


def _light(rig: Rig, camera: Camera, measured: Response) -> Finding:
    shots = camera._rig_frame_shots(1)
    rig.set(Batch([Shot(0, 0, 0.0, shots)], 1)).wait()
    rig.trigger().wait()
    frame = np.asarray(rig.frames)[0]
    saturated = int(np.isnan(frame).sum())
    seen = (
        f"{np.nanmedian(frame) / shots:.3g} photoelectrons a shot in the median pixel, and "
        f"{shots} shots a frame; {saturated} pixels saturate, and {np.sum(measured.hot)} are hot"
    )
    return Finding("light", saturated <= _MOST_SATURATED * frame.size, seen)
