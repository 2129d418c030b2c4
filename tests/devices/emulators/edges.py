"""The edges in a cycle that an emulated pulser has played, for detectors that resolve time."""

import numpy as np


def edges(steps, channel):
    """When the `channel` rises and when it falls, in ns from the cycle's start."""
    begins = np.cumsum(steps.durations) - steps.durations
    high = np.array(steps.levels) >> channel & 1
    before = np.roll(high, 1)
    return begins[high > before], begins[high < before]


def levels_at(steps, times):
    """The levels of all channels at these `times`. The cycle repeats."""
    ends = np.cumsum(steps.durations)
    return np.array(steps.levels)[ends.searchsorted(times % ends[-1], "right")]
