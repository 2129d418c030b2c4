"""Copies journals into a Tiled catalog, and remembers how much of each is there."""

import json
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..documents import COUNTS, KEY, describe_shots, unpack_shots
from ..errors import StoreError
from ._journal import Entry, write_atomically
from ._run import JournalRun

if TYPE_CHECKING:
    from tiled.client.container import Container

_SHOT = "relax-bluesky-shot-"  # starts the uid of each unpacked row, which Tiled does not keep

logger = logging.getLogger("relax_bluesky")


class Index:
    """The size that each journal had when it was copied. Hold a lock while using one."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._runs: dict[str, dict[str, Any]] = {}
        with suppress(FileNotFoundError, ValueError):
            self._runs = json.loads(path.read_bytes())

    def behind(self, runs: Iterable[JournalRun]) -> list[JournalRun]:
        """The runs that the catalog lacks, in whole or in part."""
        return [r for r in runs if self._runs.get(r.uid, {}).get("size") != r.path.stat().st_size]

    def update(
        self, client: "Container", runs: list[JournalRun], check: Callable[[], None]
    ) -> None:
        """Copy these runs; one that is damaged, as far as it can be read.

        If Tiled fails, `check` raises when the catalog is to blame. Otherwise the run is, and it
        must not keep the others out.
        """
        if len(runs) > 20:
            logger.warning("adding %d runs to the catalog, at about a second each", len(runs))
        for run in runs:
            size = run.path.stat().st_size
            self._note(run.uid, {})  # so that a copy cut short is made again
            try:
                entry = {"size": size, "fault": _copy(run, client)}
            except Exception as error:
                check()
                entry = {"fault": f"Tiled would not take it ({error})"}
            self._note(run.uid, entry)

    def keep_only(self, client: "Container", runs: Iterable[JournalRun]) -> None:
        """Drop from the catalog the runs whose journals have gone."""
        for uid in self._runs.keys() - {run.uid for run in runs}:
            _delete(client, uid)
            self._note(uid, None)

    def report_faults(self) -> None:
        for uid, entry in self._runs.items():
            if fault := entry.get("fault"):
                warnings.warn(
                    f"the catalog lacks some or all of run {uid[:8]}: {fault}", stacklevel=2
                )

    def _note(self, uid: str, entry: dict[str, Any] | None) -> None:
        if entry is None:
            del self._runs[uid]
        else:
            self._runs[uid] = entry
        write_atomically(self._path, json.dumps(self._runs).encode())


def _delete(client: "Container", uid: str) -> None:
    from tiled.queries import Eq

    if len(client.search(Eq("start.uid", uid))):
        client.delete_contents(uid, recursive=True, external_only=False)


def _copy(run: JournalRun, client: "Container") -> str | None:
    """Write a run into the catalog afresh. Returns what is wrong with its journal, if anything."""
    from bluesky_tiled_plugins.writing.tiled_writer import RunNormalizer, TiledWriter
    from event_model import DocumentNames

    class Normalizer(RunNormalizer):
        def event(self, doc: Any) -> None:
            if doc["uid"].startswith(_SHOT):  # made just now; checking each would take minutes
                self.dispatcher.process(DocumentNames.event, doc)
            else:
                super().event(doc)

    _delete(client, run.uid)
    writer = TiledWriter(client, normalizer=Normalizer, max_array_size=0)
    fault, last = None, None
    try:
        for last, document in _one_row_per_shot(run.documents()):
            writer(last, document)
    except StoreError as error:
        fault = str(error)
    if last not in (None, "stop"):
        # The writer flushes its rows only on a stop document: give it one, and take that back.
        stop = {"uid": run.uid, "run_start": run.uid, "time": 0.0, "exit_status": "abort"}
        writer("stop", stop)
        node = client[run.uid]
        kept = {key: value for key, value in node.metadata.items() if key != "stop"}
        node.replace_metadata(kept | {"unfinished": True}, drop_revision=True)
    return fault


def _one_row_per_shot(documents: Iterable[Entry]) -> Iterator[Entry]:
    """Unpack the counts stream: a table of shots suits any database, and any reader."""
    ours, descriptors, rows = False, set(), 0
    for name, document in documents:
        if name == "start":
            ours = KEY in document
        elif name == "descriptor" and ours and document.get("name") == COUNTS:
            descriptors.add(document["uid"])
            document["data_keys"] = describe_shots(document["data_keys"])
        elif name == "event" and document["descriptor"] in descriptors:
            timestamps = {**document["timestamps"], "shots": document["time"]}
            for data in unpack_shots(document["data"]):
                rows += 1
                row = {"uid": f"{_SHOT}{rows}", "seq_num": rows, "data": data}
                yield name, document | row | {"timestamps": timestamps}
            continue
        elif name == "stop" and rows:
            document["num_events"] = {**document.get("num_events", {}), COUNTS: rows}
        yield name, document
