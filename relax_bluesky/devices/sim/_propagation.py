"""Linear evolution through a cycle that repeats. Nothing here knows what the states mean.

A state lists populations, then any coherences. A *map* is the matrix that takes it through some
time. It has one more row and column, for the photons counted. The first axis of every array runs
over cases that are followed side by side.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Run = tuple[int, ...]
"""The kinds of some stretches that follow each other."""

_IN, _OUT = -1, -2  # the kinds of the changes of basis with which a run begins and ends
_FORGOTTEN = 1e-6  # a part of the state that shrinks by this much from gate to gate is dropped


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
        projectors = modes.transpose(0, 2, 1)[..., None] * amplitudes[:, :, None]
        self._projectors = projectors.reshape(cases, size, -1)
        self._emission = (glow[:, None] @ modes).transpose(0, 2, 1) * amplitudes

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
    runs, order = _distinct_runs(kinds, closes)
    basis = _remembered(maps[:, sorted({run[0] for run in runs}), :, :-1])
    inverse = basis.transpose(0, 2, 1)
    through = _through(runs, maps, np.bincount(kinds), basis)
    steps, counted = through[:, :, :-1], through[:, :, -1]

    def start(cycle: Array) -> Array:
        return np.einsum("cij,cj->ci", basis, fixed_point(inverse @ cycle @ basis, populations))

    states = _periodic_states(steps.take(order, axis=1), start)
    return np.einsum("cgi,cgi->cg", counted.take(order, axis=1), states)


def _distinct_runs(kinds: Indices, closes: Indices) -> tuple[list[Run], Indices]:
    """Each distinct run from one gate's end to the next, and which of them each gate ends."""
    stretches, ends = tuple(kinds.tolist()), (closes + 1).tolist()
    runs = [stretches[ends[-1] :] + stretches[: ends[0]]]
    runs += [stretches[begin:end] for begin, end in pairwise(ends)]
    numbers: dict[Run, int] = {}
    order = [numbers.setdefault(run, len(numbers)) for run in runs]
    return list(numbers), np.array(order)


def _through(runs: list[Run], maps: Array, uses: Indices, basis: Array) -> Array:
    """For each run, the state after it and its photons, from the state before, in the `basis`."""
    cases, rank, size = basis.shape
    out = np.zeros((cases, rank + 1, size + 1))
    out[:, :-1, :-1], out[:, -1, -1] = basis, 1
    products = _Products({(kind,): maps[:, kind] for kind in range(maps.shape[1])})
    products[_IN,], products[_OUT,] = out[:, :-1].transpose(0, 2, 1).copy(), out
    counts = uses.tolist()
    through = np.empty((len(maps), len(runs), rank + 1, rank))
    for index, run in enumerate(runs):
        # What comes before and after a run's rarest stretch is common to many runs.
        rarest = run.index(min(run, key=counts.__getitem__))
        before, after = products[_IN, *run[:rarest]], products[*run[rarest + 1 :], _OUT]
        through[:, index] = after @ (products[run[rarest],] @ before)
    return through


class _Products(dict[Run, Array]):
    """The map of any run. Runs that have a half in common share its product."""

    def __missing__(self, run: Run) -> Array:
        middle = (len(run) + 1) // 2
        product = self[run] = self[run[middle:]] @ self[run[:middle]]
        return product


def _remembered(firsts: Array) -> Array:
    """Orthonormal rows that span whatever part of the state outlasts the `firsts` maps.

    A run usually begins with light, which leaves only a few of the state's dimensions.
    """
    cases, _, _, size = firsts.shape
    if size <= 4:  # too few to gain anything
        return np.eye(size)[None]
    _, weights, rows = np.linalg.svd(firsts.reshape(cases, -1, size), full_matrices=False)
    return rows[:, (weights > _FORGOTTEN).any(axis=0)]


def _periodic_states(steps: Array, start: Callable[[Array], Array]) -> Array:
    """The state before each of the `steps`. `start` gives the first from their whole product."""
    count = steps.shape[1]
    if count == 1:
        return start(steps[:, 0])[:, None]
    # Joining the steps in pairs gives the same problem at half the length.
    first, second = steps[:, :-1:2], steps[:, 1::2]
    pairs = second @ first
    if count % 2:
        pairs = np.concatenate([pairs, steps[:, -1:]], axis=1)
    states = np.empty(steps.shape[:-1])
    states[:, ::2] = _periodic_states(pairs, start)
    states[:, 1::2] = np.einsum("cgij,cgj->cgi", first, states[:, :-1:2])
    return states


def fixed_point(cycle: Array, populations: int) -> Array:
    """The state that `cycle` leaves as it is."""
    change = cycle - np.eye(cycle.shape[-1])
    # What a level loses is what the others gain. That keeps its digits when it is tiny.
    levels = np.arange(populations)
    change[:, levels, levels] = 0
    change[:, levels, levels] = -change[:, :populations, :populations].sum(axis=1)
    change[:, 0, :populations], change[:, 0, populations:] = 1, 0  # the populations add up to 1
    return np.asarray(np.linalg.inv(change)[:, :, 0], dtype=float)
