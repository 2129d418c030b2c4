"""What the studies' figures share."""

from typing import Any

import numpy as np

from ...analysis.figures import MARKERS, PALETTE
from ...physics import Array
from ...strategies import STRATEGIES
from .._report import Row

GUIDE: dict[str, Any] = {"color": "0.35", "linestyle": "--", "linewidth": 0.7}


def where(rows: list[Row], **values: Any) -> list[Row]:
    """The rows that have all these values."""
    return [row for row in rows if all(row[name] == value for name, value in values.items())]


def column(rows: list[Row], name: str) -> Array:
    """A column as floats, with NaN for a value that does not exist."""
    return np.array([row.get(name) for row in rows], dtype=float)


def look(index: int) -> dict[str, Any]:
    return {"color": PALETTE[index % len(PALETTE)], "marker": MARKERS[index % len(MARKERS)]}


def look_of(strategy: str) -> dict[str, Any]:
    """The colour and marker that a strategy has in every figure."""
    return look(list(STRATEGIES).index(strategy))
