"""The one reader of text tables: finds the delimiter, the header and the rows among the rest."""

import csv
import os
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..quantities import parse_choice
from . import _qudi
from ._text import decimal_marks, is_ambiguous, is_missing, is_number, read_text, to_number
from ._units import header_unit, is_unit, scaled, split_quantity

_DELIMITERS = ("\t", ";", "|", ",", " ")  # a tie goes to the earlier
_DECIMALS = {"point": ".", "comma": ","}
_COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|//)')  # but not Excel's #VALUE!
_SUMMARY = re.compile(r"(total|sum|mean|average)s?:?", re.IGNORECASE)
_MAX_COLUMNS = 1000


@dataclass(frozen=True)
class Table:
    """A file's cells as text, by column. `names` are empty where the file has no header."""

    source: str
    names: tuple[str, ...]
    columns: tuple[Sequence[str], ...]
    lines: Sequence[int]
    preamble: tuple[str, ...]
    delimiter: str
    decimal: str | None

    def label(self, column: int) -> str:
        """What a message calls a column."""
        return repr(self.names[column]) if self.names[column] else f"column {column + 1}"

    def error(self, row: int, problem: str) -> InputError:
        """An error that names the file and the line of a row."""
        return InputError(f"{self.source}, line {self.lines[row]}: {problem}")

    def is_numeric(self, column: int) -> bool:
        """Whether a column holds numbers, rather than labels, dates or notes."""
        cells = [cell for cell in self.columns[column][:200] if not is_missing(cell)]
        return 2 * sum(map(_is_value, cells)) >= len(cells) > 0

    def numbers(self, column: int) -> NDArray[np.float64]:
        """A column's values, with NaN where one is missing."""
        return self._numbers(column, self.columns[column])

    def quantities(self, column: int, kind: str, unit: str | None, option: str) -> NDArray:
        """A column in SI units. The unit is in the header, in each cell, or else `unit`."""
        name, cells = self.label(column), self.columns[column]
        if unit is not None and not is_unit(unit, kind):
            raise InputError(f"{option}: {unit!r} is not a unit of {kind}")
        stated = header_unit(self.names[column], kind)
        if stated and unit and scaled(1, stated, kind) != scaled(1, unit, kind):
            raise InputError(f"{self.source}: {name} is in {stated}, but {option} says {unit}")
        parts = {cell: split_quantity(cell) for cell in set(cells)}
        values = self._numbers(column, [parts[cell][0] for cell in cells])
        known: dict[str, float] = {}
        for row, cell in enumerate(cells):
            if cell not in known:
                own = parts[cell][1] or stated or unit
                if own and not is_unit(own, kind):
                    raise self.error(row, f"{cell!r} is not a {kind}")
                if not own and abs(values[row]) > 0:
                    example = "us" if kind == "time" else "MHz"
                    raise InputError(
                        f"{self.source}: {name} names no unit of {kind}; add one to the header, "
                        f"as in '({example})', or give it with {option}"
                    )
                known[cell] = scaled(values[row], own, kind) if own else values[row]
        return np.array([known[cell] for cell in cells])

    def _numbers(self, column: int, cells: Sequence[str]) -> NDArray[np.float64]:
        distinct = dict.fromkeys(cells)
        decimal = self._decimal_for(cells, list(distinct))
        values = {cell: to_number(cell, decimal) for cell in distinct}
        for cell, value in values.items():
            if value is None or abs(value) > 1e100:
                problem = "is not a number" if value is None else "is out of range"
                raise self.error(
                    cells.index(cell), f"{cell[:40]!r} in {self.label(column)} {problem}"
                )
        return np.array([values[cell] for cell in cells], dtype=float)

    def _decimal_for(self, cells: Sequence[str], distinct: list[str]) -> str:
        doubtful = [cell for cell in distinct if is_ambiguous(cell)]
        if self.decimal or not doubtful:
            return self.decimal or "."
        marks = decimal_marks(distinct) or self._decimal_marks
        if len(marks) == 1:
            return next(iter(marks))
        # With nothing to prove it, a point is still a decimal point where a comma separates the
        # cells, or in a column that does not mix 987 with 1.012.
        if not marks and all("." in cell for cell in doubtful):
            uniform = self.delimiter != ";" and len(doubtful) == len(distinct)
            if self.delimiter == "," or uniform:
                return "."
        raise self.error(
            cells.index(doubtful[0]),
            f"{doubtful[0]!r} may have a decimal mark or a thousands separator; "
            "name the file's decimal mark with --decimal point or --decimal comma",
        )

    @cached_property
    def _decimal_marks(self) -> set[str]:
        return decimal_marks(cell for column in self.columns for cell in set(column))


