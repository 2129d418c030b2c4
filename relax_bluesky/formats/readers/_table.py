"""Tables in text and in workbooks: finds the delimiter, the header and the rows among the rest."""

import csv
import io
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice, pairwise, takewhile, zip_longest

import numpy as np

from ...core.errors import InputError
from ...options import FileOptions
from .._arrays import Contents, Named, check_unpacked
from .._text import header_unit, is_missing, is_number, is_unit, plain
from ._column import Table, as_cell, is_value, rough_values


def in_rows(
    rows: Sequence[Sequence[str]], names: Sequence[str], delimiter: str, source: str
) -> tuple[list[str], list[list[str]]] | None:
    """Each row's label and cells, if the table is of this kind. `names` are any header's."""
    if len(rows[0]) < 4:
        return None
    starts = _label_lengths(rows, delimiter)
    labels = [" ".join(row[:start]).strip() for row, start in zip(rows, starts, strict=True)]
    bodies = [row[start:] for row, start in zip(rows, starts, strict=True)]
    length = max(map(len, bodies))
    has_unit = _names_a_unit(labels)
    along = any(map(_is_sweep, bodies if any(labels) else bodies[:1]))
    down = _is_sweep([body[0] for body in bodies if body])
    is_wide = length > max(len(rows), 4)
    if len(names) >= length:
        is_turned = has_unit and along
    elif along == down:
        is_turned = has_unit or is_wide
    else:
        is_turned = has_unit or (along and (is_wide or length > 8))
    if not is_turned:
        return None
    if delimiter == " " and any(len(body) < length for body in bodies):
        raise InputError(f"{source}: its rows differ in length, so their values cannot be paired")
    labels = [f"run {label}" if is_value(label) else label for label in labels]
    return labels, [[*body, *[""] * (length - len(body))] for body in bodies]


def _names_a_unit(cells: Sequence[str]) -> bool:
    return any(header_unit(cell, kind) for cell in cells for kind in ("time", "frequency"))


def _label_lengths(rows: Sequence[Sequence[str]], delimiter: str) -> list[int]:
    """How many cells come before each row's values. Under a label, a number may be one too."""

    def is_label(cell: str) -> bool:
        return not is_value(cell) and not (cell and is_missing(cell))

    lengths = [len(list(takewhile(is_label, row))) for row in rows]
    least = int(bool(lengths[0] and rows[0][0]))
    if delimiter == " ":  # a label may take several cells
        return [max(length, least) for length in lengths]
    return [max(min(lengths), least)] * len(rows)


def _is_sweep(cells: Sequence[str]) -> bool:
    """Whether there are five or more numbers, each above the last."""
    values = rough_values(cells)
    values = values[np.isfinite(values)]
    return len(values) >= 5 and bool((values[1:] > values[:-1]).all())


_DELIMITERS = ("\t", ";", "|", ",", " ")  # a tie goes to the earlier
_COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|//)')  # but not Excel's #VALUE!
_SUMMARY = re.compile(r"(total|sum|mean|average)s?:?", re.IGNORECASE)
_MAX_COLUMNS = 1000


