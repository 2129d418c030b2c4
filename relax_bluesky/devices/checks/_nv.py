"""Checks of what the NV does beyond the model: memory, coherence, and charge or leaked light.

Each is told the `brightness` in photons a readout, and the `contrast` of transition `state`. It
plays until its error is small or its time is up. A finding is a problem only if that is sure.

A batch with one delay is played as it is listed. One with two delays is played as a measurement
is, in the order and with the gaps that cancel memory and coherence.
"""

from math import hypot

from ...core.quantities import format_time
from ...physics import TRANSITIONS, Shot
from .._rig import Rig
from ._finding import TOO_FEW, Finding, Fraction, cycle_time, play_for, ratio

_SECONDS = 20.0  # for one check
_MOST_MEMORY = 0.15  # the order of the shots cancels this much
_MOST_FRINGE = 0.05  # of the contrast
_DEPHASED = 6e-6  # the delay at which the spread fringe is compared with that at no delay
_DARK_DELAY, _LEAK_DELAY = 1e-3, 300e-6
_MOST_RECHARGE = 4.0  # times the brightness
_MOST_ASYMMETRY = 0.03  # of the contrast
#: Below this contrast a pi pulse may miss whole hyperfine lines or orientations, which relax too.
_SINGLE_NV_CONTRAST = 0.2
_MOST_SPIN_DIMMING = 0.28  # of any NV
_DIMMING_MARGIN = 0.04


def _readouts(brightness: float, scale: float, error: float) -> float:
    """How many readouts measure one count to this `error`, as a fraction of `scale` times it."""
    return max(1 / (brightness * (scale * error) ** 2), 1000)


def memory(rig: Rig, brightness: float, state: int, contrast: float) -> Finding:
    """How much a pi pulse dims the next shot, over how much it dims its own."""
    shots = [Shot(0, state, 0.0), Shot(0, 0, 0.0), Shot(0, 0, 0.0)]
    counts, _ = play_for(rig, shots, _readouts(brightness, contrast, 0.007), _SECONDS)
    # The three shots are dimmed by 1, m and m squared. So this ratio is m.
    left = ratio(counts, [0, -1, 1], [-1, 1, 0])
    seen = f"the laser pulse leaves {left} of the last shot's spin"
    # That ratio has long tails, so the verdict rests on a plain sum of the counts.
    excess = ratio(counts, [_MOST_MEMORY, -1 - _MOST_MEMORY, 1], [0, 0, 1])
    limit = f"{100 * _MOST_MEMORY:.0f} %"
    if excess.surely_above(0):
        advice = "lengthen timing.laser (run calibrate timing)"
        return Finding("memory", False, f"{seen}, and only {limit} is cancelled; {advice}")
    if excess.probably_below(0):
        return Finding("memory", True, f"{seen}; up to {limit} is cancelled")
    return Finding("memory", True, f"{seen}; {TOO_FEW} if it is under {limit}")


def fringe(rig: Rig, brightness: float, state: int, contrast: float) -> Finding:
    """What coherence adds to a shot with two pi pulses: at one gap, and with the gap spread."""
    name, wanted = f"{TRANSITIONS[state]} fringe", _readouts(brightness, contrast, 0.005)
    signals = [(state, state), (0, 0), (state, 0)]
    at_once = [Shot(*signal, 0.0) for signal in signals]
    later = [Shot(*signal, _DEPHASED) for signal in signals]
    spread, _ = play_for(rig, at_once + later, wanted, 0.75 * _SECONDS)
    # The last shot resets the spin for the first.
    plain, _ = play_for(rig, [*at_once, Shot(0, 0, 0.0)], wanted, 0.25 * _SECONDS)

    one_gap = ratio(plain, [1, -1, 0, 0], [0, 1, -1, 0])
    many_gaps = ratio(spread[:3], [1, -1, 0], [0, 1, -1])
    # Relaxation cancels in the first sum, and a change of brightness in the second.
    sums = ([1.0, 0, 1, -1, 0, -1], [1.0, -1, 0, -1, 1, 0])
    changes = [ratio(spread, weights, [0, 1, -1, 0, 0, 0]) for weights in sums]
    left = min(changes, key=lambda change: abs(change.value))
    raw = Fraction(one_gap.value - many_gaps.value, hypot(one_gap.error, many_gaps.error))
    seen = f"{raw} of the contrast at one gap; spreading the gap leaves {left}"
    if left.size().surely_above(_MOST_FRINGE) and changes[0].value * changes[1].value > 0:
        advice = "run calibrate odmr and rabi, or measure with --signals paper"
        return Finding(name, False, f"{seen}, which shifts the rates; {advice}")
    if left.size().probably_below(_MOST_FRINGE):
        return Finding(name, True, seen)
    return Finding(name, True, f"{seen}; {TOO_FEW} if that is under {100 * _MOST_FRINGE:.0f} %")