def read_table(path: str | os.PathLike[str], decimal: str | None = None) -> Table:
    """Read a CSV, TSV or space-separated file. `decimal` is "point" or "comma", if in doubt."""
    mark = None if decimal is None else _DECIMALS[parse_choice(decimal, _DECIMALS, "decimal mark")]
    source = str(path)
    lines = read_text(Path(path)).split("\n")
    try:
        delimiter = _find_delimiter(lines)
        start = _find_start(lines, delimiter)
        if start is None:
            raise InputError(f"{source} has no table: no line holds two or more numbers")
        numbered = list(_rows(lines, start, delimiter))
    except csv.Error as error:
        raise InputError(f"{source} is not a table: {error}") from None
    while not any(map(_is_value, numbered[-1][1])) or _is_summary(numbered[-1][1]):
        if len(numbered) == 1:
            break
        numbered.pop()
    line_numbers, rows = [number for number, _ in numbered], [cells for _, cells in numbered]
    width = max(map(len, rows))
    if width > _MAX_COLUMNS:
        raise InputError(f"{source} has {width} columns; a table needs one row for each point")
    preamble = tuple(lines[:start])
    names = _qudi.column_names(preamble, width) or _find_header(preamble, delimiter, len(rows[0]))
    for number, cells in numbered:
        if names and cells[0] == names[0] and list(cells) == names:
            raise InputError(f"{source}, line {number}: a second table begins; split the file")
        if names and len(cells) > len(names):
            raise InputError(
                f"{source}, line {number}: {len(cells)} values under {len(names)} headings"
                + ("; are these decimal commas? Save with semicolons" if delimiter == "," else "")
            )
        if delimiter == " " and len(cells) < width:
            raise InputError(f"{source}, line {number}: {len(cells)} values, where {width} belong")
    headings = tuple(names or [""] * width)
    columns = tuple([row[n] if n < len(row) else "" for row in rows] for n in range(len(headings)))
    return Table(source, headings, columns, line_numbers, preamble, delimiter, mark)


def _split(line: str, delimiter: str) -> list[str]:
    """A line's cells, without their padding and without empty ones at the end."""
    if delimiter == " ":
        line = " ".join(line.split())
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [sys.intern(cell.strip().strip("'")) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_value(cell: str) -> bool:
    return is_number(split_quantity(cell)[0])


def _is_summary(cells: Sequence[str]) -> bool:
    return bool(_SUMMARY.fullmatch(next(cell for cell in cells if cell)))


def _is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def _rows(lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, tuple[str, ...]]]:
    """Each line from `start` on that has cells, with its number. A quoted note may span lines."""
    numbered = enumerate(islice(lines, start, None), start + 1)
    for number, line in numbered:
        if _is_comment(line):
            continue
        if line.count('"') % 2 and f'{delimiter}"' in delimiter + line:
            for _, more in islice(numbered, 20):
                line += " " + more
                if more.count('"') % 2:
                    break
            else:
                raise csv.Error(f"the quotation mark on line {number} is never closed")
        if cells := _split(line, delimiter):
            yield number, tuple(cells)  # which, unlike a list, the garbage collector soon ignores


def _find_delimiter(lines: list[str]) -> str:
    """The delimiter under which the most cells are numbers."""
    written = (line for line in reversed(lines) if line.strip() and not _is_comment(line))
    sample = [line[:2000] for line in islice(written, 100)]

    def score(delimiter: str) -> float:
        rows = [[cell for cell in _split(line, delimiter) if cell] for line in sample]
        values = [(sum(map(_is_value, row)), len(row)) for row in rows]
        return sum(count / total for count, total in values if count >= 2)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    # Spaces also split what tabs, padding and units do, so they count only if nothing else fits.
    marked = max(_DELIMITERS[:-1], key=scores.__getitem__)
    spaces_fit = scores[" "] > (scores[marked] if marked == "," else 2 * scores[marked])
    return " " if spaces_fit else marked


def _find_start(lines: list[str], delimiter: str) -> int | None:
    """The index of the first row of numbers, counting one with gaps, but not a title."""
    start = None
    for index, line in enumerate(islice(lines, 10_000)):
        cells = [] if _is_comment(line) else _split(line[:20_000], delimiter)
        values = sum(map(_is_value, cells))
        if values and start is None and (values >= 2 or _is_value(cells[0])):
            start = index
        elif cells and not values and not all(map(is_missing, cells)):
            start = None
        if values >= 2:
            following = [row for _, row in islice(_rows(lines, index + 1, delimiter), 3)]
            is_title = not _is_value(cells[0]) and any(
                len(row) >= 2 and not any(_is_value(c) or (c and is_missing(c)) for c in row)
                for row in following[:-1]
            )
            if not is_title:
                return start
    return None


def _find_header(preamble: Sequence[str], delimiter: str, width: int) -> list[str]:
    """The last line above the rows that names their columns, joined to a line of units."""
    plain: list[list[str]] = []
    commented: list[list[str]] = []
    for line in preamble:
        text = line.strip(" ").lstrip("#%/") if _is_comment(line) else line
        cells = _split_header(text, delimiter, width)
        if _is_comment(line) and cells[:1] == [""] and len(cells) == width:
            cells[0] = "#"
        if not all(map(is_missing, cells)) and not any(map(is_number, cells)):
            (commented if _is_comment(line) else plain).append(cells)
    if len(plain) >= 2 and len(plain[-2]) >= width and any(map(_is_bare_unit, plain[-1])):
        pairs = zip_longest(plain[-2], plain[-1], fillvalue="")
        return [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in pairs]
    for candidates in (plain, commented):
        if fitting := [cells for cells in candidates if len(cells) >= width]:
            return fitting[-1]
    return plain[-1] if plain and len(plain[-1]) >= 2 else []


def _split_header(text: str, delimiter: str, width: int) -> list[str]:
    if delimiter != " ":
        return _split(text, delimiter)
    # Above columns set apart by spaces, a name may itself hold spaces: "delay (us)".
    for separator in (r"\s*[\t,;]\s*", r"\s{2,}", r"\s+(?![(\[])"):
        cells = [cell.strip('"') for cell in re.split(separator, text.strip())]
        if len(cells) == width:
            return cells
    cells = _split(text, delimiter)
    return cells if len(cells) == width else []


def _is_bare_unit(cell: str) -> bool:
    return any(is_unit(cell.strip("()[]"), kind) for kind in ("time", "frequency"))
