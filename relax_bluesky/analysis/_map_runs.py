"""A map that is known only by its documents, as a live one is."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from urllib.request import url2pathname

from ..errors import InputError, StoreError
from ..map_documents import IMAGE, Frame, frame_shape
from ..store import FrameFile, StoredRun, as_stored, look_up
from ._runs import Run


class DocumentedMap(StoredRun):
    """The `run` of a map. Its frames are beside its `journal`, or else where its documents say."""

    def __init__(
        self, run: Run, find: Callable[[str], StoredRun], journal: Path | None = None
    ) -> None:
        super().__init__(run.uid, f"run {run.uid[:8]}", find)
        self._run, self._journal = run, journal

    @property
    def running(self) -> bool:
        return self._run.stop_reason == "running"

    def documents(self) -> Iterator[Any]:
        return iter(list(self._run.documents))  # more may come meanwhile

    def _backwards(self) -> Iterator[Any]:
        return reversed(list(self._run.documents))

    def _frame(self, index: int) -> Frame:
        if self._journal:
            return FrameFile.beside(self._journal, self.start).read(index)
        for name, document in self.documents():
            is_ours = name == "stream_resource" and document["data_key"] == IMAGE
            if is_ours and document["uri"].startswith("file:///"):
                path = Path(url2pathname(document["uri"].removeprefix("file://")))
                return FrameFile(path, frame_shape(self.start)).read(index)
        raise StoreError(f"the documents of {self.location} do not say where its frames are")


def documented_map(
    run: Run, others: dict[str, Run], catalog: Any, journal: Path | None = None
) -> StoredRun:
    """The map `run`. Any run that it resumes is among the `others`, or in the `catalog`."""

    def find(uid: str) -> StoredRun:
        if uid in others:
            return DocumentedMap(others[uid], find)
        if catalog is None:
            raise InputError(f"run {uid[:8]} is not among the documents")
        return as_stored(look_up(catalog, uid))

    return DocumentedMap(run, find, journal)