def brightness_against_delay(rig: Rig, brightness: float, state: int, contrast: float) -> Finding:
    """How a wait in the dark changes the counts. `state` is 0 if no transition works."""
    shots = [Shot(0, 0, 0.0, 10), Shot(0, 0, _DARK_DELAY), Shot(state, state, _DEPHASED, 10)]
    counts, _ = play_for(rig, shots, _readouts(brightness, 1, 0.005), _SECONDS)
    rise = ratio(counts, [-0.1, 1, 0], [0.1, 0, 0])
    fall = Fraction(-rise.value, rise.error)
    spin = _spin_dimming(contrast, ratio(counts, [1, 0, -1], [1, 0, 0]).value)
    verb, change = ("rises", rise) if rise.value > 0 else ("falls", fall)
    seen = f"after {format_time(_DARK_DELAY)} in the dark the brightness {verb} by {change}"
    explained = f"relaxation explains a fall of up to {100 * spin:.0f} %"

    if rise.surely_above(_MOST_RECHARGE - 1):
        return Finding("window", False, f"{seen}; check the polarity of gate and laser")
    if fall.surely_above(spin):
        cause = "the NV probably ionises in the dark, which biases the rates"
        advice = "to correct for that, see the setting falling_brightness"
        return Finding("window", False, f"{seen}, but {explained}: {cause}; {advice}")
    leak = _asymmetry(rig, brightness, state, contrast) if state else None
    if leak and leak.surely_above(_MOST_ASYMMETRY):
        cause = f"the spin is pumped in the dark (an asymmetry of {leak} of the contrast)"
        advice = "light leaks past the modulator, and biases the rates"
        return Finding("window", False, f"{seen}, and {cause}: {advice}")
    tested = f"; leaked light would show as an asymmetry, which is {leak}" if leak else ""
    if rise.surely_above(0):
        harmless = "recharge or background, which are harmless"
        if leak and leak.probably_below(2 * _MOST_ASYMMETRY):
            return Finding("window", True, f"{seen}: {harmless}{tested}")
        lack = TOO_FEW if state else "it takes a pi pulse to tell"
        return Finding("window", True, f"{seen}: {harmless}, or leaked light; {lack} which")
    doubt = "" if fall.probably_below(spin) else f"; {TOO_FEW} if it is more"
    return Finding("window", True, f"{seen}; {explained}{doubt}{tested}")


def _spin_dimming(contrast: float, two_pulse_contrast: float) -> float:
    """The most by which relaxation can dim the readout: 2/3 of a perfect pi pulse's contrast.

    If a pulse flips the spin by the chance p, two pulses give 2 (1 - p) times the contrast of one.
    """
    if contrast < _SINGLE_NV_CONTRAST:
        return _MOST_SPIN_DIMMING
    chance = min(max(1 - two_pulse_contrast / (2 * contrast), 0.5), 1.0)
    return 2 / 3 * contrast / chance + _DIMMING_MARGIN


def _asymmetry(rig: Rig, brightness: float, state: int, contrast: float) -> Fraction | None:
    """S_j0 - S_0j over the contrast, which is 0 unless light leaks; None if it takes too long."""
    shots = [Shot(state, 0, _LEAK_DELAY), Shot(0, state, _LEAK_DELAY), Shot(0, 0, 0.0)]
    if _readouts(brightness, contrast, 0.035) * cycle_time(rig, shots) > _SECONDS:
        return None
    counts, _ = play_for(rig, shots, _readouts(brightness, contrast, 0.005), _SECONDS)
    return ratio(counts, [1, -1, 0], [0, 0, contrast])
