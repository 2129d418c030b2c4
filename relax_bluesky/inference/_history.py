"""Every batch that was ingested, in little more memory than its counts."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import overload

import numpy as np

from ..physics import Array, Batch, Shot


@dataclass
class Series:
    """The batches that played one list of shots."""

    shots: tuple[Shot, ...]
    #: One row per batch, flattened: its number, its repetitions, then its counts.
    rows: "array[float]" = field(default_factory=lambda: array("d"))

    def table(self) -> Array:
        return np.array(self.rows).reshape(-1, 2 + len(self.shots))


class History(Sequence[tuple[Batch, Array]]):
    """A sequence of (batch, counts)."""

    def __init__(self) -> None:
        self.series: list[Series] = []
        self._series_number: dict[tuple[Shot, ...], int] = {}
        self._places = array("I")  # for each batch: its series, and its row there
        self._readouts = 0
        self._delays = 0.0

    def append(self, batch: Batch, counts: Array) -> None:
        number = self._series_number.setdefault(batch.shots, len(self.series))
        if number == len(self.series):
            self.series.append(Series(batch.shots))
        rows = self.series[number].rows
        place = (number, len(rows) // (2 + len(counts)))
        rows.extend((len(self), batch.repetitions, *counts.tolist()))
        self._places.extend(place)
        self._readouts += batch.repetitions * sum(shot.repeats for shot in batch.shots)
        self._delays += batch.duration(0.0)

    def duration(self, shot_overhead: float) -> float:
        """Seconds that all the batches played for."""
        return self._delays + shot_overhead * self._readouts

    def __len__(self) -> int:
        return len(self._places) // 2

    @overload
    def __getitem__(self, index: int) -> tuple[Batch, Array]: ...
    @overload
    def __getitem__(self, index: slice) -> list[tuple[Batch, Array]]: ...
    def __getitem__(self, index: int | slice) -> tuple[Batch, Array] | list[tuple[Batch, Array]]:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        number = range(len(self))[index]
        series = self.series[self._places[2 * number]]
        width = 2 + len(series.shots)
        start = self._places[2 * number + 1] * width
        _, repetitions, *counts = series.rows[start : start + width]
        return Batch(series.shots, int(repetitions)), np.array(counts)
