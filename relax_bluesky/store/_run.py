"""A run that has been stored."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ..caveats import Caveat, encode_warnings
from ..documents import (
    KEY,
    Recorded,
    Result,
    read_batches,
    read_result,
    read_start,
    resume_chain,
    resumed_uid,
)
from ..errors import InputError, StoreError
from ._journal import Entry, is_being_written, read_backwards, read_forwards


class StoredRun(ABC):
    """One run of a store: ``open_store("runs")["last"]``.

    `uid` identifies it, and `location` is its journal's path or its address on a server.
    `find` gives another run of the same store by its uid.
    """

    def __init__(self, uid: str, location: str, find: Callable[[str], "StoredRun"]) -> None:
        self.uid = uid
        self.location = location
        self._find = find

    def __repr__(self) -> str:
        return f"<StoredRun {self.uid[:8]}>"

    @abstractmethod
    def documents(self) -> Iterator[Entry]:
        """The run's own ``(name, document)`` pairs, in order."""

    @abstractmethod
    def _backwards(self) -> Iterator[Entry]: ...

    @cached_property
    def start(self) -> dict[str, Any]:
        """The start document."""
        return next(self.documents())[1]

    @property
    def stop(self) -> dict[str, Any] | None:
        """The stop document, or None if the run was killed or is still running."""
        name, document = next(self._backwards())
        return document if name == "stop" else None

    @property
    def scan_id(self) -> int | None:
        return self.start.get("scan_id")

    @property
    def running(self) -> bool:
        """Whether a live process is still adding to the run."""
        return False

    def chain(self) -> list["StoredRun"]:
        """The runs that this one resumes, oldest first, and then itself."""
        chain = resume_chain(self, self._find_earlier)
        if uid := resumed_uid(chain[0].start):
            raise StoreError(
                f"run {chain[0].uid[:8]} resumes run {uid[:8]}, which is not in the store; "
                "copy that run's journal too"
            )
        return chain

    def _find_earlier(self, uid: str) -> "StoredRun | None":
        try:
            return self._find(uid)
        except InputError:
            return None

    def batches(self) -> list[Recorded]:
        """Every batch with its counts, those of the runs that this one resumes included."""
        read_start(self.start)
        return [batch for run in self.chain() for batch in read_batches(run.documents())]

    def result(self) -> Result:
        """The result as it was recorded; failing that, the last live estimate."""
        running = self.running  # asked first, or a run that ends just now would look killed
        result = read_result(self.start, self._backwards())
        if result.stop_reason != "unfinished":
            return result
        if not result.batches and "resumes" in self.start[KEY]:
            result = replace(self.chain()[-2].result(), uid=self.uid)
        return replace(result, stop_reason="running" if running else "unfinished")

    def summary(self) -> dict[str, Any]:
        """The run's entry in ``runs --json``: its result's fields, and what identifies it.

        For a run of another plan, `stop_reason` is its exit status. For one that cannot be read
        it is "unreadable", and `warnings` says why.
        """
        row: dict[str, Any] = {"uid": self.uid, "batches": None, "lab_time": None}
        row |= encode_warnings([])
        start: dict[str, Any] = {}
        try:
            start = self.start
            if KEY in start:
                row |= self.result().as_dict()
            elif self.running:
                row["stop_reason"] = "running"
            else:
                row["stop_reason"] = (self.stop or {}).get("exit_status", "unfinished")
        except (StoreError, InputError) as error:
            row["stop_reason"] = "unreadable"
            row |= encode_warnings([Caveat("unreadable", str(error))])
        named = {key: start.get(key) for key in ("scan_id", "time", "plan_name", "sample")}
        ours = start.get(KEY, {})
        return (
            row | named | {"rig": ours.get("rig", {}).get("name"), "resumes": ours.get("resumes")}
        )


class JournalRun(StoredRun):
    """A run read from its journal."""

    def __init__(self, uid: str, path: Path, find: Callable[[str], StoredRun]) -> None:
        super().__init__(uid, str(path), find)
        self.path = path

    def documents(self) -> Iterator[Entry]:
        return read_forwards(self.path)

    def _backwards(self) -> Iterator[Entry]:
        return read_backwards(self.path)

    @property
    def running(self) -> bool:
        return is_being_written(self.path)
