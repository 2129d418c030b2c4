"""An agent's frames, summed by cycle, so that memory follows the cycles and not the batches.

At each delay, the frames that end in the state that was prepared are bright, and the others dark.
Their difference is the spin's decay, whatever the background. Each cycle has an amplitude
of its own in each pixel, so the sum of its batches keeps that form, whatever drifted in between.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.caveats import Caveat
from ..physics import Batch
from ._batches import Comparison, FieldSum, about_charge, noise_between
from ._tile import Floats, Layout, Tile, Trace

_SAMPLE = 4096

#: For each delay, the shots of a batch that are added, and perhaps those that are taken off.
Rows = dict[float, list[list[int]]]


class Group(NamedTuple):
    """The `rows` of a batch that go to the pool `key`. If it `is_loose`, drift does not cancel."""

    key: Hashable
    rows: Rows
    has_offset: bool
    is_loose: bool


def groups_of(batch: Batch) -> Iterator[Group]:
    """The delays of a `batch`, in groups that have the same kinds of shot."""
    by_delay: dict[float, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for index, shot in enumerate(batch.shots):
        by_delay[shot.delay][shot.prepare != shot.read].append(index)
    by_kinds: dict[Hashable, Rows] = defaultdict(dict)
    for delay in sorted(by_delay):
        sides = [side for side in by_delay[delay] if side]
        by_kinds[tuple(_mix(batch, side) for side in sides)][delay] = sides

    for kinds, rows in by_kinds.items():
        first, *later = rows
        has_offset = len(rows[first]) == 1
        if len(later) > has_offset:
            sides = [side for row in rows.values() for side in row]
            sizes = [sum(batch.shots[index].repeats for index in side) for side in sides]
            cycle = (*rows, *(Fraction(size, sizes[0]) for size in sizes))
            yield Group((kinds, cycle), rows, has_offset, False)
        elif later:  # one delay and its reference
            yield Group((kinds, first), {later[0]: rows[later[0]] + rows[first]}, True, True)
        else:
            yield Group(kinds, rows, has_offset, True)


def _mix(batch: Batch, side: list[int]) -> frozenset[tuple[str, Fraction]]:
    """Each signal's share of some shots."""
    repeats: Counter[str] = Counter()
    for index in side:
        repeats[batch.shots[index].signal] += batch.shots[index].repeats
    return frozenset((signal, Fraction(n, repeats.total())) for signal, n in repeats.items())


class Sum(NamedTuple):
    """The `electrons` in each pixel, from so many `readouts` in so many `frames`."""

    electrons: Any
    readouts: float
    frames: float


class Pool:
    """The sums of one trace: for each delay, one that is added and perhaps one taken off."""

    def __init__(self, group: Group) -> None:
        self.has_offset, self.is_loose = group.has_offset, group.is_loose
        self.rows: dict[float, list[Sum]] = {}
        #: Each of its batches, summed over the field.
        self.batches: list[FieldSum] = []

    def add(self, rows: Rows, batch: Batch, frames: Sequence[Floats]) -> None:
        for delay, sides in rows.items():
            empty = (Sum(np.zeros(frames[0].shape, np.float32), 0, 0) for _ in sides)
            sums = self.rows.get(delay) or list(empty)
            for place, side in enumerate(sides):
                electrons, readouts, count = sums[place]
                for index in side:
                    np.add(electrons, frames[index], out=electrons, casting="unsafe")
                readouts += float(batch.readouts[side].sum())
                sums[place] = Sum(electrons, readouts, count + len(side) * batch.repetitions)
            self.rows[delay] = sums
        self.rows = dict(sorted(self.rows.items()))

    @property
    def readouts(self) -> float:
        return sum(each.readouts for row in self.rows.values() for each in row)

    @property
    def flicker(self) -> list[float]:
        """For each row, the variance that flicker adds, if it is 1 in one frame."""
        return [sum(1 / each.frames for each in row) for row in self.rows.values()]


def tile_of(rows: Sequence[Sequence[Sum]], read_noise: float, pixels: Any = ...) -> Tile:
    """Some `pixels` of these `rows`, in photoelectrons per readout."""
    first = np.ravel(rows[0][0].electrons[pixels])
    values, variances = np.zeros((2, len(rows), len(first)), first.dtype)
    light, part, readouts = np.zeros_like(first), np.empty_like(first), 0.0
    with np.errstate(all="ignore"):  # infinite values, which count as saturated
        for value, variance, row in zip(values, variances, rows, strict=True):
            for sign, each in zip((1, -1), row, strict=False):
                electrons = np.ravel(each.electrons[pixels])
                value += np.multiply(electrons, sign / each.readouts, out=part)
                np.maximum(electrons, 1, out=part)
                if read_noise:
                    part += read_noise**2 * each.frames
                variance += np.multiply(part, each.readouts**-2, out=part)
                light += electrons
                readouts += each.readouts
    return Tile(values, variances, light / readouts)


