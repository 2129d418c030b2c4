"""The spins in front of the simulated camera, followed through a cycle that repeats.

Nothing here knows of shots or of frames' labels. A state is the populations of -1, 0 and +1, that
of NV0 if the charge changes in the dark, and then the seconds of light that were lost to dimming
while the gate was open. A *map* takes it through some time. The last two axes of both run over the
kinds of NV and over the places.
"""

from collections.abc import Mapping
from functools import cache, lru_cache, reduce
from itertools import groupby, pairwise

import numpy as np

from ._bench import Bench
from ._levels import MINUS, PLUS, ZERO, Drive
from ._nv import FIRST_TONE, GATE, LIGHT, REFERENCE_POWER, Stretches, Tone, rabi_formula
from ._propagation import Array, Evolution, fixed_point
from ._specimen import Places

Piece = tuple[tuple[int, int], ...]
"""Stretches that follow each other, as (what is on, ns)."""

_NV0 = 3
_RELAXATION = np.array([[-1, 1, 0], [1, -2, 1], [0, 1, -1]]) / 3  # in units of 1 / T1
_USUAL_CHARGE_TIME = 10  # pumping times
_FEW = 4  # a piece that repeats more often is worth a map of its own


class Spins:
    """The NVs at some `places` on the `bench`, where a light of 1 pumps in `pumping_time`."""

    def __init__(self, places: Places, bench: Bench, pumping_time: float) -> None:
        self._t1, self._light, self._rabi = places
        self._bench, self._pumping_time = bench, pumping_time
        self._settings = settings = bench.settings
        self._pumped = np.array([1 - settings.alpha, 2 * settings.alpha, 1 - settings.alpha]) / 2
        self._converts = bool(settings.dark_recharge or settings.dark_ionisation)
        self._identity = np.eye(4 + self._converts)[:, :, None, None]
        self._prepared_for = (0.0, 0.0)

    def lost_seconds(self, cycle: Stretches, tones: list[Tone], at: Mapping[str, float]) -> Array:
        """For each gate and place, the seconds of light that spin and charge take away.

        The sources emit `tones`, and `at` holds the bench's conditions.
        """
        if (now := (self._bench.speed_up(at), at["contrast"])) != self._prepared_for:
            self._evolutions, self._prepared_for = self._solved(*now), now

        @cache
        def stretch_map(on: int, nanoseconds: int) -> Array:
            seconds = np.array([nanoseconds / 1e9])
            maps = self._evolutions[on & LIGHT].maps(seconds, bool(on & GATE))
            maps = maps.reshape(-1, len(self._t1), *maps.shape[2:])
            undriven = np.ascontiguousarray(maps.transpose(2, 3, 0, 1))
            driving = [tone for index, tone in enumerate(tones) if on & FIRST_TONE << index]
            if not driving:
                return undriven
            return _product(undriven, self._flip(driving, seconds, at))

        @lru_cache(2)  # the pieces of one frame follow each other
        def powers(piece: Piece) -> list[Array]:
            """The maps of 1, 2, 4, ... such pieces, as far as they have been needed."""
            return [reduce(_product, [stretch_map(*stretch) for stretch in reversed(piece)])]

        def after(state: Array, run: tuple[Piece, int, bool]) -> Array:
            piece, count, _ = run
            if count <= _FEW:
                maps = [stretch_map(*stretch) for stretch in piece] * count
            else:
                known = powers(piece)
                while len(known) < count.bit_length():
                    known.append(_product(known[-1], known[-1]))
                maps = [power for bit, power in enumerate(known) if count >> bit & 1]
            for through in maps:
                state = _product(through, state)
            return state

        runs, gates = _runs(cycle), []
        if self._converts:  # the charge may remember many cycles
            whole = reduce(after, runs, self._identity)[:-1, :-1]
            steady = fixed_point(whole.reshape(4, 4, -1).transpose(2, 0, 1), 4)
            state = np.insert(steady.T, 4, 0, axis=0).reshape(5, 1, *whole.shape[2:])
        else:  # the light of the last runs leaves nothing of what came before
            state = reduce(after, runs[-3:], np.append(self._pumped, 0).reshape(4, 1, 1, 1))
        state[-1] = 0
        for run in runs:
            state = after(state, run)
            if run[-1]:
                gates.append(self._bench.kinds.share @ state[-1, 0])
                state[-1] = 0
        return np.reshape(gates, (len(gates), len(self._t1)))

    def _solved(self, speed_up: float, contrast: float) -> list[Evolution]:
        """The rate equations in the dark, and in the light."""
        settings, kinds, size = self._settings, self._bench.kinds, 3 + self._converts
        t1, light = self._t1[:, None, None] / speed_up, self._light[:, None, None]
        dark = np.zeros((len(kinds.speed), len(t1), size, size))
        lit = np.zeros((1, len(t1), size, size))  # the light treats all kinds alike
        dark[..., :3, :3] = kinds.speed[:, None, None, None] * _RELAXATION / t1
        pumping = (self._pumped[:, None] - np.eye(3)) * light / self._pumping_time
        lit[..., :3, :3] = _RELAXATION / t1 + pumping
        if self._converts:
            in_the_dark = _conversion(settings.dark_ionisation, settings.dark_recharge)
            settling = settings.charge_time or _USUAL_CHARGE_TIME * self._pumping_time
            by_light = _conversion(settings.nv0_in_light, 1 - settings.nv0_in_light) / settling
            dark += in_the_dark
            lit += in_the_dark + light**2 * by_light  # it takes two photons
        dimming = [contrast, 0.0, contrast, 1 - settings.nv0_brightness][:size]
        generators = dark.reshape(-1, size, size), lit[0]
        return [Evolution(each, np.tile(dimming, (len(each), 1))) for each in generators]

    def _flip(self, tones: list[Tone], seconds: Array, at: Mapping[str, float]) -> Array:
        """The map of a pulse of these `tones`, each of which acts on both lines."""
        rabi, driven = at["rabi_frequency"] * self._rabi, self._bench.kinds.driven[:, None]
        flip = self._identity * np.ones((len(driven), len(rabi)))
        plus, minus = self._bench.defect.resonances(at["field"])
        for level, line, eta in ((PLUS, plus, "eta_plus"), (MINUS, minus, "eta_minus")):
            for frequency, power in tones:
                detuning = frequency - line - self._settings.detuning
                drive = Drive(level, rabi * 10 ** ((power - REFERENCE_POWER) / 20), detuning)
                chance = driven * (1 - at[eta]) * rabi_formula(drive, seconds)[:, 0]
                moved = chance * (flip[ZERO] - flip[level])
                flip[ZERO] -= moved
                flip[level] += moved
        return flip


