"""Follows a stored map by its new frames, wherever its store keeps them."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from ..documents import Document, Recorded
from ..errors import InputError
from ..map_documents import Frame
from ..maps import MapAgent
from ..store import StoredRun, feed
from ._map_runs import DocumentedMap
from ._maps import MapAnalysis, of_run
from ._runs import Run

#: The brightest pixels may saturate in some frames and not in others, and would disturb a sum.
_BRIGHTEST = 0.99


class LiveMap:
    """Give it the documents of a map, after those of the runs that it resumes.

    `on_batch` is given each batch with its frames summed over the field, and the number of pixels.
    """

    def __init__(self, on_batch: Callable[[Recorded, int], None]) -> None:
        self._on_batch = on_batch
        self._runs: dict[str, _Followed] = {}  # by uid, the latest last
        self._agent: MapAgent | None = None
        self._field: NDArray[np.bool_] | None = None

    def add(self, run: StoredRun, name: str, document: Document) -> None:
        if name == "start":
            self._runs[run.uid] = _Followed(run, self._find, self._sum_up)
        self._runs[run.uid].add(name, document)

    def analysis(self) -> MapAnalysis:
        *_, latest = self._runs.values()
        if self._agent is None:
            self._agent = latest.map_agent()
        else:
            feed(self._agent, latest)
        return of_run(latest, self._agent)

    def _find(self, uid: str) -> StoredRun:
        if uid not in self._runs:
            raise InputError(f"run {uid[:8]} is not in the store")
        return self._runs[uid]

    def _sum_up(self, recorded: Recorded) -> None:
        frames = recorded.counts
        if self._field is None:
            light = np.nan_to_num(frames.max(axis=0), nan=np.inf)
            self._field = light <= np.quantile(light, _BRIGHTEST, method="lower")
        pixels = self._field & np.isfinite(frames).all(axis=0)
        if pixels.any():
            sums = np.array([frame[pixels].sum(dtype=float) for frame in frames])
            self._on_batch(recorded._replace(counts=np.maximum(sums, 0.0)), int(pixels.sum()))


class _Followed(DocumentedMap):
    """The documents so far of a `stored` run, in memory. `on_read` sees each batch that is read."""

    def __init__(
        self,
        stored: StoredRun,
        find: Callable[[str], StoredRun],
        on_read: Callable[[Recorded], None],
    ) -> None:
        super().__init__(Run(stored.start), find)
        self._stored, self._on_read = stored, on_read

    def add(self, name: str, document: Document) -> None:
        self._run.documents.append((name, document))

    def frames(self, skip: int = 0) -> Iterator[Recorded]:
        for recorded in super().frames(skip):
            self._on_read(recorded)
            yield recorded

    def _frame(self, index: int) -> Frame:
        return self._stored._frame(index)
