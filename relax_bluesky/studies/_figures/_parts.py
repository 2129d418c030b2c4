"""What the studies' figures share."""

from typing import Any

from ...analysis.figures import MARKERS, PALETTE
from ...strategies import STRATEGIES

GUIDE: dict[str, Any] = {"color": "0.35", "linestyle": "--", "linewidth": 0.7}


def style(index: int) -> dict[str, Any]:
    """The colour and marker of a figure's series with this index."""
    return {"color": PALETTE[index % len(PALETTE)], "marker": MARKERS[index % len(MARKERS)]}


def style_of(strategy: str) -> dict[str, Any]:
    """The colour and marker that a strategy has in every figure."""
    return style(list(STRATEGIES).index(strategy))
