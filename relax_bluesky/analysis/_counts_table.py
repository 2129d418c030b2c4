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

from ..core.errors import InputError
from ..documents import Recorded
from ..formats import Column, Contents
from ..options import FIT_SETTINGS, AgentOptions
from ..physics import Array, Batch, Readings, Shot, errors_of
from ._record import Record, one_after_another
from ._saving import spreadsheet_cell

#: A table with errors has a later version, so that no reader takes it for photon counts.
VERSION, VERSION_WITH_ERRORS = 1, 2
#: Settings with these values are left out, so that a release that lacks one can read the rest.
_UNWRITTEN = AgentOptions(stretch=False).as_dict()
COLUMNS = ("batch", "prepare", "read", "delay", "readouts", "counts")
_SHOT_OVERHEAD = 4e-6  # s; only places the batches on a figure's time axis


def _by_heading(table: Contents) -> dict[str, list[Any]]:
    """The columns under each of our headings, whatever their case and unit."""
    found = defaultdict(list)
    for column in table.arrays:
        word = re.sub(r"\s*[(\[].*", "", column.heading.lower()).strip()
        word = "delay" if re.match(r"delay($|[\s_/,.-]|[nu\u00b5m]?s$)", word) else word
        word = "error" if word == "errors" else word
        if word in (*COLUMNS, "error", "settings", "sample") and column.shape:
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
    number, prepare, read, delay, readouts = (
        _values(name, columns[name][0], unit) for name in COLUMNS[:-1]
    )
    settings = _read_settings(columns["settings"][0]) if columns["settings"] else {}
    counts = _counts(table.source, columns)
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
        settings,
        timed=False,
        sample=next((cell for each in columns["sample"] for cell in each.cells if cell), None),
    )


def _counts(source: str, columns: dict[str, list[Column]]) -> Array:
    """Photon counts; or, beside a column of errors, values of any sign and unit."""
    errors = [column for column in columns["error"] if column.is_numeric]
    if len(errors) > 1:
        raise InputError(f"{source} has more than one column 'error'")
    if not errors:
        notes = [cell for each in columns["settings"] for cell in each.cells]
        if any(f"version={VERSION_WITH_ERRORS}" in cell.split() for cell in notes):
            raise InputError(f"{source} was written with a column 'error', which it now lacks")
        return _values("counts", columns["counts"][0], None)
    values, sigmas = _values("value", columns["counts"][0], None), _values("error", errors[0], None)
    try:
        return Readings(values, sigmas)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _values(name: str, column: Column, unit: str | None) -> NDArray[np.float64]:
    if name == "delay":
        values = column.quantities("time", unit)
        right, need = values >= 0, "zero or more"
    elif name in ("prepare", "read"):
        values = column.numbers()
        right, need = np.isin(values, (-1, 0, 1)), "-1, 0 or 1"
    elif name == "value":
        name, values = "counts", column.numbers()
        right, need = np.isfinite(values), "a number"
    elif name == "error":
        values = column.numbers()
        right, need = values > 0, "above zero"
    else:
        values, least = column.numbers(), int(name == "readouts")
        right = (values >= least) & (values == np.rint(values)) & (values <= 2**53)
        need = f"a whole number from {least} to 9e15"
        if name == "counts":
            need += " (for other values, add a column 'error')"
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
    if pairs.pop("version", None) not in (str(VERSION), str(VERSION_WITH_ERRORS)):
        remedy = "if a newer release wrote them, upgrade relax-bluesky"
        raise column.error(row, f"the settings do not say version=1 or version=2; {remedy}")
    try:
        given = {name: _parse(name, text) for name, text in pairs.items()}
    except ValueError:
        raise column.error(row, f"cannot read the settings {written[0][:200]!r}") from None
    return {name: _UNWRITTEN[name] for name in FIT_SETTINGS} | given


def _parse(name: str, text: str) -> Any:
    if name not in FIT_SETTINGS:
        raise ValueError(name)
    if ":" in text:
        return [float(bound) for bound in text.split(":")]
    if (name, text) == ("stretch", "none"):
        return None
    return text if FIT_SETTINGS[name].kind.choices else json.loads(text)


def errors_in(record: Record) -> list[Array] | None:
    """Each batch's errors, or None if the record holds photon counts."""
    errors = [each for batch in record.batches if (each := errors_of(batch.counts)) is not None]
    return errors or None


def write_counts(path: Path, record: Record, settings: Mapping[str, Any] | None) -> None:
    """Write a counts table. Any `settings` and sample go on each batch's first row."""
    has_errors = errors_in(record) is not None
    heading = ["delay (s)" if name == "delay" else name for name in COLUMNS]
    heading += ["error"] if has_errors else []
    notes = {}
    if settings is not None or has_errors:
        notes["settings"] = _written(settings or {}, VERSION_WITH_ERRORS if has_errors else VERSION)
    if record.sample:
        notes["sample"] = spreadsheet_cell(record.sample)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*heading, *notes])
        for number, (batch, counts, _) in zip(record.numbers, record.batches, strict=True):
            for place, (shot, cells) in enumerate(zip(batch.shots, _cells(counts), strict=True)):
                readouts = shot.repeats * batch.repetitions
                row = [number, shot.prepare, shot.read, shot.delay, readouts, *cells]
                writer.writerow([*row, *([""] * len(notes) if place else notes.values())])


def _cells(counts: Array) -> list[list[str]]:
    """Each shot's count, or its value and its error, with every digit."""
    errors = errors_of(counts)
    if errors is None:
        return [[f"{count:.17g}"] for count in counts.tolist()]
    pairs = zip(counts.tolist(), errors.tolist(), strict=True)
    return [[f"{value:.16e}", f"{error:.16e}"] for value, error in pairs]


def _written(settings: Mapping[str, Any], version: int) -> str:
    entries: dict[str, Any] = {"version": version}
    for name in FIT_SETTINGS:
        if (value := settings.get(name, _UNWRITTEN[name])) != _UNWRITTEN[name]:
            entries[name] = ":".join(map(repr, value)) if isinstance(value, list) else value
    return " ".join(f"{name}={value}".lower() for name, value in entries.items())
