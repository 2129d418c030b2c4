"""Tells apart the things that can be analysed, and reads each."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property, partial
from itertools import chain
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ..agent import Agent
from ..core.errors import InputError
from ..documents import Recorded, read_start
from ..formats import (
    Contents,
    Curve,
    Stack,
    contents_of_array,
    curve_from,
    is_stack,
    read_file,
    stack_from,
)
from ..maps import MapAgent
from ..options import CurveOptions, FileOptions, StackOptions
from ..store import MEASURED, Find, StoredRun, as_stored, look_up, open_journal, open_store
from ._counts_table import is_counts_table, read_counts
from ._record import Record, one_after_another
from ._runs import Receiver, Replayed, is_document, stored_in

#: What can be analysed. What is `Replayed` here is the run of a map.
Found = Record | Curve | Stack | Replayed | MapAgent


class Sources:
    """`store` is where to look runs up: a folder, an address, or anything indexed by uid.

    `settings` are those of `analyze`.
    """

    def __init__(self, store: Any, settings: Mapping[str, Any]) -> None:
        self._given = store is not None
        self._store = store if self._given else "runs"
        self._settings = settings
        self._options = FileOptions(**FileOptions.among(settings))
        self._receiver = Receiver(self._in_store)
        self._homes: dict[str, Find] = {}  # where else to find the run that each one resumes
        self._read_a_table = False

    def read(self, source: Any) -> list[Found]:
        """A record for each measurement of counts in `source`, and each curve, stack or map."""
        found = list(self._each(source))
        if not found:
            raise InputError("there is nothing to analyse: give a run or a file")
        if not self._read_a_table and any(map(self._settings.get, FileOptions.declared)):
            *flags, last = (f"--{name.replace('_', '-')}" for name in FileOptions.declared)
            raise InputError(f"{', '.join(flags)} and {last} are for tables, not for runs")
        # Chains are followed last, so that a run may be listed before the one that it resumes.
        runs = {item.uid: item for item in found if isinstance(item, StoredRun)}
        replayed = {uid: self._replayed(run, runs) for uid, run in runs.items()}
        resumed = {run.uid for each in replayed.values() for run in each.chain[:-1]}
        records = {uid: each.record() for uid, each in replayed.items()}
        wanted = (
            records[item.uid] or replayed[item.uid] if isinstance(item, StoredRun) else item
            for item in found
            if not (isinstance(item, StoredRun) and item.uid in resumed and records[item.uid])
        )
        return list({id(item): item for item in wanted}.values())

    def _replayed(self, run: StoredRun, among: Mapping[str, StoredRun]) -> Replayed:
        read_start(run.start)
        replayed = Replayed(run, homes=[among.__getitem__, self._homes.get(run.uid, run._find)])
        replayed.catch_up(run.source.documents(MEASURED))
        return replayed

    def _in_store(self, uid: str) -> StoredRun:
        return stored_in(self._catalog if self._given else None, uid)

    @cached_property
    def _catalog(self) -> Any:
        return catalog_of(self._store)

    def _each(self, source: Any) -> Iterator[StoredRun | Found]:
        if isinstance(source, Curve | MapAgent):
            yield source
        elif isinstance(source, np.ndarray) and source.ndim > 1:
            yield self._stack(contents_of_array(source))
        elif isinstance(source, Agent):
            yield _from_agent(source)
        elif is_file(source):
            yield from self._from_file(Path(source).expanduser())
        elif isinstance(source, str | Integral):
            yield from self._each(self._look_up(source))
        elif isinstance(source, StoredRun):
            yield source.chain()[-1]  # which raises if its store lacks an earlier run
        elif isinstance(stored := as_stored(source), StoredRun):  # a header, or a run in Tiled
            self._homes[stored.uid] = self._in_store
            yield stored
        elif hasattr(source, "documents"):  # a databroker header, which knows its broker, or a run
            yield from self._from_documents(source.documents(), getattr(source, "db", None))
        elif isinstance(source, Iterable) and not isinstance(source, Mapping | bytes):
            items = iter(source)
            for first in items:
                if is_document(first):
                    yield from self._from_documents(chain([first], items), None)
                else:
                    yield from self._each(first)
        else:
            raise InputError(f"cannot analyse {source!r:.60}: give a run, documents or a file")

    def _look_up(self, key: Any) -> Any:
        try:
            return look_up(self._catalog, key)
        except LookupError:
            raise InputError(f"no run {key!r} in the catalog") from None

    def _from_documents(self, documents: Iterable[Any], home: Any) -> Iterator[StoredRun]:
        for run in self._receiver.read(documents):
            self._homes[run.uid] = self._in_store if self._given else partial(stored_in, home)
            yield run

    def _from_file(self, path: Path) -> Iterator[StoredRun | Found]:
        if _is_journal(path):
            yield open_journal(path.resolve(), lambda uid: stored_in(self._catalog, uid))
            return
        if path.is_dir() and not is_one_stack(path):
            raise InputError(f"{path} is a folder; analyze_files gives a table of its files")
        self._read_a_table = True
        options = self._options
        contents = read_file(path, options)
        has_region = self._settings.get("region") is not None
        if is_stack(contents, options, has_region or bool(StackOptions.among(self._settings))):
            yield self._stack(contents)
        elif options.columns or not is_counts_table(contents):
            yield curve_from(contents, "time", options)
        else:
            yield read_counts(contents, options.unit)

    def _stack(self, contents: Contents) -> Stack:
        self._read_a_table = True
        settings = StackOptions(**StackOptions.among(self._settings))
        reference = CurveOptions(**CurveOptions.among(self._settings)).reference
        return stack_from(contents, self._options, settings, reference)


def is_one_stack(folder: Path) -> bool:
    """Whether most of its files are TIFF files with one image each. The first stands for all."""
    files = sorted(each for each in folder.glob("[!.]*") if each.is_file())
    tiffs = [each for each in files if each.suffix.lower() in (".tif", ".tiff")]
    if len(tiffs) <= max(len(files) / 2, 2):
        return False
    try:
        arrays = read_file(tiffs[0]).arrays
    except InputError:
        return False
    return [each.name for each in arrays if len(each.shape) > 1] == ["image"]


def _is_journal(path: Path) -> bool:
    """By its ending, unless it starts like a lab's own JSON: a damaged one must be told as such."""
    if path.suffix.lower() != ".jsonl" or not os.access(path, os.R_OK) or not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(200)
    return not start.startswith((b'{"', b"[")) or bool(
        re.search(rb'"format"|"line"|journal', start)
    )


def catalog_of(store: Any) -> Any:
    """The store at a folder or address; anything else is taken to be indexed by uid already."""
    return open_store(store) if isinstance(store, str | os.PathLike) else store


def is_file(source: Any) -> bool:
    """No uid has a dot or a slash, and no file can take the place of ``last`` or a scan id."""
    if not isinstance(source, str):
        return isinstance(source, os.PathLike)
    if re.fullmatch(r"last|\d*", source):
        return False
    return bool(re.search(r"[./\\]", source)) or os.path.isfile(source)  # noqa: PTH113


def _from_agent(agent: Agent) -> Record:
    settings = agent.settings
    batches = [Recorded(batch, counts, 0.0) for batch, counts in agent.history]
    playing = (recorded.batch.duration(settings["shot_overhead"]) for recorded in batches)
    numbers = range(1, len(batches) + 1)
    return Record("the agent", one_after_another(batches, playing), numbers, settings, timed=False)
