"""The levels of an NV centre, and its master equation in steady light and microwaves.

The state is the populations of the ground triplet (-1, 0, +1), the excited triplet, the singlet
and NV0, then the real and the imaginary parts of the ground triplet's three coherences. Only
the parts that the settings call for are kept: the ideal NV has the first three.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ._propagation import Array, Evolution
from ._settings import Simulator

_SIZE = 14
MINUS, ZERO, PLUS = GROUND = [0, 1, 2]
EXCITED, SINGLET, NV0 = [3, 4, 5], 6, 7
COHERENCES = list(range(8, _SIZE))
_ROWS, _COLUMNS = [ZERO, ZERO, MINUS], [MINUS, PLUS, PLUS]  # of those in the density matrix
_SPIN = np.array([-1, 0, 1])
_DIAGONAL = np.eye(_SIZE)

REFERENCE_GATE = 400e-9  # f0, contrast and background hold for this gate, opened with the light
PUMPING_TIME = 250e-9  # of the ideal NV
_IDEAL_DEPHASING = 1e9  # 1/s: its light ends any coherence at once

# The optical rates at room temperature, in 1/s.
RADIATIVE = 66e6
SHELVING_FROM_ZERO, SHELVING_FROM_ONE = 11e6, 92e6
DESHELVING_TO_ZERO, DESHELVING_TO_ONE = 4.9e6, 1.0e6

_USUAL_CHARGE_TIME, _USUAL_EXCITATION = 2e-6, 20e6

Conditions = Mapping[str, Array]
"""Each parameter that can drift or differ between NVs, with one value for each case."""


class Drive(NamedTuple):
    """Steady microwaves on the line from 0 to `level`. Both frequencies are in Hz."""

    level: int
    rabi: Array
    detuning: Array


class Levels:
    """The NV that `settings` describe. Its state begins with so many `populations`."""

    def __init__(self, settings: Simulator) -> None:
        self._settings = settings
        self._nv0_fraction = settings.nv0_in_light
        self._charge_time = settings.charge_time or _usual_charge_time(settings.excitation)
        self._converts = bool(self._nv0_fraction or settings.dark_ionisation)

        self._kept = list(GROUND)
        if settings.excitation:
            self._kept += [*EXCITED, SINGLET]
            self._reference_glow, self._excited_fraction = _reference(settings.excitation)
        if self._converts:
            self._kept += [NV0]
        self.populations = len(self._kept)
        if settings.t2_star:
            self._kept += COHERENCES
        self._kept_rows = np.array(self._kept)[:, None]
        self.identity = np.eye(len(self._kept) + 1)
        """The map that changes nothing."""
        self._exchanges = {level: self._exchange(level) for level in (PLUS, MINUS)}

    def flip(self, level: int, chance: Array, maps: Array) -> Array:
        """The `maps`, followed by an exchange of 0 and `level` that has this `chance`."""
        return maps + chance[..., None, None] * (self._exchanges[level] @ maps)

    def _exchange(self, level: int) -> Array:
        """The change from a certain flip, whose phase is random."""
        flipped = self.identity.copy()
        flipped[[ZERO, level]] = flipped[[level, ZERO]]
        flipped[self.populations : -1] = 0
        return flipped - self.identity

    def evolution(
        self, at: Conditions, lit: bool, drives: list[Drive], mixing: Mapping[int, Array]
    ) -> Evolution:
        """The evolution with the laser on or off.

        `drives` act coherently. `mixing` is a further rate between 0 and each level named.
        """
        settings = self._settings
        light = 1.0 if lit else settings.light_leak
        only_pumped = lit and not settings.excitation  # as the ideal NV is in the light
        jumps = np.zeros((len(at["f0"]), _SIZE, _SIZE))  # the rate to [row] from [column]
        if not only_pumped:
            _add_relaxation(jumps, at, 1.0 if lit else at["speed"], mixing)
        if settings.excitation:
            excitation = light * settings.excitation
            _add_optics(jumps, excitation, at["shelving"], at["deshelving"])
        elif light:
            _add_pumping(jumps, light, at["alpha"])
        if self._converts:
            self._add_conversion(jumps, light)

        leaving = jumps.sum(axis=1)
        if settings.t2_star:
            dephasing = (_SPIN[_ROWS] - _SPIN[_COLUMNS]) ** 2 / settings.t2_star
            decay = (leaving[:, _ROWS] + leaving[:, _COLUMNS]) / 2 + dephasing
            leaving[:, COHERENCES] = _IDEAL_DEPHASING if only_pumped else np.tile(decay, 2)
        generator = jumps - leaving[:, None] * _DIAGONAL
        if drives and not only_pumped:
            _add_precession(generator, drives)
        rows = self._kept_rows
        return Evolution(generator[:, rows, rows.T], self._glow(at, light)[:, rows[:, 0]])

    def _add_conversion(self, jumps: Array, light: float) -> None:
        """Conversion by light takes two photons. A new NV- is unpolarised."""
        settings = self._settings
        ionisation = self._nv0_fraction / self._charge_time
        recombination = (1 - self._nv0_fraction) / self._charge_time
        if settings.excitation:
            jumps[:, NV0, EXCITED] += light * ionisation / self._excited_fraction
        else:
            jumps[:, NV0, GROUND] += light**2 * ionisation
        jumps[:, NV0, GROUND] += settings.dark_ionisation
        jumps[:, GROUND, NV0] += (light**2 * recombination + settings.dark_recharge) / 3

    def _glow(self, at: Conditions, light: float) -> Array:
        """Photons counted in a second, from each level."""
        glow = np.zeros((len(at["f0"]), _SIZE))
        if self._settings.excitation:
            glow[:, EXCITED] = 1 / self._reference_glow
        elif light:
            # +1 and -1 are dimmer, so that f0 and contrast hold while the light pumps.
            unpumped_time = -PUMPING_TIME * np.expm1(-REFERENCE_GATE / PUMPING_TIME)
            dimming = at["contrast"] / unpumped_time
            lost = dimming * (1 - at["alpha"]) * (REFERENCE_GATE - unpumped_time)
            glow[:, ZERO] = light * (1 + lost) / REFERENCE_GATE
            glow[:, MINUS] = glow[:, PLUS] = glow[:, ZERO] - light * dimming
        glow[:, NV0] = light * self._settings.nv0_brightness / REFERENCE_GATE
        return glow * at["f0"][:, None]


def _add_relaxation(
    jumps: Array, at: Conditions, speed: Array | float, mixing: Mapping[int, Array]
) -> None:
    for level, name in ((PLUS, "gamma_plus"), (MINUS, "gamma_minus")):
        jumps[:, ZERO, level] = jumps[:, level, ZERO] = speed * at[name] + mixing.get(level, 0.0)
    jumps[:, MINUS, PLUS] = jumps[:, PLUS, MINUS] = speed * at["gamma_dq"]


def _add_pumping(jumps: Array, light: float, alpha: Array) -> None:
    """The ideal NV's light takes every ground level to the same mixture."""
    pumped = np.array([(1 - alpha) / 2, alpha, (1 - alpha) / 2]).T
    jumps[:, :3, :3] += light / PUMPING_TIME * pumped[:, :, None]