def read_table(
    lines: list[str], source: str, options: FileOptions, sheet: tuple[str, ...] | None = None
) -> list[Named]:
    """The columns of the table in `lines`, if there is one. A `sheet` has tabs between cells."""
    try:
        delimiter = _find_delimiter(lines) if sheet is None else "\t"
        start = _find_start(lines, delimiter)
        numbered = [] if start is None else list(_rows(lines, start, delimiter))
    except csv.Error as error:
        raise InputError(f"{source} is not a table: {error}") from None
    if not numbered:
        return []
    while len(numbered) > 1 and _is_footer(numbered[-1][1]):
        numbered.pop()
    numbers, rows = [number for number, _ in numbered], [cells for _, cells in numbered]
    width = max(map(len, rows))
    check_unpacked(width * len(rows), source)
    preamble = lines[:start]
    names = _qudi_names(preamble, width, source) or _find_header(preamble, delimiter, len(rows[0]))
    if len(rows) > 1 and rows[0] == ("", *map(str, range(max(width - 1, 2)))):  # pandas' header
        names, numbers, rows, width = [], numbers[1:], [row[1:] for row in rows[1:]], width - 1
    if len(rows) <= _MAX_COLUMNS and (turned := in_rows(rows, names, delimiter, source)):
        names, cells = turned
        table = Table(source, sheet or (), cells, lambda n: f"point {n + 1}", delimiter, options)
        return table.columns(names)

    def place(row: int) -> str:
        return f"{'line' if sheet is None else 'row'} {numbers[row]}"

    if max(width, len(names)) > _MAX_COLUMNS:
        raise InputError(f"{source} has more than the limit of {_MAX_COLUMNS} columns")
    for row, each in enumerate(rows):
        if problem := _row_problem(each, names, width, delimiter):
            raise InputError(f"{source}, {place(row)}: {problem}")
    names = names or [""] * width
    cells = [[row[n] if n < len(row) else "" for row in rows] for n in range(len(names))]
    return Table(source, sheet or (), cells, place, delimiter, options).columns(names)


def _row_problem(cells: Sequence[str], names: list[str], width: int, delimiter: str) -> str | None:
    if names and cells[0] == names[0] and list(cells) == names:
        return "a second table begins; split the file"
    if names and len(cells) > len(names):
        hint = "; are these decimal commas? Save with semicolons" if delimiter == "," else ""
        return f"{len(cells)} values under {len(names)} headings{hint}"
    if delimiter == " " and len(cells) < width:
        return f"{len(cells)} values, where {width} belong"
    return None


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


def _is_footer(cells: Sequence[str]) -> bool:
    first = next(cell for cell in cells if cell)
    return not any(map(is_value, cells)) or bool(_SUMMARY.fullmatch(first))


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
        values = [(sum(map(is_value, row)), len(row)) for row in rows]
        return sum(count / total for count, total in values if count >= 2)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    # Spaces also split what tabs, padding and units do, so they count only if nothing else fits.
    marked = max(_DELIMITERS[:-1], key=scores.__getitem__)
    spaces_fit = scores[" "] > (scores[marked] if marked == "," else 2 * scores[marked])
    is_heading = len(sample) == 1 and scores[" "] < 1  # such as "delay, run 1, run 2"
    return " " if spaces_fit and not is_heading else marked


def _find_start(lines: list[str], delimiter: str) -> int | None:
    """The index of the first row of numbers, counting one with gaps, but no title or setting."""
    start = None
    for index, line in enumerate(islice(lines, 10_000)):
        cells = [] if _is_comment(line) else _split(line[:20_000], delimiter)
        values = sum(map(is_value, cells))
        if values and start is None and (values >= 2 or is_value(cells[0])):
            start = index
        elif cells and not values and not all(map(is_missing, cells)):
            start = None
        if values >= 2:
            following = [row for _, row in islice(_rows(lines, index + 1, delimiter), 30)]
            if not _is_setting(cells, following):
                return start
            start = None
    return None


def _is_setting(cells: Sequence[str], following: list[tuple[str, ...]]) -> bool:
    """Whether a row with numbers stands above the table: its heading is still to come."""
    is_labelled = not is_value(cells[0])
    for row, below in pairwise(following):
        if len(row) >= 2 and not any(is_value(c) or (c and is_missing(c)) for c in row):
            if any(map(is_value, below)):
                return is_labelled or _names_a_unit(row)
        elif len(row) >= 2 and is_value(row[0]):
            return cells[0].endswith((":", "="))
    return False


