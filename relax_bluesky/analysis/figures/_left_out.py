"""The points of a file that were not fitted."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from ...physics import Array

_REASONS = {
    "stray": ("far off the curve", "x"),
    "dropped": ("as asked", "+"),
    "padding": ("never measured", "1"),
}
_OPEN: dict = {"color": "0.3", "fillstyle": "none", "markersize": 5, "markeredgewidth": 0.9}


def draw_left_out(axes: Axes, left_out: Mapping[str, Array], size: float) -> None:
    """Mark them, with labels that say why. One that would squash the rest is put at the edge.

    `left_out` has their x and y by the reason, and `size` is the unit of x.
    """
    if not left_out:
        return
    low, high = axes.get_ylim()
    reach = 2 * (high - low)
    frame = {"transform": axes.get_xaxis_transform(), "clip_on": False, "scaley": False}
    for why, (x, y) in left_out.items():
        reason, marker = _REASONS[why]
        above, below = y > high + reach, y < low - reach
        for part, height, symbol, words, place in (
            (~above & ~below, y, marker, reason, {}),
            (above, np.ones(len(y)), "^", f"{reason} (above the frame)", frame),
            (below, np.zeros(len(y)), "v", f"{reason} (below the frame)", frame),
        ):
            if part.any():
                style = _OPEN | place | {"label": f"left out: {words}"}
                axes.plot(x[part] / size, height[part], symbol, **style)
