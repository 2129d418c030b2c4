"""The simulated bench: the wiring between the instruments and the NV, and all that drifts."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...physics import Rates
from .._clock import VirtualClock
from .._config import RigConfig
from .._sequence import Steps, idle_level
from ._nv import Array, Stretches, photons_per_gate
from ._settings import Drift, Simulator

_RATES = ("gamma_plus", "gamma_minus", "gamma_dq")
_FRACTIONS = ("contrast", "alpha", "eta_plus", "eta_minus")
_WANDERING = (*_RATES, *_FRACTIONS, "f0", "rabi_frequency", "background", "field", "x", "y", "z")
_SPOT = {"x": 150e-9, "y": 150e-9, "z": 450e-9}  # standard deviations of the confocal volume
_MOMENTS = 8  # at which a batch samples whatever changes


class Bench:
    """`rig.simulator`. It sees only levels on wires and tones, as a real sample would.

    Drift is a function of the seed and the clock, and so is the noise: a simulation that skips
    to a later time finds the same sample, and never the same random numbers.
    """

    def __init__(self, wiring: RigConfig, settings: Simulator) -> None:
        self.settings = settings
        self.clock = VirtualClock(settings.real_time)
        self.positions = {"magnet": settings.field, "x": 0.0, "y": 0.0, "z": 0.0}
        self.tones: dict[str, tuple[float, float]] = {}
        """(Hz, dBm) of each source that is on."""
        self.levels: int | None = None
        """What the pulser holds, or None while it plays or before it is connected."""
        self.detectors: list[Callable[[Array, int], None]] = []
        """Each is told the mean photons in each gate of a cycle, and the repetitions."""
        self._channels = wiring.pulser.channels
        self._idle = idle_level(wiring.pulser.channels, wiring.pulser.active_low)
        self._switches = {
            (self._channels[line], table.source) for line, table in wiring.transitions.items()
        }
        self._lags = {
            name: round(1e9 * (getattr(wiring.timing, name) if lag is None else lag))
            for name in ("laser_lag", "microwave_lag")
            for lag in [getattr(settings, name)]
        }
        random = np.random.default_rng([settings.seed, 0])
        self._pace = random.normal(size=(len(_WANDERING), 16, 1))
        self._phase = random.uniform(0, 2 * np.pi, size=self._pace.shape)
        self._steady = settings.drift == Drift() and not any(
            callable(getattr(settings, name)) for name in _RATES
        )

    @property
    def outputs_off(self) -> bool:
        """Whether the laser is dark, every switch open and every source off."""
        return self.levels == self._idle and not self.tones

    def rates(self) -> Rates:
        """The true rates, now."""
        now = self._conditions(np.array([self.clock.now()]))
        return Rates(*(float(now[name][0, 0]) for name in _RATES))

    def focus(self) -> dict[str, float]:
        """Where the stage's x, y and z should be, now."""
        centre = self._centre(self._wander(np.array([self.clock.now()])))
        return {axis: float(values[0]) for axis, values in centre.items()}

    def noise(self) -> np.random.Generator:
        """Random numbers that belong to this moment."""
        return np.random.default_rng([self.settings.seed, 1, round(self.clock.now() * 1e9)])

    def play(self, steps: Steps, repetitions: int) -> float:
        """Play a cycle to the detectors. Returns the wall seconds that this should take."""
        duration = sum(steps.durations) * repetitions / 1e9
        moments = 1 if self._steady else _MOMENTS
        times = self.clock.now() + duration * (np.arange(moments) + 0.5) / moments
        switches = sorted(switch for switch in self._switches if switch[1] in self.tones)
        photons = photons_per_gate(
            self._at_the_sample(steps, [channel for channel, _ in switches]),
            [self.tones[source] for _, source in switches],
            self._conditions(times),
            self._background,
        )
        wall = self.clock.advance(duration)
        for detector in self.detectors:
            detector(photons, repetitions)
        return wall

    def _at_the_sample(self, steps: Steps, switches: list[int]) -> Stretches:
        """Undo the polarity, and let light and microwaves arrive late."""
        active = np.array(steps.levels, dtype=np.int64) ^ self._idle
        ends = np.cumsum(steps.durations)
        begins, period = ends - steps.durations, ends[-1]
        lines = [(self._channels["laser"], self._lags["laser_lag"]), (self._channels["gate"], 0)]
        lines += [(channel, self._lags["microwave_lag"]) for channel in switches]
        toggled = active ^ np.roll(active, 1)
        edges = [(begins[toggled >> channel & 1 == 1] + lag) % period for channel, lag in lines]
        times = np.unique(np.concatenate([[0], *edges]))
        light, gate, *closed = (
            active[np.searchsorted(ends, (times - lag) % period, "right")] >> channel & 1
            for channel, lag in lines
        )
        tones = sum((on << index for index, on in enumerate(closed)), np.zeros_like(times))
        return Stretches(np.diff(times, append=period) / 1e9, light == 1, gate == 1, tones)

    def _wander(self, times: Array) -> dict[str, Array]:
        """For each parameter, a smooth random function of time with unit variance."""
        drift = self.settings.drift
        scale = np.array([drift.focus_time if name in _SPOT else drift.time for name in _WANDERING])
        waves = np.cos(self._pace * times / scale[:, None, None] + self._phase)
        waves[-len(_SPOT) :] -= np.cos(self._phase[-len(_SPOT) :])  # it starts in focus
        return dict(zip(_WANDERING, waves.sum(axis=1) * np.sqrt(2 / waves.shape[1]), strict=True))

    def _centre(self, wander: dict[str, Array]) -> dict[str, Array]:
        return {axis: self.settings.drift.focus * wander[axis] for axis in _SPOT}

    def _conditions(self, times: Array) -> dict[str, Array]:
        settings, wander = self.settings, self._wander(times)
        field = self.positions["magnet"] + settings.drift.field * wander["field"]
        values: dict[str, NDArray[np.float64] | float] = {
            **{name: getattr(settings, name) for name in (*_FRACTIONS, "f0", "rabi_frequency")},
            **{
                name: np.array([settings.rate(name, *at) for at in zip(field, times, strict=True)])
                for name in _RATES
            },
            "background": 1.0,
        }
        now = {
            name: value * np.exp(getattr(settings.drift, name) * wander[name])
            for name, value in values.items()
        }
        for name in _FRACTIONS:
            now[name] = np.minimum(now[name], 1.0)
        for axis, centre in self._centre(wander).items():
            now["f0"] *= np.exp(-0.5 * ((self.positions[axis] - centre) / _SPOT[axis]) ** 2)
        return {name: column[:, None] for name, column in {**now, "field": field}.items()}

    def _background(self, dark: Array) -> Array:
        """Background photons in a readout, after `dark` seconds without light."""
        level, rise = self.settings.background, self.settings.background_time
        if callable(level):
            return np.array([level(seconds) for seconds in dark], dtype=float)
        return -level * np.expm1(-dark / rise) if rise else np.full(len(dark), level)
