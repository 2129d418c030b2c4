"""Excel workbooks. Each sheet is searched for a table, just as a text file is."""

import io
from contextlib import closing

from ...errors import InputError
from ._arrays import Contents, check_unpacked
from ._column import as_cell
from ._table import read_table
from ._text import plain


def read_workbook(raw: bytes, source: str, decimal: str | None) -> Contents:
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
                lines, source, decimal, (title,) if len(sheets) > 1 else ()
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
