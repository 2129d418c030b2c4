"""The simulated bench: the wiring between the instruments and the NV, and all that drifts."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...physics import GYROMAGNETIC_RATIO, Rates
from .._sequence import Steps
from ..playback._clock import VirtualClock
from ..rigfile._config import RigConfig
from ._ensemble import kinds_of
from ._levels import Levels
from ._nv import FIRST_TONE, GATE, LIGHT, Centre, Stretches, Tone
from ._propagation import Array, Indices
from ._settings import Drift, Simulator
from ._specimen import Specimen

_RATES = ("gamma_plus", "gamma_minus", "gamma_dq")
_FRACTIONS = ("contrast", "alpha", "eta_plus", "eta_minus")
_WANDERING = (*_RATES, *_FRACTIONS, "f0", "rabi_frequency", "background", "field", "x", "y", "z")
_SPOT = {"x": 150e-9, "y": 150e-9, "z": 450e-9}  # standard deviations of the confocal volume
_MOMENTS = 8  # at which a batch samples whatever changes; a power of 2


class Played(NamedTuple):
    """So many `repetitions` of a `cycle`, with `tones`, and the `conditions` at its mid `time`."""

    cycle: Stretches
    repetitions: int
    tones: list[Tone]
    conditions: dict[str, float]
    time: float


class Bench:
    """`rig.simulator`. It sees only levels on wires and tones, as a real sample would.

    Drift is a function of the seed and the clock, and so is the noise: a simulation that skips
    to a later time finds the same sample, and never the same random numbers.
    """

    def __init__(self, wiring: RigConfig, settings: Simulator) -> None:
        self.settings, self.defect = settings, wiring.defect.constants
        self._counts_photons = wiring.counter.driver != "simulated-photodiode"
        self.clock = VirtualClock(settings.real_time)
        self.positions = {"magnet": settings.field, "x": 0.0, "y": 0.0, "z": 0.0}
        self.tones: dict[str, Tone] = {}
        """(Hz, dBm) of each source that is on."""
        self.levels: int | None = None
        """What the pulser holds, or None while it plays or before it is connected."""
        self.detectors: list[Callable[[Array, int], None]] = []
        """Each is told the mean photons in each gate of a cycle, and the repetitions."""
        self.cameras: list[Callable[[Played], None]] = []
        """Each is told what was played, and follows the spins of its own pixels."""
        self.cycle = Stretches(np.zeros(0, np.int64), np.zeros(0, np.int64))
        """The last cycle that was played, as the sample felt it."""
        self.specimen: Specimen | None = None
        """What the camera looks at, if there is one."""
        self._channels = wiring.pulser.channels
        self._idle = wiring.pulser.idle_levels
        self._switches: dict[str, int] = {}  # for each source, the bits of its channels
        for line, table in wiring.transitions.items():
            others = self._switches.get(table.source, 0)
            self._switches[table.source] = others | 1 << self._channels[line]
        self._lags = {
            name: round(1e9 * (getattr(wiring.timing, name) if lag is None else lag))
            for name in ("laser_lag", "microwave_lag")
            for lag in [getattr(settings, name)]
        }
        random = np.random.default_rng([settings.seed, 0])
        self._pace = random.normal(size=(len(_WANDERING), 16, 1))
        self._phase = random.uniform(0, 2 * np.pi, size=self._pace.shape)

    @property
    def settings(self) -> Simulator:
        """The [simulator] table."""
        return self._settings

    @settings.setter
    def settings(self, settings: Simulator) -> None:
        self._settings = settings
        self._steady = settings.drift == Drift() and not any(
            callable(getattr(settings, name)) for name in _RATES
        )
        self._levels, self._ideal = Levels(settings), settings.ideal
        self.kinds = kinds_of(settings)
        self._last_positions: dict[str, float] = {}
        self._last_nv: Centre | None = None

    @property
    def outputs_off(self) -> bool:
        """Whether the laser is dark, every switch open and every source off."""
        return self.levels == self._idle and not self.tones

    @property
    def t1_map(self) -> Array | None:
        """The true T1 in seconds at each pixel of the camera, now, if there is a camera."""
        if self.specimen is None:
            return None
        return self.specimen.t1 / self.speed_up(vars(self.rates()))

    def speed_up(self, now: Mapping[str, float]) -> float:
        """The rates of `now`, over those at the start. A camera's pattern of T1 follows that."""
        rate, field = self.settings.rate, self.settings.field
        first = rate("gamma_plus", field, 0.0) + rate("gamma_minus", field, 0.0)
        return (now["gamma_plus"] + now["gamma_minus"]) / first

    def rates(self) -> Rates:
        """The true rates, now."""
        now = self._conditions(np.array([self.clock.now()]))
        return Rates(*(float(now[name][0]) for name in _RATES))

    def focus(self) -> dict[str, float]:
        """Where the stage's x, y and z should be, now."""
        centre = self._centre(self._wander(np.array([self.clock.now()])))
        return {axis: float(values[0]) for axis, values in centre.items()}

    def noise(self) -> np.random.Generator:
        """Random numbers that belong to this moment."""
        return np.random.default_rng([self.settings.seed, 1, round(self.clock.now() * 1e9)])

    def play(self, steps: Steps, repetitions: int) -> float:
        """Play a cycle to the detectors. Returns the wall seconds that this should take."""
        self.cycle, tones = self._felt(steps, self.tones)
        nanoseconds = int(self.cycle.nanoseconds.sum()) * repetitions
        middle = self.clock.now() + nanoseconds / 2e9
        for camera in self.cameras:
            conditions = {name: at[0] for name, at in self._conditions(np.array([middle])).items()}
            camera(Played(self.cycle, repetitions, tones, conditions, middle))
        if self.detectors:
            photons = self._photons(self.cycle, tones, repetitions)
        wall = self.clock.advance(nanoseconds / 1e9)
        for detector in self.detectors:
            detector(photons, repetitions)
        return wall

    def mean_photons(self, steps: Steps, tones: Mapping[str, Tone], repetitions: int = 1) -> Array:
        """The mean photons in each gate of one cycle, without noise. The clock stays where it is.

        `steps` is the cycle, and `tones` is (Hz, dBm) for each source that is on. Whatever drifts
        is averaged over the time that `repetitions` cycles would take from now.
        """
        return self._photons(*self._felt(steps, tones), repetitions)

    def _felt(self, steps: Steps, tones: Mapping[str, Tone]) -> tuple[Stretches, list[Tone]]:
        """The cycle at the sample, and the tones that its bits stand for."""
        durations = np.fromiter(steps.durations, np.int64, len(steps.durations))
        levels = np.fromiter(steps.levels, np.int64, len(steps.levels))
        sources = [source for source in self._switches if source in tones]
        return self._at_the_sample(durations, levels, sources), [tones[key] for key in sources]

    def _photons(self, cycle: Stretches, tones: list[Tone], repetitions: int) -> Array:
        """The mean photons in each gate. They come from the last NV, if nothing has changed."""
        nanoseconds = int(cycle.nanoseconds.sum()) * repetitions
        if not self._steady or self.positions != self._last_positions:
            moments = 1 if self._steady else _MOMENTS
            times = self.clock.now() + nanoseconds / 1e9 * (np.arange(moments) + 0.5) / moments
            self._last_conditions = self._conditions(times)
            if not self._ideal:  # the ideal NV's moments cost next to nothing
                self._last_conditions = _merged(self._last_conditions, self.settings.t2_star)
            self._last_positions, self._last_nv = dict(self.positions), None
        if self._last_nv is None or self._last_nv.tones != tones:
            self._last_nv = Centre(
                self.settings, self.defect, self._levels, self.kinds, tones, self._last_conditions
            )
        return self._last_nv.photons_per_gate(cycle, self._counts_photons)

    def _at_the_sample(self, durations: Indices, levels: Indices, sources: list[str]) -> Stretches:
        """Undo the polarity, and let light and microwaves arrive late."""
        active = levels ^ self._idle
        begins, period = np.cumsum(durations) - durations, durations.sum()
        lines = [
            (LIGHT, 1 << self._channels["laser"], self._lags["laser_lag"]),
            (GATE, 1 << self._channels["gate"], 0),
        ]
        for index, source in enumerate(sources):
            lines.append((FIRST_TONE << index, self._switches[source], self._lags["microwave_lag"]))

        edges, toggles, at_the_end = [np.array([0])], [np.array([0])], 0
        for bit, channels, lag in lines:
            high = active & channels > 0
            arrivals = begins[high != np.concatenate([high[-1:], high[:-1]])] + lag % period
            edges.append(np.where(arrivals < period, arrivals, arrivals - period))
            toggles.append(np.full(len(arrivals), bit))
            at_the_end += bit * high[begins.searchsorted((-1 - lag) % period, "right") - 1]
        times = np.concatenate(edges)
        order = times.argsort(kind="stable")
        on = at_the_end ^ np.bitwise_xor.accumulate(np.concatenate(toggles)[order])
        lengths = np.diff(times[order], append=period)
        lengths, on = lengths[lengths > 0], on[lengths > 0]
        if len(on) > 1 and on[0] == on[-1]:  # the cycle is cut in the middle of a stretch
            lengths[0] += lengths[-1]
            return Stretches(lengths[:-1], on[:-1])
        return Stretches(lengths, on)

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
        # The optical rates have no contrast or alpha to set, but they drift in their place.
        now["shelving"] = np.exp(settings.drift.contrast * wander["contrast"])
        now["deshelving"] = np.exp(settings.drift.alpha * wander["alpha"])
        return {**now, "field": field}


def _merged(conditions: dict[str, Array], t2_star: float) -> dict[str, Array]:
    """Fewer moments, each the mean of neighbours that differ too little to matter."""
    values = np.array(list(conditions.values()))
    tolerance = dict(zip(conditions, 0.1 * values.mean(axis=1), strict=True))
    tolerance["eta_plus"] = tolerance["eta_minus"] = 0.02
    tolerance["rabi_frequency"] /= 5
    tolerance["field"] = 0.02 / (GYROMAGNETIC_RATIO * max(t2_star, 100e-9))  # of a fringe
    limits = np.array(list(tolerance.values()))[:, None]
    groups = values[:, None, :]
    while (np.ptp(groups, axis=2) > limits).any():
        groups = groups.reshape(len(values), 2 * groups.shape[1], -1)
    return dict(zip(conditions, groups.mean(axis=2), strict=True))
