"""The panels against lab time: estimates, their widths, and the delays that were chosen."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ...inference import Estimate
from .._record import Record
from ._style import PALETTE, axis_label, axis_unit, by_kind, log_axis, note, series

_GROUPS: tuple[tuple[str, dict[str, Any]], ...] = (  # by the transition that a shot drives
    ("no pulse", {"color": "0.55", "marker": "_", "markersize": 7, "zorder": 1}),
    (
        r"$\pi$ on $+1$",
        {"color": PALETTE[0], "marker": "o", "fillstyle": "none", "markersize": 4.5},
    ),
    (r"$\pi$ on $-1$", {"color": PALETTE[1], "marker": ".", "markersize": 3, "zorder": 3}),
    (r"$\pi$ on both", {"color": PALETTE[2], "marker": "^", "fillstyle": "none", "markersize": 5}),
)


def draw_progress(
    panels: Sequence[Axes],
    record: Record,
    progress: Sequence[tuple[int, Estimate]],
    goal: float | None,
) -> None:
    """Fill three panels: estimates, widths and delays."""
    ends = np.array([recorded.lab_time for recorded in record.batches])
    ends = np.maximum(ends, 1e-9 * max(ends.max(), 1.0))
    unit, size = axis_unit("lab time", ends)
    times = ends[[count - 1 for count, _ in progress]] / size
    _estimates(panels[0], panels[1], times, [estimate for _, estimate in progress])
    if goal:
        panels[1].axhline(100 * goal, color="0.4", linestyle=":", linewidth=0.8)
        place = panels[1].get_yaxis_transform()
        panels[1].text(0.03, 105 * goal, "goal", color="0.4", fontsize=7, transform=place)
    _key_above(panels[1], panels[1].dataLim.ymin, panels[1].dataLim.ymax, columns=3)
    _delays(panels[2], record, ends / size)
    for axes in panels:
        axes.set_xlabel(f"{'lab' if record.timed else 'playing'} time ({unit})")
        axes.set_xlim(ends.min() / size / 1.4, max(1.4 * ends.max(), 8 * ends.min()) / size)
        log_axis(axes, "x", most=4)


def _estimates(means: Axes, widths: Axes, times: np.ndarray, estimates: list[Estimate]) -> None:
    final = estimates[-1].measured
    kind, drawn = next(iter(by_kind(final).items()))  # the others are in the widths only
    unit, size = axis_unit(kind, [final[name][0] for name in drawn])
    for name in final:
        style = series(name) | {"markersize": 2.2}
        mean, sigma = np.array([estimate.measured[name] for estimate in estimates]).T
        widths.plot(times, 100 * sigma / mean, **style)
        if name in drawn:
            low, high = np.array([estimate.interval_68[name] for estimate in estimates]).T / size
            means.plot(times, mean / size, **style)
            means.fill_between(times, low, high, color=style["color"], alpha=0.2, linewidth=0)
            means.vlines(times[-1], low[-1], high[-1], color=style["color"], alpha=0.2, lw=3)
    # The first estimates are the prior, whose decades would flatten all that follows.
    ends = np.array([estimates[-1].interval_95[name] for name in drawn]) / size
    means.fill_between([], [], color="0.3", alpha=0.2, linewidth=0, label="68 %")
    _key_above(means, ends.min() / 2, ends.max() * 2, columns=4)
    means.set_ylabel(axis_label(drawn, unit))
    widths.set_ylabel("relative width (%)")


def _delays(axes: Axes, record: Record, times: np.ndarray) -> None:
    # Long runs repeat their delays: one mark for each that can be told from its neighbours.
    marks: dict[int, dict[tuple[int, int], tuple[float, float]]] = defaultdict(dict)
    columns = np.rint(40 * np.log(times / times.min()) / np.log(2 * times.max() / times.min()))
    previous = None
    for time, column, (batch, _, _) in zip(times, columns.tolist(), record.batches, strict=True):
        if previous == (column, batch.shots):
            continue
        previous = column, batch.shots
        reference = min(shot.delay for shot in batch.shots)
        for shot in batch.shots:
            states = {shot.prepare, shot.read}
            if shot.delay > reference:
                cell = (column, round(25 * np.log(shot.delay)))
                marks[(1 in states) + 2 * (-1 in states)][cell] = (time, shot.delay)
    if not marks:
        note(axes, "only zero delays")
        return
    delays = [delay for group in marks.values() for _, delay in group.values()]
    unit, size = axis_unit("time", np.median(delays))
    for index, group in sorted(marks.items()):
        label, style = _GROUPS[index]
        x, y = np.array([*group.values()]).T
        axes.plot(x, y / size, linestyle="", markeredgewidth=0.7, label=label, **style)
    axes.set_ylabel(f"delay ({unit})")
    _key_above(axes, min(delays) / size, max(delays) / size, columns=2)


def _key_above(axes: Axes, low: float, high: float, columns: int) -> None:
    """Fit a logarithmic axis to data from `low` to `high`, with room for the legend above."""
    low, high = low / 1.4, high * 1.4
    axes.set_ylim(low, high * (high / low) ** (0.6 / columns))
    log_axis(axes, "y")
    behind: dict[str, Any] = {"frameon": columns > 3, "edgecolor": "none", "borderpad": 0.2}
    axes.legend(
        loc="upper center",
        ncols=columns,
        columnspacing=0.6,
        handlelength=1.2,
        borderaxespad=0,
        **behind,
    )
