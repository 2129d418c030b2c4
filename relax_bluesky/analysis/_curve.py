"""A curve in a file: a swept quantity, one or two traces, and perhaps their errors."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..caveats import Caveat
from ..errors import InputError
from ..quantities import parse_choice
from ._table import Table, read_table
from ._units import header_unit

MAX_POINTS = 50_000

_SWEPT = {  # the likeliest names first
    "time": (r"delay|tau|\u03c4|wait|dark|duration|length|controlled", r"time|zeit|^t\b|^t_|^x\b"),
    "frequency": (r"freq|controlled", r"^f\b|^f_|^x\b"),
}
_ERROR = re.compile(
    r"err|sigma|\u03c3|uncert|\u00b1|\+/?-|fehler|std|deviation|noise|\b(s\.?e\.?m?|sd|ste|dy)\b"
)
_SECOND = re.compile(r"\b(ref|norm)|(signal|error) ?2")
_NOT_A_TRACE = re.compile(
    r"^(#|no\.?|nr\.?|id|idx|row|point|step|unnamed.*)$"
    r"|\b(index|fit|fitted|residuals?|temp|temperature|sweeps?|repetitions?|runs?|timestamp)\b"
)
_ROLES = ("delay", "duration", "frequency", "signal", "error", "skip")


@dataclass(frozen=True, eq=False)
class Curve:
    """A file's points, in the file's order.

    `x` is in SI units. `traces` has one row for each trace, a reference last, and `errors` has
    the same shape, or is None. `warnings` tell of rows that were left out. `source` names the
    file, and `names` are the headings of the traces' columns.
    """

    source: str
    x: NDArray[np.float64]
    traces: NDArray[np.float64]
    errors: NDArray[np.float64] | None = None
    names: tuple[str, ...] = ()
    warnings: tuple[Caveat, ...] = ()


def read_curve(
    path: str | os.PathLike[str],
    kind: str = "time",
    *,
    unit: str | None = None,
    columns: str | Sequence[str] | None = None,
    decimal: str | None = None,
) -> Curve:
    """Read a curve against a `kind` of quantity, "time" or "frequency", from CSV, TSV or Qudi.

    The options settle what the file at `path` leaves open, and an error says when one is needed.
    `unit` is the swept column's, `columns` gives each column's role, as in
    ``"delay,signal,error,skip"``, and `decimal` is "point" or "comma".
    """
    parse_choice(kind, _SWEPT, "kind of curve")
    return curve_from_table(read_table(path, decimal), kind, unit, columns)


def curve_from_table(
    table: Table, kind: str, unit: str | None, columns: str | Sequence[str] | None
) -> Curve:
    """As `read_curve`, for a table that is already read."""
    if len(table.lines) > MAX_POINTS:
        raise InputError(f"{table.source} has more than a curve's limit of {MAX_POINTS} points")
    swept, signals, sigmas = _given_roles(table, columns) if columns else _find_roles(table, kind)
    x = table.quantities(swept, kind, unit, "--unit")
    if (x < 0).any():
        raise table.error(int((x < 0).argmax()), f"{table.label(swept)} is negative")
    traces = np.array([table.numbers(column) for column in signals])
    errors = np.array([table.numbers(column) for column in sigmas]).reshape(-1, len(x))
    if (errors < 0).any():
        raise table.error(int((errors < 0).any(axis=0).argmax()), "an error is negative")
    if not (errors > 0).any():  # Qudi writes zeros where its analysis has no errors
        errors = errors[:0]
    complete = ~np.isnan(np.vstack([x, traces, errors])).any(axis=0)
    if not complete.any():
        raise InputError(f"{table.source} has no row with a value in every column")
    warnings = []
    if not complete.all():
        lines = [str(table.lines[row]) for row in np.flatnonzero(~complete).tolist()]
        listed = ", ".join(lines[:5]) + (f" and {len(lines) - 5} more" if lines[5:] else "")
        text = f"rows with a missing value were left out: line {listed}"
        warnings.append(Caveat("missing-values", text, count=len(lines)))
    return Curve(
        table.source,
        x[complete],
        traces[:, complete],
        errors[:, complete] if len(errors) else None,
        tuple(table.names[column] for column in signals),
        tuple(warnings),
    )


def _given_roles(table: Table, columns: str | Sequence[str]) -> tuple[int, list[int], list[int]]:
    listed = columns.split(",") if isinstance(columns, str) else columns
    roles = [parse_choice(role.strip().lower(), _ROLES, "role in --columns") for role in listed]
    if len(roles) != len(table.columns):
        raise InputError(
            f"--columns names {len(roles)} columns, but {table.source} has {len(table.columns)}"
        )
    swept, signals, sigmas = (
        [column for column, role in enumerate(roles) if role in wanted]
        for wanted in (_ROLES[:3], ["signal"], ["error"])
    )
    if len(swept) != 1 or len(signals) not in (1, 2) or len(sigmas) not in (0, len(signals)):
        raise InputError(
            "--columns needs one delay, duration or frequency, one or two signals, "
            "and an error for each signal or for none"
        )
    return swept[0], signals, sigmas


def _find_roles(table: Table, kind: str) -> tuple[int, list[int], list[int]]:
    words = [re.sub(r"[_\s]+", " ", name.lower()) for name in table.names]
    numeric = [column for column in range(len(words)) if table.is_numeric(column)]
    named = any(words)
    if named:  # a spreadsheet's or a data frame's row numbers
        numeric = [
            c
            for c in numeric
            if words[c] not in ("", "i", "n") or not _counts_rows(table.columns[c])
        ]
    swept = _find_swept(table, kind, numeric, words)
    others = [
        column
        for column in numeric
        if column != swept
        and not _NOT_A_TRACE.search(words[column])
        and not header_unit(table.names[column], "time")
    ]
    sigmas = [column for column in others if _ERROR.search(words[column])]
    signals = [column for column in others if column not in sigmas]
    varying = [column for column in signals if len(set(table.columns[column]) - {""}) > 1]
    if varying and len(sigmas) < len(signals):
        signals = varying  # the rest are settings, copied to every row
    if not signals:
        raise _unclear(table, kind, "no column of numbers looks like a signal")
    if len(signals) > 2 or len(sigmas) not in (0, len(signals)):
        raise _unclear(table, kind, "it is unclear which columns are the signals and their errors")
    if len(signals) == 2 and len({words[column] for column in signals} - {""}) < 2:
        raise _unclear(table, kind, f"{table.label(signals[1])} may be a second trace or an error")
    for group in (signals, sigmas):
        group.sort(key=lambda column: bool(_SECOND.search(words[column])))
    return swept, signals, sigmas


def _find_swept(table: Table, kind: str, numeric: list[int], words: list[str]) -> int:
    with_unit = [column for column in numeric if header_unit(table.names[column], kind)]
    likely, possible = ([c for c in numeric if re.search(name, words[c])] for name in _SWEPT[kind])
    for candidates in (likely, with_unit, possible):
        found = [column for column in candidates if column in with_unit] or candidates
        found = [column for column in found if len(set(table.columns[column])) > 1] or found
        if len(found) > 1:
            labels = " or ".join(table.label(column) for column in found)
            raise _unclear(table, kind, f"the swept column may be {labels}")
        if found:
            return found[0]
    other = "frequency" if kind == "time" else "time"
    if not numeric:
        raise InputError(f"{table.source} has no column of numbers")
    if header_unit(table.names[numeric[0]], other):
        raise InputError(f"{table.source}: {table.label(numeric[0])} is a {other}, not a {kind}")
    return next((c for c in numeric if not _NOT_A_TRACE.search(words[c])), numeric[0])


def _counts_rows(cells: Sequence[str]) -> bool:
    return any(all(cell == str(n) for n, cell in enumerate(cells, first)) for first in (0, 1))


def _unclear(table: Table, kind: str, problem: str) -> InputError:
    swept = "delay" if kind == "time" else "frequency"
    return InputError(
        f"{table.source}: {problem}; give a role to each of its {len(table.columns)} columns with "
        f"--columns ({swept}, signal, error or skip), as in --columns {swept},signal,error"
    )
