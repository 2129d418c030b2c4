"""Linear evolution through a cycle that repeats. Nothing here knows what the states mean.

A state lists populations, then any coherences. A *map* is the matrix that takes it through some
time. It has one more row and column, for the photons counted. The first axis of every array runs
over cases that are followed side by side.
"""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]


class Evolution:
    """Solves d(state)/dt = generator @ state for any times, by the generator's eigenmodes.

    Photons are emitted at the rate `glow @ state`.
    """

    def __init__(self, generator: Array, glow: Array) -> None:
        self._generator, self._glow = generator, glow
        exponents, modes = np.linalg.eig(generator)
        rounding = 1e-14 * np.abs(exponents).max(axis=1, keepdims=True)
        exponents[np.abs(exponents) < rounding] = 0  # so that the longest wait loses nothing
        amplitudes = np.linalg.inv(modes)
        self._modes_are_distinct = np.abs(amplitudes).max() < 1e5
        self._exponents = exponents[:, None, :]
        cases, size = glow.shape
        self._projectors = np.einsum("cim,cmj->cmij", modes, amplitudes).reshape(cases, size, -1)
        self._emission = np.einsum("ci,cim->cm", glow, modes)[..., None] * amplitudes

    def maps(self, seconds: Array, counting: bool) -> Array:
        """The map for each of the `seconds`, with the gate open if `counting`."""
        cases, size = self._glow.shape
        maps = np.zeros((cases, len(seconds), size + 1, size + 1))
        if not self._modes_are_distinct:  # as at critical damping
            from scipy.linalg import expm

            maps[:, :, :-1, :-1] = self._generator[:, None]
            maps[:, :, -1, :-1] = self._glow[:, None] * counting
            return expm(maps * seconds[:, None, None])
        exponents = self._exponents * seconds[:, None]
        evolved = np.exp(exponents) @ self._projectors
        maps[:, :, :-1, :-1] = evolved.real.reshape(cases, -1, size, size)
        maps[:, :, -1, -1] = 1
        if counting:
            mean = np.ones_like(exponents)
            np.divide(np.expm1(exponents), exponents, out=mean, where=exponents != 0)
            maps[:, :, -1, :-1] = (mean * seconds[:, None] @ self._emission).real
        return maps


def steady_photons(maps: Array, kinds: Indices, closes: Indices, populations: int) -> Array:
    """The photons in each gate, once the cycle has repeated for long enough.

    Stretch i of the cycle has the map `kinds[i]`, and a gate closes with each of the stretches
    `closes`. The first `populations` entries of the state add up to 1.
    """
    runs, order = _runs(maps, kinds, closes)
    size = runs.shape[-1] - 1
    if np.abs(runs[..., populations:size]).max(initial=0) < 1e-9:
        size = populations  # the light leaves no coherence for the next run
    states = _periodic_states(runs[:, :, :size, :size].take(order, axis=1), populations)
    return np.einsum("cgi,cgi->cg", runs[:, :, -1, :size].take(order, axis=1), states)


def _runs(maps: Array, kinds: Indices, closes: Indices) -> tuple[Array, Indices]:
    """The map of each distinct run from one gate's end to the next, and the run of each gate."""
    cases, nothing, size, _ = maps.shape
    identity = np.broadcast_to(np.eye(size), (cases, 1, size, size))
    maps = np.concatenate([maps, identity], axis=1)  # pads the shorter runs at their ends
    lengths = np.diff(closes, prepend=closes[-1] - len(kinds))
    places = np.arange(lengths.max())[:, None]
    firsts = closes - lengths + 1
    table = np.where(places < lengths, kinds.take(firsts + places, mode="wrap"), nothing)

    # Runs that begin alike share the product so far.
    runs, order = identity, np.zeros(len(closes), dtype=np.int64)
    for stretches in table:
        distinct, order = numbered(order * (nothing + 1) + stretches)
        run, stretch = np.divmod(distinct, nothing + 1)
        runs = maps.take(stretch, axis=1) @ runs.take(run, axis=1)
    return runs, order


def numbered(values: Indices) -> tuple[Indices, Indices]:
    """The distinct values, and each value's place among them. Quick if there are few."""
    ordered = np.sort(values)
    distinct = np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])
    return distinct, distinct.searchsorted(values)


def _periodic_states(steps: Array, populations: int) -> Array:
    """The state before each of the `steps`, such that the last step leads back to the first."""
    count = steps.shape[1]
    if count == 1:
        return _fixed_point(steps[:, 0], populations)[:, None]
    # Joining the steps in pairs gives the same problem at half the length.
    first, second = steps[:, :-1:2], steps[:, 1::2]
    pairs = second @ first
    if count % 2:
        pairs = np.concatenate([pairs, steps[:, -1:]], axis=1)
    states = np.empty(steps.shape[:-1])
    states[:, ::2] = _periodic_states(pairs, populations)
    states[:, 1::2] = np.einsum("cgij,cgj->cgi", first, states[:, :-1:2])
    return states


def _fixed_point(cycle: Array, populations: int) -> Array:
    """The state that `cycle` leaves as it is."""
    change = cycle - np.eye(cycle.shape[-1])
    # What a level loses is what the others gain. That keeps its digits when it is tiny.
    levels = np.arange(populations)
    change[:, levels, levels] = 0
    change[:, levels, levels] = -change[:, :populations, :populations].sum(axis=1)
    change[:, 0, :populations], change[:, 0, populations:] = 1, 0  # the populations add up to 1
    return np.linalg.inv(change)[:, :, 0]
