"""The brightness and the contrast that one batch shows by itself, with no model of the decay."""

import math

import numpy as np

from ._readings import errors_of
from ._shots import Batch
from ._terms import Array

#: A value and its standard deviation.
Level = tuple[float, float]


def brightness_of(batch: Batch, counts: Array) -> Level | None:
    """The signal per readout in the bright shots of the shortest delay, if `batch` has any."""
    return _mean(batch, counts, min(shot.delay for shot in batch.shots), {0}, {1}, {-1})


def contrasts_of(batch: Batch, counts: Array) -> dict[int, Level]:
    """The fraction by which a pi pulse dims the signal, for each transition that `batch` shows.

    If it has no pi pulses, 0 stands for the dimming at its longest delay. Readings have an
    unknown offset, so for them it is no fraction, but bright less dark in one readout.

    >>> from relax_bluesky import Shot
    >>> batch = Batch([Shot(0, 0, 0.0), Shot(1, 0, 0.0)], 1000)
    >>> round(contrasts_of(batch, np.array([1000.0, 800.0]))[1][0], 2)
    0.2
    """
    delays = [shot.delay for shot in batch.shots]
    first, last = min(delays), max(delays)
    dark_delays = {1: first, -1: first}
    if first < last and not any(shot.prepare or shot.read for shot in batch.shots):
        dark_delays = {0: last}
    contrasts = {}
    for state, delay in dark_delays.items():
        bright = _mean(batch, counts, first, {0}, {state})
        dark = _mean(batch, counts, delay, {0, state})
        if not (bright and dark):
            continue
        sigma = math.hypot(bright[1], dark[1])
        if errors_of(counts) is not None:
            contrasts[state] = bright[0] - dark[0], sigma
        elif bright[0] > 5 * bright[1]:
            contrasts[state] = 1 - dark[0] / bright[0], sigma / bright[0]
    return contrasts


def _mean(batch: Batch, counts: Array, delay: float, *states: set[int]) -> Level | None:
    """The signal per readout in the shots of this delay whose pulses involve these states."""
    mask = np.array([s.delay == delay and {s.prepare, s.read} in states for s in batch.shots])
    if not mask.any():
        return None
    total, readouts = float(np.asarray(counts)[mask].sum()), float(batch.readouts[mask].sum())
    errors = errors_of(counts)
    variance = total + 1 if errors is None else float((errors[mask] ** 2).sum())
    return total / readouts, math.sqrt(variance) / readouts
