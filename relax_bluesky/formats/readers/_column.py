"""A column of cells in a table, which become numbers only once the column has a role."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ...options import FileOptions
from ...physics import Array
from .._arrays import Named
from .._text import (
    DECIMAL_MARKS,
    decimal_marks,
    is_ambiguous,
    is_missing,
    is_number,
    split_quantity,
    to_number,
)


def is_value(cell: str) -> bool:
    """Whether a cell is a number, with or without a unit."""
    return is_number(split_quantity(cell)[0])


def rough_values(cells: Sequence[str], decimal: str = ".") -> Array:
    """Without their units, and with NaN for any text."""
    values = {cell: to_number(split_quantity(cell)[0], decimal) for cell in set(cells)}
    return np.array([values[cell] for cell in cells], dtype=float)


@dataclass(frozen=True)
class Table:
    """What the columns of one table share. `place` says where in the file a row is."""

    source: str
    group: tuple[str, ...]
    cells: Sequence[Sequence[str]]
    place: Callable[[int], str]
    delimiter: str
    options: FileOptions

    def columns(self, headings: Sequence[str]) -> list[Named]:
        return [Column(self, number, heading) for number, heading in enumerate(headings)]

    @cached_property
    def decimal_marks(self) -> set[str]:
        return decimal_marks(cell for column in self.cells for cell in set(column))


class Column(Named):
    """The heading is empty where the table has none."""

    def __init__(self, table: Table, number: int, heading: str) -> None:
        super().__init__(table.source, table.group, heading, None)
        self._table, self._number = table, number
        self.cells = table.cells[number]

    @property
    def number(self) -> str:
        """Its name by position, counting from 1."""
        return "/".join([*self.group, str(self._number + 1)])

    @property
    def name(self) -> str:
        return super().name if self.heading else self.number

    @property
    def label(self) -> str:
        return repr(self.name) if self.heading else f"column {self.name}"

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.cells),)

    @cached_property
    def is_numeric(self) -> bool:
        """Whether it holds numbers, rather than labels, dates or notes."""
        cells = [cell for cell in self.cells[:200] if not is_missing(cell)]
        return 2 * sum(map(is_value, cells)) >= len(cells) > 0

    @cached_property
    def values(self) -> Array:
        is_comma = self._table.options.decimal == "comma" or self._table.decimal_marks == {","}
        return rough_values(self.cells, "," if is_comma else ".")

    def place(self, point: int) -> str:
        return self._table.place(point)

    def numbers(self) -> Array:
        return self._numbers(self.cells)

    def with_units(self) -> tuple[Array, list[str]]:
        parts = list(map(cache(split_quantity), self.cells))
        return self._numbers([number for number, _ in parts]), [unit for _, unit in parts]

    def _numbers(self, cells: Sequence[str]) -> Array:
        distinct = dict.fromkeys(cells)
        decimal = self._decimal_for(cells, list(distinct))
        values = {cell: to_number(cell, decimal) for cell in distinct}
        for cell, value in values.items():
            if value is None or abs(value) > 1e100:
                problem = "is not a number" if value is None else "is out of range"
                raise self.error(cells.index(cell), f"{cell[:40]!r} in {self.label} {problem}")
        return np.array([values[cell] for cell in cells], dtype=float)

    def _decimal_for(self, cells: Sequence[str], distinct: list[str]) -> str:
        table = self._table
        doubtful = [cell for cell in distinct if is_ambiguous(cell)]
        if table.options.decimal or not doubtful:
            return DECIMAL_MARKS[table.options.decimal or "point"]
        marks = decimal_marks(distinct) or table.decimal_marks
        if len(marks) == 1:
            return next(iter(marks))
        # With nothing to prove it, a point is still a decimal point where a comma separates the
        # cells, or in a column that does not mix 987 with 1.012.
        if not marks and all("." in cell for cell in doubtful):
            uniform = table.delimiter != ";" and len(doubtful) == len(distinct)
            if table.delimiter == "," or uniform:
                return "."
        raise self.error(
            cells.index(doubtful[0]),
            f"{doubtful[0]!r} may have a decimal mark or a thousands separator; "
            "name the file's decimal mark with --decimal point or --decimal comma",
        )


def as_cell(value: object) -> str:
    """A value of a workbook or of JSON, as a cell. A number is written without a decimal mark, so
    that it says nothing about the mark in numbers that were typed as text.

    >>> as_cell(1.234), as_cell(12.0), as_cell(None)
    ('1234e-3', '12', '')
    """
    if not isinstance(value, float):
        return "" if value is None else " ".join(str(value).split())
    if not np.isfinite(value):
        return ""
    digits, _, exponent = repr(value).partition("e")
    whole, _, fraction = digits.removesuffix(".0").partition(".")
    power = int(exponent or 0) - len(fraction)
    return f"{int(whole + fraction)}e{power}" if power else whole
