"""A study's tables are lists of rows, with plain values that JSON can hold."""

import math
from typing import Any

Row = dict[str, Any]
Tables = dict[str, list[Row]]


def number(value: Any) -> float | None:
    """A table's entry: a plain float, or None for NaN and infinity."""
    return float(value) if math.isfinite(value) else None


def where(rows: list[Row], **values: Any) -> list[Row]:
    """The rows that have all these values."""
    return [row for row in rows if all(row[name] == value for name, value in values.items())]