def _find_header(preamble: Sequence[str], delimiter: str, width: int) -> list[str]:
    """The last line above the rows that names their columns, joined to a line of units."""
    plain: list[list[str]] = []
    commented: list[list[str]] = []
    for line in preamble:
        text = line.strip(" ").lstrip("#%/") if _is_comment(line) else line
        cells = _split_header(text, delimiter, width)
        if _is_comment(line) and cells[:1] == [""] and len(cells) == width:
            cells[0] = "#"
        if all(map(is_missing, cells)) or any(map(is_number, cells)):
            continue
        if text.endswith(delimiter) and len(cells) == width - 1:  # pandas' index has no name
            cells.append("")
        if cells[-1].endswith(":") or not cells[0].endswith((":", "=")):  # or it is a setting
            is_aside = _is_comment(line) and not (len(cells) >= width and _names_a_unit(cells[:1]))
            (commented if is_aside else plain).append(cells)
    if len(plain) >= 2 and len(plain[-2]) >= width and any(map(_is_bare_unit, plain[-1])):
        pairs = zip_longest(plain[-2], plain[-1], fillvalue="")
        return [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in pairs]
    if fitting := [cells for cells in (*commented, *plain) if len(cells) >= width]:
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


def _qudi_names(preamble: Sequence[str], width: int, source: str) -> list[str]:
    """True names for the `width` columns of a pulsed measurement, if Qudi 1.x saved it.

    Its headings cannot be taken at their word: an error column has the same name as its signal, and
    an alternating measurement's second trace has none. The order is the swept variable, the traces,
    then their errors, and the ``alternating`` entry says how many traces there are. Older Qudi
    names every column, in the header's last line, and needs nothing from here.
    """
    text = "\n".join(preamble)
    if re.search(r"(?ms)^#\s*bin width \(s\).*Signal ?\(counts\)", text):
        raise InputError(
            f"{source} holds Qudi's raw counts in time bins, and no curve. "
            "Give the file that was saved with it, whose name ends in _pulsed_measurement.dat"
        )
    headers = re.search(r"""column_headers=['"]+(.*?);;""", text, re.IGNORECASE)
    alternating = re.search(r"^\W*alternating=(true|false)", text, re.IGNORECASE | re.MULTILINE)
    if not headers or not alternating:
        return []
    traces = ["", "2"] if alternating[1].lower() == "true" else [""]
    names = [re.sub(r"<sub>.*?</sub>", "", headers[1]), *(f"Signal{n}" for n in traces)]
    return names if width <= len(names) else [*names, *(f"Error{n}" for n in traces)]


def _is_bare_unit(cell: str) -> bool:
    return any(is_unit(cell.strip("()[]"), kind) for kind in ("time", "frequency"))


def read_workbook(raw: bytes, source: str, options: FileOptions) -> Contents:
    """A formula gives the value that was last calculated for it."""
    import openpyxl  # slow to import

    sheets, size = {}, 0
    with closing(openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)) as book:
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            lines = []
            for row in sheet.iter_rows(values_only=True):
                size += 8 * (len(row) + 1)  # empty cells take no room in the file
                check_unpacked(size, source)
                lines.append("\t".join(as_cell(value).replace('"', "'") for value in row))
            if any(lines):
                sheets[sheet.title] = _without_margin([plain(line) for line in lines])
    contents = Contents(source)
    for title, lines in sheets.items():
        try:
            contents.arrays += read_table(
                lines, source, options, (title,) if len(sheets) > 1 else ()
            )
        except InputError as error:
            if len(sheets) == 1:
                raise
            contents.unread.append(f"sheet {title!r}{str(error).removeprefix(source)}")
    if not contents.arrays and not contents.unread:
        raise InputError(
            f"{source} has no table: no row holds two or more numbers (a formula has no value "
            "until a spreadsheet program has saved it)"
        )
    return contents


def _without_margin(lines: list[str]) -> list[str]:
    """Without the empty columns at the left."""
    margin = min((len(line) - len(line.lstrip("\t")) for line in lines if line.strip()), default=0)
    return [line[margin:] for line in lines]
