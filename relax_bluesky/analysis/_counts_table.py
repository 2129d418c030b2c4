"""The counts table: CSV with one row for each shot of each batch."""

import csv
import json
import re
from collections import defaultdict
from collections.abc import Mapping
from math import gcd
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..documents import Recorded
from ..errors import InputError
from ..options import FIT_SETTINGS, AgentOptions
from ..physics import Batch, Shot
from ._record import Record, one_after_another
from .files import Column, Contents

VERSION = 1
COLUMNS = ("batch", "prepare", "read", "delay", "readouts", "counts")
_SHOT_OVERHEAD = 4e-6  # s; only places the batches on a figure's time axis


def _by_heading(table: Contents) -> dict[str, list[Any]]:
    """The columns under each of our headings, whatever their case and unit."""
    found = defaultdict(list)
    for column in table.arrays:
        word = re.sub(r"\s*[(\[].*", "", column.heading.lower()).strip()
        word = "delay" if re.match(r"delay($|[\s_/,.-]|[nu\u00b5m]?s$)", word) else word
        if word in (*COLUMNS, "settings") and column.shape:
            found[word].append(column)
    return found


def is_counts_table(table: Contents) -> bool:
    """Whether a file is meant as one, even if it lacks a column: it must not pass for a curve."""
    found = set(_by_heading(table))
    return bool(found & {"prepare", "read"}) or {"batch", "readouts"} <= found


def read_counts(table: Contents, unit: str | None) -> Record:
    """The batches in a counts table, in the order of their numbers."""
    columns = _by_heading(table)
    if not all(isinstance(column, Column) for found in columns.values() for column in found):
        raise InputError(f"{table.source} holds counts, which are read from CSV or .xlsx only")
    for name in COLUMNS:
        if len(columns[name]) != 1:
            fault = "has more than one" if columns[name] else "has no"
            raise InputError(
                f"{table.source} {fault} column {name!r}; a counts table has the columns "
                "batch, prepare, read, delay (s), readouts, counts"
            )
    if len({columns[name][0].group for name in COLUMNS}) > 1:
        raise InputError(f"{table.source}: the columns of a counts table must be on one sheet")
    number, prepare, read, delay, readouts, counts = (
        _values(name, columns[name][0], unit) for name in COLUMNS
    )
    order = np.argsort(number, kind="stable")
    numbers, starts = np.unique(number[order], return_index=True)
    shots: dict[tuple[Any, ...], Shot] = {}
    batches = []
    for rows in np.split(order, starts[1:]):
        totals = readouts[rows].astype(int).tolist()
        repetitions = gcd(*totals)
        repeats = [total // repetitions for total in totals]
        keys = zip(*(c[rows].tolist() for c in (prepare, read, delay)), repeats, strict=True)
        cycle = [shots.get(key) or shots.setdefault(key, Shot(*key)) for key in keys]
        batches.append(Recorded(Batch(cycle, repetitions), counts[rows], 0.0))
    playing = (recorded.batch.duration(_SHOT_OVERHEAD) for recorded in batches)
    return Record(
        table.source,
        one_after_another(batches, playing),
        numbers.astype(int).tolist(),
        _read_settings(columns["settings"][0]) if columns["settings"] else {},
        timed=False,
    )


def _values(name: str, column: Column, unit: str | None) -> NDArray[np.float64]:
    if name == "delay":
        values = column.quantities("time", unit)
        right, need = values >= 0, "zero or more"
    elif name in ("prepare", "read"):
        values = column.numbers()
        right, need = np.isin(values, (-1, 0, 1)), "-1, 0 or 1"
    else:
        values, least = column.numbers(), int(name == "readouts")
        right = (values >= least) & (values == np.rint(values)) & (values <= 2**53)
        need = f"a whole number from {least} to 9e15"
    if not right.all():
        row = int(right.argmin())
        cell = column.cells[row]
        raise column.error(row, f"{name} must be {need}, not {repr(cell) if cell else 'empty'}")
    return values


def _read_settings(column: Column) -> dict[str, Any]:
    cells = column.cells
    written = [cell for cell in dict.fromkeys(cells) if cell]
    if not written:
        return {}
    row = cells.index(written[-1])
    if len(written) > 1:
        raise column.error(row, "these settings differ from earlier ones; keep one kind")
    pairs = dict(entry.partition("=")[::2] for entry in written[0].lower().split())
    if pairs.pop("version", None) != str(VERSION):
        remedy = "if a newer release wrote them, upgrade relax-bluesky"
        raise column.error(row, f"the settings do not say version={VERSION}; {remedy}")
    try:
        given = {name: _parse(name, text) for name, text in pairs.items()}
    except ValueError:
        raise column.error(row, f"cannot read the settings {written[0][:200]!r}") from None
    defaults = AgentOptions().as_dict()
    return {name: defaults[name] for name in FIT_SETTINGS} | given


def _parse(name: str, text: str) -> Any:
    if name not in FIT_SETTINGS:
        raise ValueError(name)
    if ":" in text:
        return [float(bound) for bound in text.split(":")]
    return text if FIT_SETTINGS[name].kind.choices else json.loads(text)


def write_counts(path: Path, record: Record, settings: Mapping[str, Any] | None) -> None:
    """Write a counts table. Any `settings` go in a further column, on each batch's first row.

    No cell holds text from a user, so none can be taken for a formula.
    """
    heading = ["delay (s)" if name == "delay" else name for name in COLUMNS]
    note = []
    if settings is not None:
        # Defaults are left out, so that a release that lacks a setting can still read the rest.
        defaults = AgentOptions().as_dict()
        entries: dict[str, Any] = {"version": VERSION}
        for name in FIT_SETTINGS:
            if (value := settings[name]) != defaults[name]:
                entries[name] = ":".join(map(repr, value)) if isinstance(value, list) else value
        note = [" ".join(f"{name}={value}".lower() for name, value in entries.items())]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(heading + ["settings"] * len(note))
        for number, (batch, counts, _) in zip(record.numbers, record.batches, strict=True):
            for place, (shot, count) in enumerate(zip(batch.shots, counts.tolist(), strict=True)):
                readouts = shot.repeats * batch.repetitions
                row = [number, shot.prepare, shot.read, shot.delay, readouts, f"{count:.17g}"]
                writer.writerow(row + ([""] * len(note) if place else note))