class Pools:
    """All the frames of an image of this `shape`, from a camera with this `read_noise`."""

    in_electrons = True

    def __init__(self, shape: tuple[int, int], read_noise: float) -> None:
        self.shape, self._read_noise = shape, read_noise
        self._pools: dict[Hashable, Pool] = {}
        self._noises: list[float] = []
        self.layout = Layout(np.zeros(0), (), 0, np.zeros(0))
        # At random, since a regular one could fall in step with a pattern in the sample.
        size = shape[0] * shape[1]
        chosen = np.random.default_rng(0).choice(size, min(size, _SAMPLE), replace=False)
        self.sampled = np.unravel_index(np.sort(chosen), shape)

    def add(self, number: int, batch: Batch, frames: Sequence[Floats]) -> None:
        """Add the `frames` of the `batch` with this `number`."""
        vars(self).pop("comparison", None)
        for group in groups_of(batch):
            pool = self._pools.setdefault(group.key, Pool(group))
            if not pool.is_loose:
                self._note(pool, group, number, batch, frames)
            pool.add(group.rows, batch, frames)

        used = self._used
        ends = np.cumsum([0, *(len(pool.rows) for pool in used)]).tolist()
        self.layout = Layout(
            np.array([delay for pool in used for delay in pool.rows]),
            tuple(Trace(slice(*ends[k : k + 2]), pool.has_offset) for k, pool in enumerate(used)),
            int(np.argmax([pool.readouts for pool in used] or [0])),
            np.array([variance for pool in used for variance in pool.flicker]),
        )

    @property
    def _used(self) -> list[Pool]:
        """Those with more rows than amplitude and offset take up."""
        return [pool for pool in self._pools.values() if len(pool.rows) > 1 + pool.has_offset]

    @property
    def cancel_drift(self) -> bool:
        return not any(pool.is_loose for pool in self._used)

    @property
    def are_all_optical(self) -> bool:
        """Whether any trace lacks the reference that would cancel a background."""
        return any(pool.has_offset for pool in self._used)

    def tile(self, rows: Any) -> Tile:
        sums = [row for pool in self._used for row in pool.rows.values()]
        return tile_of(sums, self._read_noise, rows)

    def sample(self) -> Tile:
        return self.tile(self.sampled)

    def levels(self, batch: Batch, frames: Sequence[Floats]) -> tuple[Floats, Floats]:
        """In the sample's pixels, one batch's light, and how much of it depends on the spin."""
        group = max(groups_of(batch), key=lambda each: len(each.rows))
        values, _, light = self._sampled(group, batch, frames)
        return light, values[0] - group.has_offset * values[-1]

    def _sampled(self, group: Group, batch: Batch, frames: Sequence[Floats]) -> Tile:
        pool = Pool(group)
        pool.add(group.rows, batch, [frame[self.sampled] for frame in frames])
        return tile_of(list(pool.rows.values()), self._read_noise)

    @cached_property
    def comparison(self) -> Comparison:
        return Comparison(self.layout, [pool.batches for pool in self._used])

    @property
    def flicker(self) -> float | None:
        return self.comparison.flicker

    @property
    def noise(self) -> float | None:
        return float(np.median(self._noises)) if self._noises else None

    def _note(
        self, pool: Pool, group: Group, number: int, batch: Batch, frames: Sequence[Floats]
    ) -> None:
        """Keep what is needed to compare a batch with the others of its `pool`."""
        if pool.rows:
            old = tile_of(list(pool.rows.values()), self._read_noise, self.sampled)
            noise = noise_between(old, self._sampled(group, batch, frames), pool.has_offset)
            self._noises += [noise] if noise else []
        usable = np.ones(self.shape, dtype=bool)
        for electrons in (*frames, *(each.electrons for row in pool.rows.values() for each in row)):
            usable &= np.isfinite(electrons)
        field = Pool(group)
        field.add(group.rows, batch, [np.array([x.sum(where=usable, dtype=float)]) for x in frames])
        tile = tile_of(list(field.rows.values()), self._read_noise * np.sqrt(usable.sum()))
        if tile.light[0] > 0:
            pool.batches.append(FieldSum(number, tile, np.array(field.flicker)))

    def about_charge(self, t1: float, precision: float) -> list[Caveat]:
        """The first warning of slow charge that any cycle gives, for pixels with this `t1`."""
        for pool in sorted(self._used, key=lambda pool: -pool.readouts):
            if pool.has_offset or pool.is_loose:
                continue
            rows = list(pool.rows.values())
            spin = tile_of(rows, self._read_noise, self.sampled)
            means = [tile_of([[each] for each in row], 0.0, self.sampled).values for row in rows]
            _, variances, light = spin.only(np.isfinite(spin.light)).summed()
            noise = variances.max() / light[0] ** 2 + (self.flicker or 0.0) * max(pool.flicker)
            delays, lights = np.array(list(pool.rows)), np.mean(means, axis=1)
            if found := about_charge(delays, spin, lights, noise**0.5 / 2, t1, precision):
                return found
        return []
