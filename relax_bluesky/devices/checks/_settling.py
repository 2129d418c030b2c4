"""Finds a laser pulse that is long enough for a camera: it must reset the spin and the charge.

A frame repeats one shot. If the pulse is too short for the charge, the share of NV- follows the
frame's delay, and so does the contrast. Interleaved shots share their charge, and need no test.

A frame cannot resolve a pulse in time. So each pulse is judged by a shorter and a longer one: what
the longer one adds is the light around its end. Room light is the same in both, and cancels.
"""

from functools import cache
from math import sqrt

import numpy as np

from ...core.quantities import format_time
from ...physics import Array, Batch, Shot
from .._rig import Rig
from ..detectors._camera import Camera
from ._finding import TOO_FEW, Finding, Fraction, analog_level, ratio

_DARK = 10e-3  # longer than a map's delays
_STEP = sqrt(2)  # from each length of pulse to the next
_LONGEST = 10e-3
_SHOTS, _FRAMES = 16, 24
#: Of the light at the pulse's end. T1 is wrong by about as much, so half of it is aimed for.
_MOST_UNSETTLED = 0.02
#: Of the spin signal, from the shorter to the longer pulse. The pulse itself then leaves under 4 %.
_MOST_GROWTH = 0.1


def laser_pulse(rig: Rig, camera: Camera, state: int) -> Finding:
    """Whether `timing.laser` is long enough, or else what is. `state` is 0 without a pi pulse."""
    timing, most_light = rig.timing.get(), camera._rig_calibrated().laser_time / 2

    @cache
    def light(step: int) -> tuple[Array, Array]:
        """A shot's light and its variance: after the dark, without a pi pulse, and with one."""
        laser = timing.laser * _STEP**step
        repeats = int(np.clip(most_light / laser, 1, _SHOTS))
        # The second frame only gives the charge time to forget the first.
        kinds = [(0, _DARK), (0, 0.0), (state, 0.0), (0, 0.0)]
        batch = Batch([Shot(prepare, 0, delay, repeats) for prepare, delay in kinds], _FRAMES)
        changed = timing.model_copy(update={"laser": laser, "gate": min(timing.gate, laser / 2)})
        level, _ = analog_level(rig, batch, changed)
        scale = _STEP**step / level[3]  # so that a drift of the laser cancels
        values, errors = scale * np.array([level, level.errors])[:, [0, 3, 2]]
        return values, errors**2

    def judge(step: int) -> tuple[Fraction, bool]:
        """How far the light is from steady as this pulse ends, and whether the spin is reset."""
        both, variances = np.hstack([light(step - 1), light(step + 1)])  # shorter, then longer
        unsettled = ratio(both, [-1, 1, 0, 1, -1, 0], [0, -1, 0, 0, 1, 0], variances)
        most = 1 + _MOST_GROWTH
        excess = ratio(both, [0, -most, most, 0, 1, -1], [0, 1, 0, 0, 0, 0], variances)
        return unsettled, not (state and excess.surely_above(0))

    unsettled, is_reset = judge(0)
    seen = f"after {format_time(_DARK)} in the dark, the pulse ends {unsettled} from steady light"
    if unsettled.surely_above(_MOST_UNSETTLED):
        seen += ": the charge has not settled, which makes T1 wrong"
        if not state:
            return Finding("laser", False, f"{seen}; without a pi pulse, no length cures that")
    elif unsettled.size().surely_above(_MOST_UNSETTLED):
        seen += ": the spin or the charge has not settled, which makes T1 wrong"
    elif not is_reset:
        seen = "the pulse does not reset the spin, which makes T1 too short"
    elif unsettled.size().probably_below(2 * _MOST_UNSETTLED):
        return Finding("laser", True, seen)
    else:
        return Finding("laser", True, f"{seen}; {TOO_FEW} if that matters")

    step, advice = 1, "no pulse that was tried is long enough, so use more light"
    while (laser := timing.laser * _STEP**step) * _STEP <= min(most_light, _LONGEST):
        unsettled, is_reset = judge(step)
        if is_reset and abs(unsettled.value) < _MOST_UNSETTLED / 2:
            advice = f"set timing.laser to at least {format_time(float(f'{laser:.1e}'))}"
            break
        step += 1
    return Finding("laser", False, f"{seen}; {advice}")
