"""A layer of NV centres before a camera: three spin levels in each pixel, by matrix exponentials.

It knows only the edges on the pulser's lines, and shares nothing with the simulated twins.
"""

import numpy as np
from scipy.linalg import expm

from .edges import edges, levels_at

LEVELS = {"plus": 1, "minus": 2}  # 0 is the bright level, and 3 collects the photoelectrons


class Ensemble:
    """The pulser is wired as the rig file `config` says, and its lags and pi times are right."""

    def __init__(self, config, shape):
        rows, columns = np.indices(shape) / (np.array(shape)[:, None, None] - 1)
        self.t1 = 0.5e-3 * 4**columns
        self.light = 1 - 0.6 * (rows - 0.5) ** 2 - 0.4 * (columns - 0.4) ** 2
        self.brightness = 4e5  # photoelectrons a second, where the light is 1
        self.pumping = 1 / 4e-6
        self.contrast = 0.5
        self._config = config

    def exposures(self, steps, tones, starts, ends):
        """The mean photoelectrons from each of `starts` to its `ends`, in ns within the cycle."""
        wiring, timing = self._config.pulser, self._config.timing
        period = sum(steps.durations)
        lags = {"laser": round(timing.laser_lag * 1e9)}
        for line, table in self._config.transitions.items():
            if table.source in tones:
                lags[line] = round(timing.microwave_lag * 1e9)
        times = [[0, period], starts % period, ends % period]
        for line, lag in lags.items():
            times += [(each + lag) % period for each in edges(steps, wiring.channels[line])]
        times = np.unique(np.concatenate(times))
        on = {
            line: (levels_at(steps, times[:-1] - lag) ^ wiring.idle_levels) >> wiring.channels[line]
            & 1
            for line, lag in lags.items()
        }
        stretches = list(zip(np.diff(times).tolist(), *map(list, on.values()), strict=True))
        maps = {
            each: self._map(each[0], dict(zip(on, each[1:], strict=True)))
            for each in set(stretches)
        }

        state = np.multiply.outer([1 / 3, 1 / 3, 1 / 3, 0], np.ones(self.t1.shape))
        for stretch in stretches[-200:]:  # the end of the cycle before
            state = np.einsum("ijyx,jyx->iyx", maps[stretch], state)
        state[3] = 0
        wanted, collected = {*starts % period, *ends % period}, {0: 0.0}
        for end, stretch in zip(times[1:].tolist(), stretches, strict=True):
            state = np.einsum("ijyx,jyx->iyx", maps[stretch], state)
            if end in wanted:
                collected[end] = state[3]

        def until(time):
            return time // period * state[3] + collected[time % period]

        return [until(end) - until(start) for start, end in zip(starts, ends, strict=True)]

    def _map(self, nanoseconds, on):
        rates = np.zeros((*self.t1.shape, 4, 4))
        rates[..., :3, :3] = (1 / 3 - np.eye(3)) / self.t1[..., None, None]
        if on["laser"]:
            pumped = np.array([[0, 1, 1], [0, -1, 0], [0, 0, -1]]) * self.pumping
            glow = np.array([1, 1 - self.contrast, 1 - self.contrast]) * self.brightness
            rates[..., :3, :3] += self.light[..., None, None] * pumped
            rates[..., 3, :3] = self.light[..., None] * glow
        evolution = expm(rates * nanoseconds / 1e9)
        for line, level in LEVELS.items():
            if on.get(line):
                turned = nanoseconds / 1e9 / self._config.transitions[line].pi_time
                chance = 0.9 * np.sin(np.pi / 2 * turned) ** 2
                flip = np.eye(4)
                flip[np.ix_([0, level], [0, level])] += chance * np.array([[-1, 1], [1, -1]])
                evolution = flip @ evolution
        return evolution.transpose(2, 3, 0, 1).copy()
