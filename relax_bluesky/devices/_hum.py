"""Mains hum that keeps step with a cycle, and a steady drift.

Both are alike in every cycle, so the scatter between cycles cannot show them.
"""

import numpy as np
from numpy.typing import NDArray

from ..physics import Array
from ._sequence import Sequence

_MAINS = (50.0, 60.0, 100.0, 120.0, 150.0, 180.0)  # Hz
_LEAST_GATES = 48
#: A line must have this many times the mean power of the rest. Chance seldom gives that.
_SURE = 12.0


def surviving_hum(sequence: Sequence, means: Array) -> Array:
    """What hum and drift add to each gate of the cycle, found in the gates' `means`."""
    hum = np.zeros(len(means))
    delays = np.array([shot.delay for shot in sequence.batch.shots])[sequence.order]
    slots = np.arange(len(means)) % _pattern_length(delays)
    freedom = len(means) - slots.max() - len(sequence.batch.shots)
    if freedom < _LEAST_GATES:
        return hum

    def unexplained(values: Array) -> Array:
        """The NV's charge follows the pattern of delays, and its spin the shot. Neither is hum."""
        for labels in (slots, sequence.order):
            values = values - (np.bincount(labels, values) / np.bincount(labels))[labels]
        return values

    rest, seconds = unexplained(means), sequence.pulses["gate"][:, 0] / 1e9
    ramp = (seconds - seconds.mean()) / seconds.std()
    angles = 2 * np.pi * np.outer(_MAINS, seconds)
    for waves in (ramp[None], *np.stack([np.cos(angles), np.sin(angles)], axis=1)):
        visible = np.array([unexplained(wave) for wave in waves])
        overlap = visible @ visible.T
        if np.linalg.eigvalsh(overlap)[0] < len(means) / 20:  # too little of it shows to fit
            continue
        sizes = np.linalg.solve(overlap, visible @ rest)
        line = sizes @ visible
        if line @ line / len(waves) > _SURE * np.sum((rest - line) ** 2) / freedom:
            hum, rest = hum + sizes @ waves, rest - line
    return hum


def _pattern_length(delays: NDArray[np.float64]) -> int:
    """After how many gates the cycle's `delays` repeat."""
    lengths = (length for length in range(1, len(delays) + 1) if len(delays) % length == 0)
    return next(length for length in lengths if (delays == np.roll(delays, length)).all())
