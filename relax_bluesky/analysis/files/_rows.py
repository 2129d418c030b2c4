"""Tables whose sweep runs along the rows, and not down the columns."""

from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from ...errors import InputError
from ._column import is_value
from ._text import is_missing, to_number
from ._units import header_unit, split_quantity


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
    has_unit = any(header_unit(each, kind) for each in labels for kind in ("time", "frequency"))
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
    values = np.array([to_number(split_quantity(cell)[0], ".") for cell in cells], dtype=float)
    values = values[np.isfinite(values)]
    return len(values) >= 5 and bool((values[1:] > values[:-1]).all())