def _add_optics(jumps: Array, excitation: float, shelving: Array, deshelving: Array) -> None:
    """`shelving` and `deshelving` scale how strongly each of those depends on the spin."""
    jumps[:, EXCITED, GROUND] = excitation
    jumps[:, GROUND, EXCITED] = RADIATIVE
    extra = (SHELVING_FROM_ONE - SHELVING_FROM_ZERO) * shelving
    jumps[:, SINGLET, EXCITED] = SHELVING_FROM_ZERO + extra[:, None] * np.abs(_SPIN)
    jumps[:, GROUND, SINGLET] = DESHELVING_TO_ONE
    jumps[:, ZERO, SINGLET] += (DESHELVING_TO_ZERO - DESHELVING_TO_ONE) * deshelving


def _add_precession(generator: Array, drives: list[Drive]) -> None:
    """d(rho)/dt = -i [H, rho], where +1 and -1 each turn with the tone that drives them."""
    hamiltonian = np.zeros((len(generator), 1, 3, 3))
    for level, rabi, detuning in drives:
        hamiltonian[:, 0, level, level] = -2 * np.pi * detuning
        hamiltonian[:, 0, level, ZERO] = hamiltonian[:, 0, ZERO, level] = np.pi * rabi
    rho = np.zeros((_SIZE, 3, 3), dtype=complex)  # what each entry of the state stands for
    rho[GROUND, GROUND, GROUND] = 1
    rho[COHERENCES, _ROWS * 2, _COLUMNS * 2] = [1, 1, 1, 1j, 1j, 1j]
    rho[COHERENCES, _COLUMNS * 2, _ROWS * 2] = [1, 1, 1, -1j, -1j, -1j]
    change = -1j * (hamiltonian @ rho - rho @ hamiltonian)
    coherences = change[:, :, _ROWS, _COLUMNS]
    parts = [change[:, :, GROUND, GROUND].real, coherences.real, coherences.imag]
    generator[:, GROUND + COHERENCES] += np.concatenate(parts, axis=2).transpose(0, 2, 1)


def _reference(excitation: float) -> tuple[float, float]:
    """The seconds spent excited in the reference gate from 0, and the share in steady light."""
    jumps, glow = np.zeros((1, 7, 7)), np.zeros((1, 7))
    _add_optics(jumps, excitation, np.ones(1), np.ones(1))
    glow[:, EXCITED] = 1
    evolution = Evolution(jumps - jumps.sum(axis=1) * np.eye(7), glow)
    gate, steady = evolution.maps(np.array([REFERENCE_GATE, 1.0]), counting=True)[0]
    return gate[-1, ZERO], steady[EXCITED, ZERO].sum()


def _usual_charge_time(excitation: float | None) -> float:
    """Conversion takes one photon to excite, which saturates, and a second to convert."""

    def speed(rate: float) -> float:
        return rate * rate / (rate + RADIATIVE)

    return _USUAL_CHARGE_TIME * speed(_USUAL_EXCITATION) / speed(excitation or _USUAL_EXCITATION)
