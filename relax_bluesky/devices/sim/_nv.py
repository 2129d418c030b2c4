"""An NV centre under light and microwaves: from one cycle's stretches of time to photons.

Nothing here knows of shots. Each hyperfine line of each kind of NV, at each moment at which a
batch is sampled, is one case of the same linear evolution. The photons are the mean over the cases.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...physics import Defect
from ._ensemble import Kinds
from ._levels import MINUS, PLUS, REFERENCE_GATE, Conditions, Drive, Levels
from ._propagation import Array, Evolution, Indices, steady_photons
from ._settings import Simulator

REFERENCE_POWER = -10.0  # dBm at which `rabi_frequency` holds
_SINGLET_LIFETIME = 200  # ns, of the ideal NV
_REFERENCE_WAIT = 1000  # ns: its eta holds for a pulse at least this long after the light
_USUAL_T2_STAR = 1e-6  # gives leaked microwaves a line width, if there is no t2_star
_ETA = {PLUS: "eta_plus", MINUS: "eta_minus"}

LIGHT, GATE, FIRST_TONE = 1, 2, 4
Tone = tuple[float, float]
"""(Hz, dBm)"""


class Stretches(NamedTuple):
    """A cycle as the sample feels it. `on` has the bits LIGHT, GATE, and FIRST_TONE << k."""

    nanoseconds: Indices
    on: Indices


class Centre:
    """NVs of some `kinds`, under `tones` and the `conditions` of one or more moments."""

    def __init__(
        self,
        settings: Simulator,
        defect: Defect,
        levels: Levels,
        kinds: Kinds,
        tones: Sequence[Tone],
        conditions: Conditions,
    ) -> None:
        self._settings, self._levels, self.tones = settings, levels, tones
        self._background = conditions["background"][:, None]
        shifts = defect.hyperfine_lines(settings.isotope)
        self._shares, cases = kinds.share, (len(self._background), len(kinds.share), len(shifts))
        moment, kind, hyperfine_line = np.indices(cases).reshape(3, -1)
        self._at = at = {name: values[moment] for name, values in conditions.items()}
        at["speed"], at["driven"] = kinds.speed[kind], kinds.driven[kind]
        hyperfine = np.array(shifts)[hyperfine_line]
        plus, minus = defect.resonances(at["field"])
        lines = {PLUS: plus + hyperfine, MINUS: minus - hyperfine}

        # Every tone acts on both lines. The keys are (the tone's bit, the line's level).
        self._drives: dict[tuple[int, int], Drive] = {}
        for index, (frequency, power) in enumerate(tones):
            rabi = at["rabi_frequency"] * 10 ** ((power - REFERENCE_POWER) / 20)
            for level, line in lines.items():
                detuning = frequency - line - settings.detuning
                self._drives[FIRST_TONE << index, level] = Drive(level, rabi, detuning)
        self._coherent = self._nearest_pairs() if settings.t2_star else {}
        self._evolutions: dict[int, Evolution] = {}

    def photons_per_gate(self, cycle: Stretches, counted: bool) -> Array:
        """Mean photons in each gate of a cycle that repeats, less the dead time if `counted`."""
        gate = cycle.on & GATE > 0
        closes = np.flatnonzero(gate & ~np.concatenate([gate[1:], gate[:1]]))
        if not closes.size or not (cycle.on & LIGHT).any():
            return np.zeros(len(closes))
        dark = _dark_before(cycle)
        maps, kinds = self._distinct_maps(cycle, dark)
        photons = steady_photons(maps, kinds, closes, self._levels.populations)
        photons = photons.reshape(len(self._background), len(self._shares), -1, len(closes))
        photons = self._shares @ photons.mean(axis=2)

        def per_gate(stretches: Indices, values: Array) -> Array:
            gates = closes.searchsorted(stretches) % len(closes)
            return np.bincount(gates, values, len(closes)).astype(float)

        if self._settings.background:
            seen = np.flatnonzero(cycle.on & (GATE | LIGHT) == GATE | LIGHT)
            level = self._settings.background_after(dark[seen] / 1e9)
            stray = per_gate(seen, level * cycle.nanoseconds[seen] / 1e9 / REFERENCE_GATE)
            photons += self._background * stray
        if counted and (dead_time := self._settings.detector_dead_time):
            width = per_gate(np.flatnonzero(gate), cycle.nanoseconds[gate] / 1e9)
            photons /= 1 + photons / width * dead_time
        return np.maximum(photons.mean(axis=0), 0)

    def _nearest_pairs(self) -> dict[int, int]:
        """For each tone that drives a line coherently, that line's level.

        A line can turn with one tone only. Any other pair acts by Rabi's formula.
        """
        pairs: dict[int, int] = {}
        distance = {pair: abs(drive.detuning.mean()) for pair, drive in self._drives.items()}
        for tone, level in sorted(distance, key=distance.__getitem__):
            if tone not in pairs and level not in pairs.values():
                pairs[tone] = level
        return pairs

    def _distinct_maps(self, cycle: Stretches, dark: Indices) -> tuple[Array, Indices]:
        """The map of each distinct stretch, and which of them each stretch of the cycle has."""
        # Pulses on the ideal NV also differ by their wait since the light.
        waits = np.where(cycle.on >= FIRST_TONE, np.minimum(dark, _REFERENCE_WAIT), 0)
        lengths, length = np.unique(cycle.nanoseconds, return_inverse=True)
        shape = (int(cycle.on.max()) + 1, _REFERENCE_WAIT + 1, len(lengths))
        codes = np.ravel_multi_index((cycle.on, waits, length), shape)
        distinct, kinds = np.unique(codes, return_inverse=True)
        on, waits, length = np.unravel_index(distinct, shape)
        seconds = lengths[length] / 1e9
        maps = [
            self._maps(bits, seconds[on == bits], waits[on == bits])
            for bits in sorted(set(on.tolist()))
        ]
        return np.concatenate(maps, axis=1), kinds

    def _maps(self, on: int, seconds: Array, waits: Indices) -> Array:
        """The maps of stretches that have the same things `on`."""
        counting, ideal_optics = bool(on & GATE), not self._settings.excitation
        undriven = self._evolution(on & LIGHT)
        if on < FIRST_TONE or (on & LIGHT and ideal_optics):
            return undriven.maps(seconds, counting)

        # A pulse fails by the chance eta. Rabi's formula flips the spin in the pulse's middle.
        ready = _deshelved(waits) if ideal_optics else np.ones(len(waits))
        flips, driven, works = self._levels.identity, on & LIGHT, np.ones(1)
        for (tone, level), drive in self._drives.items():
            if not on & tone:
                continue
            chance = (self._at["driven"] * (1 - self._at[_ETA[level]]))[:, None] * ready
            if self._coherent.get(tone) == level:
                driven, works = driven | tone, works * chance[..., None, None]
            else:
                flips = self._levels.flip(level, chance * rabi_formula(drive, seconds), flips)

        half = undriven.maps(seconds / 2, counting)
        maps = half @ flips @ half
        if driven >= FIRST_TONE:
            half = self._evolution(driven).maps(seconds / 2, counting)
            maps = works * (half @ flips @ half) + (1 - works) * maps
        return maps

    def _evolution(self, on: int) -> Evolution:
        """The evolution with the light and the coherent tones that are `on`. The others leak."""
        if on not in self._evolutions:
            leak = self._settings.microwave_leak
            t2_star = self._settings.t2_star or _USUAL_T2_STAR
            drives, mixing = [], dict[int, Array]()
            for (tone, level), drive in self._drives.items():
                if self._coherent.get(tone) == level:
                    amplitude = 1.0 if on & tone else np.sqrt(leak)
                    drives.append(drive._replace(rabi=amplitude * drive.rabi))
                elif leak:
                    mixing[level] = mixing.get(level, 0) + leak * _mixing_rate(drive, t2_star)
            lit = bool(on & LIGHT)
            self._evolutions[on] = self._levels.evolution(self._at, lit, drives, mixing)
        return self._evolutions[on]


def _dark_before(cycle: Stretches) -> Indices:
    """For how many ns it has been dark when each stretch begins."""
    ends = np.cumsum(cycle.nanoseconds)
    lit_until = ends * (cycle.on & LIGHT)
    before_the_cycle = lit_until.max() - ends[-1]
    lit_until = np.where(lit_until > 0, lit_until, before_the_cycle)
    last_light = np.maximum.accumulate(np.concatenate([[before_the_cycle], lit_until[:-1]]))
    return ends - cycle.nanoseconds - last_light


def _deshelved(waits: Indices) -> Array:
    """How much of the ideal NV a pulse can reach, `waits` ns after the light."""
    at_reference = 1 - np.exp(-_REFERENCE_WAIT / _SINGLET_LIFETIME) / 2
    return (1 - np.exp(-waits / _SINGLET_LIFETIME) / 2) / at_reference


def rabi_formula(drive: Drive, seconds: Array) -> Array:
    """The chance that a pulse flips the spin."""
    nutation = np.hypot(drive.rabi, drive.detuning)[:, None]
    return (drive.rabi[:, None] / nutation * np.sin(np.pi * nutation * seconds)) ** 2


def _mixing_rate(drive: Drive, t2_star: float) -> Array:
    """The rate of the flips that a weak, steady drive causes on a Lorentzian line."""
    rabi, detuning = 2 * np.pi * drive.rabi, 2 * np.pi * drive.detuning
    return rabi**2 * t2_star / 2 / (1 + (detuning * t2_star) ** 2)
