"""The panels of a T1 map: the map, its errors, a histogram, and the decay of one region."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from ...core.quantities import format_measured, format_time
from ...maps import FLAGS, MapEstimate, Region, mask_of
from ...physics import Array
from .._maps import MapAnalysis, is_everywhere
from ._decays import draw_region
from ._style import PALETTE, axis_unit, log_axis, note, shape_label, typeset

#: None of them is on the scale of colours, which runs from dark blue through grey to yellow.
_FLAG_COLOURS = {
    "undetermined": "#FFFFFF",
    "dark": "#000000",
    "saturated": PALETTE[1],
    "no-contrast": PALETTE[5],
    "misfit": PALETTE[3],
    "memory": PALETTE[2],
}
_OUTLINE: dict[str, Any] = {
    "linewidth": 0.9,
    "path_effects": [withStroke(linewidth=2.2, foreground="white")],
}
_OUTLINE_COLOUR = "#B2182B"
_MOST_ACROSS = 1024  # pixels that are drawn; a panel has fewer dots than that
_CUT = 0.01  # the share of the pixels that may lie beyond each end of a scale


def map_headline(analysis: MapAnalysis) -> str:
    estimate = analysis.estimate
    summary = estimate.as_dict()
    if summary["t1_median"] is None:
        return "$T_1$ is not determined in any pixel"
    median = summary["t1_median"]
    parts = [f"$T_1$ = {format_measured(median, median * summary['error_median'], 'time')}"]
    if estimate.stretch is not None and estimate.sigma_stretch is not None:
        sigma = float(np.nanmedian(estimate.sigma_stretch))
        parts.append(f"stretch = {format_measured(summary['stretch_median'], sigma, 'number')}")
    low, high = map(format_time, summary["t1_range"])
    return typeset(f"Median pixel: {', '.join(parts)};  90 % of the pixels from {low} to {high}")


def draw_map(figure: Figure, analysis: MapAnalysis) -> Sequence[str]:
    """Fill a figure, but for its title and caption. Returns the warnings of its region."""
    estimate = analysis.estimate
    where = analysis.where if analysis.region else _default_region(estimate)
    region = analysis.region or analysis.fit.region(None if is_everywhere(where) else where)
    grid = figure.add_gridspec(3, 1, height_ratios=[_image_height(estimate), 0.2, 2.1])
    upper, lower = grid[0].subgridspec(1, 2), grid[2].subgridspec(1, 2)
    left, right, key = (figure.add_subplot(place) for place in (upper[0], upper[1], grid[1]))

    good = estimate.flags == 0
    t1 = estimate.t1[good]
    errors = 100 * estimate.sigma_t1 / estimate.t1
    typical = float(np.median(errors[good])) / 100 if t1.size else 0.0
    unit, size = axis_unit("time", np.median(t1) if t1.size else 1e-3)
    _image(left, estimate.t1 / size, estimate.flags, f"$T_1$ ({unit})", 3 * typical)
    _image(right, errors, estimate.flags, r"standard deviation of $T_1$ (%)", 0.1)
    left.set_title("(a) map")
    right.set_title("(b) errors")

    handles: list[Any] = [
        Patch(facecolor=_colour(name), edgecolor="0.3", linewidth=0.4, label=f"{name} ({count:,})")
        for name, count in estimate.pixels.items()
        if count and name != FLAGS[0]
    ]
    if not is_everywhere(where):
        _outline(left, mask_of(where, good.shape))
        handles.append(Line2D([], [], color=_OUTLINE_COLOUR, label="region of (d)", **_OUTLINE))
    key.set_axis_off()
    if handles:
        key.legend(
            handles=handles, loc="center", ncols=4 if len(handles) > 5 else 5, handlelength=1.2
        )

    _histogram(figure.add_subplot(lower[0]), t1 / size, typical, unit)
    decay = lower[1].subgridspec(2, 1, height_ratios=[3, 1])
    top = figure.add_subplot(decay[0])
    draw_region(top, figure.add_subplot(decay[1], sharex=top), region)
    top.set_title(_region_title(region, is_everywhere(where)))
    return region.warnings


def _image_height(estimate: MapEstimate) -> float:
    rows, columns = estimate.flags.shape
    return float(np.clip(2.3 * rows / columns, 1.2, 2.6))


def _default_region(estimate: MapEstimate) -> tuple[slice, slice] | str:
    """Of nine by nine parts of the image, the one nearest to its middle that has a single T1.

    While no part has enough good pixels, as early in a run, it is all the usable ones.
    """
    rows, columns = (np.array_split(np.arange(n), min(9, n)) for n in estimate.flags.shape)
    parts = [(slice(r[0], r[-1] + 1), slice(c[0], c[-1] + 1)) for r in rows for c in columns]
    centre = np.array(estimate.flags.shape) / 2
    parts.sort(key=lambda part: np.hypot(*([(s.start + s.stop) / 2 for s in part] - centre)))
    good = [part for part in parts if np.mean(estimate.flags[part] == 0) >= 0.8]
    return next((part for part in good if _is_even(estimate, part)), good[0] if good else "all")


def _is_even(estimate: MapEstimate, part: tuple[slice, slice]) -> bool:
    """Whether its pixels agree within their errors."""
    t1, sigma = estimate.t1[part], estimate.sigma_t1[part]
    return bool(np.nanstd((t1 - np.nanmedian(t1)) / sigma) < 1.2)


def _colour(flag: str) -> str:
    return _FLAG_COLOURS.get(flag, PALETTE[4])


def _limits(values: Array, least: float) -> tuple[float, float]:
    """A scale without the rarest values. It is at `least` so wide on each side of the median,
    as a fraction of it, or the colours would make a pattern of mere noise."""
    low, middle, high = np.quantile(values, (_CUT, 0.5, 1 - _CUT)).tolist()
    reach = 1 + max(least, 1e-3)
    return min(low, middle / reach), max(high, middle * reach)


def _image(axes: Axes, values: Array, flags: NDArray[np.uint8], label: str, least: float) -> None:
    rows, columns = flags.shape
    step = -(-max(rows, columns) // _MOST_ACROSS)
    values, flags = values[::step, ::step], flags[::step, ::step]
    is_thin = max(rows, columns) > 8 * min(rows, columns)
    place: dict[str, Any] = {
        "extent": (-0.5, columns - 0.5, rows - 0.5, -0.5),
        "interpolation": "nearest",
        "aspect": "auto" if is_thin else "equal",
    }
    known = values[values > 0]
    if known.size:
        low, high = _limits(known, least)
        is_wide = high > 5 * low
        image = axes.imshow(values, norm=(LogNorm if is_wide else Normalize)(low, high), **place)
        beyond = int(known.min() < low) + 2 * int(known.max() > high)
        extend = ("neither", "min", "max", "both")[beyond]
        side = axes.inset_axes((1.04, 0, 0.05, 1))
        axes.figure.colorbar(image, cax=side, label=label, extend=extend)
        if is_wide:
            log_axis(side, "y")
    colours = ListedColormap([_colour(name) for name in FLAGS])
    flagged = np.ma.masked_equal(flags, 0)
    axes.imshow(flagged, cmap=colours, vmin=-0.5, vmax=len(FLAGS) - 0.5, **place)
    axes.set(xlabel="column (pixels)", ylabel="row (pixels)")
    axes.spines[:].set_visible(True)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))


def _outline(axes: Axes, mask: NDArray[np.bool_]) -> None:
    rows, columns = np.flatnonzero(mask.any(axis=1)), np.flatnonzero(mask.any(axis=0))
    box = mask[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    if box.all():
        corner, (height, width) = (columns[0] - 0.5, rows[0] - 0.5), box.shape
        style = _OUTLINE | {"fill": False, "edgecolor": _OUTLINE_COLOUR, "clip_on": False}
        axes.add_patch(Rectangle(corner, width, height, zorder=4, **style))
        return
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    x, y = np.arange(columns[0] - 1, columns[-1] + 2), np.arange(rows[0] - 1, rows[-1] + 2)
    line = axes.contour(x, y, np.pad(box, 1).astype(float), [0.5], colors=_OUTLINE_COLOUR)
    line.set(**_OUTLINE)
    axes.set(**limits)


def _histogram(axes: Axes, t1: Array, typical: float, unit: str) -> None:
    """`typical` is the median relative error, drawn to show what part of the spread is noise."""
    axes.set(title="(c) histogram", xlabel=f"$T_1$ ({unit})", ylabel="pixels")
    if not t1.size:
        note(axes, "no pixel has a $T_1$")
        return
    low, high = _limits(t1, 3 * typical)
    low, high = low / (high / low) ** 0.15, high * (high / low) ** 0.15
    is_wide = high > 5 * low
    count = int(np.clip(np.sqrt(t1.size), 10, 60))
    edges = (np.geomspace if is_wide else np.linspace)(low, high, count + 1)
    heights, _ = np.histogram(t1, edges)
    outside = t1.size - heights.sum()
    label = f"{t1.size:,} good pixels" + (f" ({outside:,} off the scale)" if outside else "")
    axes.stairs(heights, edges, fill=True, color=PALETTE[0], alpha=0.75, label=label)
    median, top = np.median(t1), heights.max()
    bar: dict[str, Any] = {"fmt": "o", "color": "black", "elinewidth": 0.9, "capsize": 2}
    label = "median, with one pixel's typical error"
    axes.errorbar(median, 1.08 * top, xerr=typical * median, label=label, **bar)
    axes.set(xlim=(low, high), ylim=(0, 1.5 * top))
    if is_wide:
        log_axis(axes, "x")
    axes.legend(loc="upper right", labelspacing=0.25, borderaxespad=0)


def _region_title(region: Region, is_all: bool) -> str:
    pixels = "pixel" if region.pixels == 1 else "pixels"
    title = (
        f"(d) {region.pixels:,} usable {pixels}" if is_all else f"(d) {region.pixels:,} {pixels}"
    )
    if not region.t1 > 0:
        return title
    title += f": $T_1$ = {format_measured(region.t1, region.sigma_t1, 'time')}"
    if region.stretch and region.sigma_stretch:
        title += f"\nstretch = {format_measured(region.stretch, region.sigma_stretch, 'number')}"
    return typeset("\n".join([title, *shape_label(region)]))
