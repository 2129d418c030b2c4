"""Every batch that was ingested, in less memory than its counts would take as floats."""

from array import array
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, overload

import numpy as np

from ..physics import Array, Batch, Shot


@dataclass
class Series:
    """The batches that played one list of shots."""

    shots: tuple[Shot, ...]
    numbers: "array[int]" = field(default_factory=lambda: array("I"))
    #: One row per batch, flattened: its repetitions, then its counts. They are held in four bytes
    #: each, until one comes that is too large or not whole.
    rows: "array[Any]" = field(default_factory=lambda: array("I"))
    #: The sum of those rows.
    totals: Any = 0.0

    def append(self, number: int, row: list[float]) -> None:
        small = all(value < 2**32 and value == int(value) for value in row)
        if not small and self.rows.typecode == "I":
            self.rows = array("d", self.rows)
        self.rows.extend(map(int, row) if self.rows.typecode == "I" else row)
        self.numbers.append(number)
        self.totals = self.totals + np.array(row)

    def table(self) -> Array:
        """For each batch: its number, its repetitions, then its counts."""
        rows = np.array(self.rows, dtype=float).reshape(len(self.numbers), -1)
        return np.column_stack([self.numbers, rows])


class History(Sequence[tuple[Batch, Array]]):
    """A sequence of (batch, counts)."""

    def __init__(self) -> None:
        self.series: list[Series] = []
        self._series_number: dict[tuple[Shot, ...], int] = {}
        self._places = array("I")  # each batch's series
        self._readouts = 0
        self._delays = 0.0

    def append(self, batch: Batch, counts: Array) -> None:
        number = self._series_number.setdefault(batch.shots, len(self.series))
        if number == len(self.series):
            self.series.append(Series(batch.shots))
        self.series[number].append(len(self), [batch.repetitions, *counts.tolist()])
        self._places.append(number)
        self._readouts += batch.repetitions * sum(shot.repeats for shot in batch.shots)
        self._delays += batch.duration(0.0)

    def duration(self, shot_overhead: float) -> float:
        """Seconds that all the batches played for."""
        return self._delays + shot_overhead * self._readouts

    def __len__(self) -> int:
        return len(self._places)

    @overload
    def __getitem__(self, index: int) -> tuple[Batch, Array]: ...
    @overload
    def __getitem__(self, index: slice) -> list[tuple[Batch, Array]]: ...
    def __getitem__(self, index: int | slice) -> tuple[Batch, Array] | list[tuple[Batch, Array]]:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        number = range(len(self))[index]
        series = self.series[self._places[number]]
        width = 1 + len(series.shots)
        start = bisect_left(series.numbers, number) * width
        repetitions, *counts = series.rows[start : start + width]
        return Batch(series.shots, int(repetitions)), np.array(counts, dtype=float)
