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
from ._table import Table

VERSION = 1
COLUMNS = ("batch", "prepare", "read", "delay", "readouts", "counts")
_SHOT_OVERHEAD = 4e-6  # s; only places the batches on a figure's time axis


def _positions(table: Table) -> dict[str, list[int]]:
    """The columns under each of our headings, whatever their case and unit."""
    found = defaultdict(list)
    for column, name in enumerate(table.names):
        word = re.sub(r"\s*[(\[].*", "", name.lower()).strip()
        word = "delay" if re.match(r"delay($|[\s_/,.-]|[nu\u00b5m]?s$)", word) else word
        if word in (*COLUMNS, "settings"):
            found[word].append(column)
    return found


def is_counts_table(table: Table) -> bool:
    """Whether a table is meant as one, even if it lacks a column: it must not pass for a curve."""
    found = set(_positions(table))
    return bool(found & {"prepare", "read"}) or {"batch", "readouts"} <= found


def read_counts(table: Table, unit: str | None) -> Record:
    """The batches in a counts table, in the order of their numbers."""
    positions = _positions(table)
    for name in COLUMNS:
        if len(positions[name]) != 1:
            fault = "has more than one" if positions[name] else "has no"
            raise InputError(
                f"{table.source} {fault} column {name!r}; a counts table has the columns "
                "batch, prepare, read, delay (s), readouts, counts"
            )
    number, prepare, read, delay, readouts, counts = (
        _column(table, name, positions[name][0], unit) for name in COLUMNS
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
        _read_settings(table, positions["settings"][0]) if positions["settings"] else {},
        timed=False,
    )


def _column(table: Table, name: str, column: int, unit: str | None) -> NDArray[np.float64]:
    if name == "delay":
        values = table.quantities(column, "time", unit, "--unit")
        right, need = values >= 0, "zero or more"
    elif name in ("prepare", "read"):
        values = table.numbers(column)
        right, need = np.isin(values, (-1, 0, 1)), "-1, 0 or 1"
    else:
        values, least = table.numbers(column), int(name == "readouts")
        right = (values >= least) & (values == np.rint(values)) & (values <= 2**53)
        need = f"a whole number from {least} to 9e15"
    if not right.all():
        row = int(right.argmin())
        cell = table.columns[column][row]
        raise table.error(row, f"{name} must be {need}, not {repr(cell) if cell else 'empty'}")
    return values


def _read_settings(table: Table, column: int) -> dict[str, Any]:
    cells = table.columns[column]
    written = [cell for cell in dict.fromkeys(cells) if cell]
    if not written:
        return {}
    row = cells.index(written[-1])
    if len(written) > 1:
        raise table.error(row, "these settings differ from earlier ones; keep one kind")
    pairs = dict(entry.partition("=")[::2] for entry in written[0].lower().split())
    if pairs.pop("version", None) != str(VERSION):
        remedy = "if a newer release wrote them, upgrade relax-bluesky"
        raise table.error(row, f"the settings do not say version={VERSION}; {remedy}")
    try:
        given = {name: _parse(name, text) for name, text in pairs.items()}
    except ValueError:
        raise table.error(row, f"cannot read the settings {written[0][:200]!r}") from None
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
