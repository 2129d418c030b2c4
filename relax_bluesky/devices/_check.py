"""A first look at a rig: does it fit its file, answer, count, and show a usable NV?"""

from collections.abc import Iterator
from math import sqrt

import numpy as np

from ..errors import InputError, InstrumentError
from ..physics import TRANSITIONS, Batch, Shot
from ..quantities import format_time
from ._finding import Finding, play_for
from ._nv_checks import brightness_against_delay, fringe, memory
from ._rig import Rig

_PHOTONS = 40_000  # in each shot: measures a contrast to 0.7 %
_LONGEST = 10.0  # seconds for one test
_DARK = 1e-3  # photons per microsecond of gate: a detector's own dark counts stay below this
_LEAST_CONTRAST = 0.005


def check_rig(rig: Rig, *, offline: bool = False) -> Iterator[Finding]:
    """Findings on `rig`, as they are made. Unless `offline`, this plays for up to 150 s.

    >>> from relax_bluesky.devices import simulated_rig
    >>> [found.name for found in check_rig(simulated_rig(eta_minus=1)) if not found.ok]
    ['minus contrast']
    """
    yield _sequence(rig)
    if offline:
        return
    try:
        connections = list(_connections(rig))
        yield from connections
        yield from _positioners(rig)
        if all(finding.ok for finding in connections):
            yield from _signals(rig)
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
    plain = Shot(0, 0, 0.0)
    (photons,), readouts = play_for(rig, [plain], 100_000, _LONGEST / 2)
    yield Finding("gates", True, f"all {readouts} arrived")
    brightness = photons / readouts
    rate = brightness / rig.timing.get().gate
    seen = f"{brightness:.3g} photons a readout, {rate / 1e3:.3g} thousand a second in the gate"
    if rate < _DARK * 1e6:
        causes = "the laser and its polarity, the focus, the detector's cable"
        causes += " and timing.laser_lag (run calibrate timing)"
        yield Finding("counts", False, f"no counts to speak of ({seen}); check {causes}")
        return
    yield Finding("counts", True, seen)

    wanted = max(_PHOTONS / brightness, 1000)
    contrasts = {}  # of the transitions that work
    for state in rig.transitions:
        (bright, flipped), _ = play_for(rig, [plain, Shot(0, state, 0.0)], wanted, _LONGEST)
        yield (finding := _contrast(TRANSITIONS[state], bright, flipped))
        if finding.ok:
            contrasts[state] = 1 - flipped / bright
    best = max(contrasts, key=contrasts.__getitem__, default=0)
    yield brightness_against_delay(rig, brightness, best, contrasts.get(best, 0.0))
    if best:
        yield memory(rig, brightness, best, contrasts[best])
    for state, contrast in contrasts.items():
        yield fringe(rig, brightness, state, contrast)


def _contrast(line: str, bright: float, flipped: float) -> Finding:
    contrast = (bright - flipped) / max(bright, 1)
    error = sqrt(max(bright + flipped, 1)) / max(bright, 1)
    name, seen = f"{line} contrast", f"{100 * contrast:.1f} +/- {100 * error:.1f} %"
    if contrast > max(4 * error, _LEAST_CONTRAST):
        return Finding(name, True, seen)
    if contrast < -4 * error:
        causes = "the switch's polarity, and that the counter samples as the gate shuts"
        return Finding(name, False, f"the pulse brightens ({seen}); check {causes}")
    causes = f"transitions.{line} (run calibrate), the switch's channel, the amplifier and the lags"
    return Finding(name, False, f"no contrast ({seen}); check {causes}")
