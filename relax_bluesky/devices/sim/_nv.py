"""An NV centre under light and microwaves: from one cycle's stretches of time to photons.

The spin is three populations, ordered (-1, 0, +1). It relaxes whenever it is dark, a pulse
flips it by Rabi's formula, and light pumps it while it shines. Nothing here knows of shots.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

ZERO_FIELD_SPLITTING = 2.87e9  # Hz
GYROMAGNETIC_RATIO = 28.025e9  # Hz/T
PUMPING_TIME = 250e-9
SINGLET_LIFETIME = 200e-9
REFERENCE_GATE = 400e-9  # f0, contrast and background hold for this gate, opened with the light
REFERENCE_WAIT = 1e-6  # eta holds for a pulse at least this long after the light
REFERENCE_POWER = -10.0  # dBm at which `rabi_frequency` holds


class Stretches(NamedTuple):
    """A cycle as the sample feels it. Bit k of `tones` is set while tone k reaches it."""

    seconds: Array
    light: NDArray[np.bool_]
    gate: NDArray[np.bool_]
    tones: NDArray[np.int64]


def resonances(field: ArrayLike) -> tuple[Array, Array]:
    """The frequencies of 0 <-> +1 and 0 <-> -1, with `field` along the NV axis."""
    shift = GYROMAGNETIC_RATIO * np.asarray(field, dtype=float)
    return np.abs(ZERO_FIELD_SPLITTING + shift), np.abs(ZERO_FIELD_SPLITTING - shift)


def photons_per_gate(
    cycle: Stretches,
    tones: Sequence[tuple[float, float]],
    conditions: Mapping[str, Array],
    background: Callable[[Array], Array],
) -> Array:
    """Mean photons in each gate of a cycle that repeats, averaged over the `conditions`.

    Each condition is a column: one row for each moment at which the batch is sampled.
    """
    closes = np.flatnonzero(cycle.gate & ~np.roll(cycle.gate, -1))
    if not closes.size:
        return np.zeros(0)
    dark_for = _dark_before(cycle)
    shelved = np.exp(-np.minimum(dark_for, REFERENCE_WAIT) / SINGLET_LIFETIME)
    ready = (1 - shelved / 2) / (1 - np.exp(-REFERENCE_WAIT / SINGLET_LIFETIME) / 2)
    # Most stretches recur, so work out each kind once. The last kind is an empty stretch.
    code = cycle.light + 2 * cycle.gate + 4 * cycle.tones + (cycle.tones > 0) * ready / 2
    kinds, kind = np.unique(cycle.seconds + 1j * code, return_inverse=True)
    example = np.zeros(len(kinds), dtype=int)
    example[kind] = np.arange(len(kind))
    distinct = Stretches._make(np.pad(np.take(column, example), (0, 1)) for column in cycle)
    change = _evolution(distinct, np.append(ready[example], 0), tones, conditions)
    glow = _fluorescence(distinct, conditions)

    # Follow all the parts that end with a gate side by side, each from where the last one ended.
    lengths = (closes - np.roll(closes, 1) - 1) % len(kind) + 1
    back = np.arange(lengths.max())[::-1, None]
    parts = np.where(back < lengths, kind[(closes - back) % len(kind)], len(kinds))
    start = np.full((len(change), len(closes), 3), 1 / 3)
    for _ in range(30):
        state, photons = start, np.zeros(start.shape[:2])
        for stretch in parts:
            if distinct.gate[stretch].any():
                photons += np.einsum("mgi,mgi->mg", glow[:, stretch], state)
            state = np.einsum("mgij,mgj->mgi", change[:, stretch], state)
        previous, start = start, np.roll(state, 1, axis=1)
        if np.abs(start - previous).max() < 1e-4:  # the light leaves 1e-4 of this in a readout
            break

    seen = np.flatnonzero(cycle.gate & cycle.light)
    stray = background(dark_for[seen]) * cycle.seconds[seen] / REFERENCE_GATE
    strays = np.bincount(np.searchsorted(closes, seen) % len(closes), stray, len(closes))
    return np.maximum(photons.mean(axis=0) + strays * conditions["background"].mean(), 0)


def _dark_before(cycle: Stretches) -> Array:
    """How long it has been dark when each stretch begins."""
    begins = np.cumsum(cycle.seconds) - cycle.seconds
    if not cycle.light.any():
        return np.full(len(begins), np.inf)
    ends = (begins + cycle.seconds)[cycle.light]
    ends = np.append(ends[-1] - cycle.seconds.sum(), ends)
    return np.maximum(begins - ends[np.cumsum(cycle.light) - cycle.light], 0)


def _evolution(
    cycle: Stretches, ready: Array, tones: Sequence[tuple[float, float]], at: Mapping[str, Array]
) -> Array:
    """The matrix that takes the populations through each stretch, at each moment."""
    plus, minus, dq = (at[name][:, 0] for name in ("gamma_plus", "gamma_minus", "gamma_dq"))
    rates = [[-minus - dq, minus, dq], [minus, -minus - plus, plus], [dq, plus, -plus - dq]]
    exponents, modes = np.linalg.eigh(np.moveaxis(np.array(rates), -1, 0))
    decay = np.exp(np.minimum(exponents, 0)[:, None, :] * cycle.seconds[:, None] / 2)
    half = (modes[:, None] * decay[:, :, None, :]) @ modes.transpose(0, 2, 1)[:, None]

    change = half.copy()
    for index, (frequency, power) in enumerate(tones):
        on = np.flatnonzero(cycle.tones >> index & 1)
        rabi = at["rabi_frequency"] * 10 ** ((power - REFERENCE_POWER) / 20)
        for level, eta, line in zip(
            (2, 0), ("eta_plus", "eta_minus"), resonances(at["field"]), strict=True
        ):
            nutation = np.hypot(rabi, frequency - line)
            flip = (rabi / nutation * np.sin(np.pi * nutation * cycle.seconds[on])) ** 2
            flip *= (1 - at[eta]) * ready[on]
            moved = flip[..., None] * (change[:, on, 1] - change[:, on, level])
            change[:, on, 1] -= moved
            change[:, on, level] += moved
    change = half @ change

    pumped = np.stack([(1 - at["alpha"]) / 2, at["alpha"], (1 - at["alpha"]) / 2], axis=-1)
    kept = np.exp(-cycle.seconds[cycle.light] / PUMPING_TIME)[:, None, None]
    change[:, cycle.light] = kept * np.eye(3) + (1 - kept) * pumped[..., None]
    return change


def _fluorescence(cycle: Stretches, at: Mapping[str, Array]) -> Array:
    """Photons counted in each stretch from each state. Contrast fades as the light pumps."""

    def remembered(seconds: ArrayLike) -> Array:
        return -PUMPING_TIME * np.expm1(-np.divide(seconds, PUMPING_TIME))

    seconds = cycle.seconds * (cycle.gate & cycle.light)
    dimming = at["f0"] * at["contrast"] / remembered(REFERENCE_GATE)
    pumped_dimming = dimming * (1 - at["alpha"])
    bright = at["f0"] + pumped_dimming * (REFERENCE_GATE - remembered(REFERENCE_GATE))
    zero = bright * seconds / REFERENCE_GATE - pumped_dimming * (seconds - remembered(seconds))
    return zero[..., None] - (dimming * remembered(seconds))[..., None] * np.array([1, 0, 1])