def _conversion(ionisation: float, recombination: float) -> Array:
    """The generator for these rates from NV- to NV0, and back. A new NV- is unpolarised."""
    jumps = np.zeros((4, 4))
    jumps[_NV0, :_NV0], jumps[:_NV0, _NV0] = ionisation, recombination / 3
    return jumps - np.diag(jumps.sum(axis=0))


def _product(later: Array, earlier: Array) -> Array:
    return np.einsum("ij...,jk...->ik...", later, earlier)


def _runs(cycle: Stretches) -> list[tuple[Piece, int, bool]]:
    """The cycle, cut where light or gate end: each piece, its count, and whether a gate closes."""
    ending = cycle.on & ~np.roll(cycle.on, -1)
    cuts = sorted({0, len(ending), *(np.flatnonzero(ending & (LIGHT | GATE)) + 1).tolist()})
    on = np.where(cycle.on & LIGHT, cycle.on, cycle.on & ~GATE)  # the gate sees nothing in the dark
    stretches = tuple(zip(on.tolist(), cycle.nanoseconds.tolist(), strict=True))
    pieces = [(stretches[first:end], bool(ending[end - 1] & GATE)) for first, end in pairwise(cuts)]
    return [(piece, len(list(alike)), closes) for (piece, closes), alike in groupby(pieces)]
