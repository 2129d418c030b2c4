"""The figure of one analysis."""

import textwrap
from collections.abc import Callable, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...core.errors import InputError
from ...core.quantities import counted, format_measured, format_time
from ...inference import PARAMETERS
from .._maps import MapAnalysis, with_region
from .._result import Analysis
from ._decays import draw_curve, draw_decays
from ._map import draw_map, map_headline
from ._posterior import draw_posterior
from ._progress import draw_progress
from ._style import caption, note, series, shape_label, styled_figure, typeset, under_sample

RUN_SIZE = (7.0, 5.4)


def plot_analysis(analysis: Analysis) -> Figure:
    """The data of an `analysis` with the fit and its residuals, its result and its warnings.

    Counts also get the posterior, and the estimates, widths and delays against lab time.
    A map is drawn by `plot_map`.
    """
    if not isinstance(analysis, Analysis):
        raise InputError(f"plot_analysis takes what analyze returns, not {analysis!r:.60}")
    with styled_figure(*size_for(analysis)) as figure:
        draw_analysis(figure, analysis)
    return figure


def plot_map(analysis: MapAnalysis, region: Any = None) -> Figure:
    """The map of an `analysis`, its errors, a histogram, and the decay of one `region`.

    The region is given as for `analyze`. By default it is the analysis's own, or else a small
    one near the middle. A pixel without a T1 has the colour of its flag.
    """
    if not isinstance(analysis, MapAnalysis):
        raise InputError(f"plot_map takes what analyze returns for a map, not {analysis!r:.60}")
    return plot_analysis(with_region(analysis, region))


def size_for(analysis: Analysis) -> tuple[float, float]:
    """The width and height of its figure, in inches."""
    return _LAYOUTS[analysis._form].size


def draw_analysis(figure: Figure, analysis: Analysis) -> None:
    """Draw on an empty figure."""
    layout, is_empty = _LAYOUTS[analysis._form], analysis.batches == 0
    figure.suptitle(under_sample(analysis.sample, "" if is_empty else layout.headline(analysis)))
    warnings: list[str] = list(analysis.estimate.warnings[:5])
    if is_empty:
        note(figure.subplots(), "no batches yet")
    else:
        warnings += layout.draw(figure, analysis) or ()
    width = int(figure.get_figwidth() * 18.5)
    lines = [_origin(analysis), *analysis._budget()]
    lines += [f"Warning: {text}" for text in warnings]
    if more := len(analysis.estimate.warnings[5:]):
        lines.append(f"Further warnings: {more}")
    caption(figure, "\n".join(textwrap.fill(line, width, max_lines=3) for line in lines))


def _draw_curve(figure: Figure, analysis: Analysis) -> None:
    assert analysis.curve is not None
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    draw_curve(top, bottom, analysis.curve)


def _draw_run(figure: Figure, analysis: Analysis) -> None:
    agent, record = analysis.agent, analysis._record
    assert agent is not None and record is not None
    rows = figure.add_gridspec(2, 1, height_ratios=[3, 2])
    upper = rows[0].subgridspec(1, 2, width_ratios=[4, 3])
    left = upper[0].subgridspec(2, 1, height_ratios=[3, 1])
    top = figure.add_subplot(left[0])
    bottom = figure.add_subplot(left[1], sharex=top)
    draw_decays(top, bottom, agent.decays())
    posterior = draw_posterior(figure, upper[1], agent.posterior)
    thirds = rows[1].subgridspec(1, 3)
    lower = [figure.add_subplot(thirds[column]) for column in range(3)]
    draw_progress(lower, record, analysis.progress, record.settings.get("precision"))
    panels: list[Axes] = [top, posterior, *lower]
    titles = ("(a) data and fit", "(b) posterior", "(c) estimates", "(d) widths", "(e) delays")
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title)


def _headline(analysis: Analysis) -> str:
    if "no-t1" in analysis.estimate.warning_codes:
        return "$T_1$ is not determined"
    if any(each.voids_result for each in analysis.estimate.warnings):
        return "There is no result"
    parts = [
        f"{series(name)['label']} = {format_measured(mean, sigma, PARAMETERS[name].kind)}"
        for name, (mean, sigma) in analysis.estimate.measured.items()
    ]
    return typeset("      ".join([*parts, *shape_label(analysis.estimate)]))


def _origin(analysis: Analysis) -> str:
    # A figure may be published, and the folders above a file are nobody's business.
    parts = [" + ".join(PurePath(name).name for name in analysis.source.split(" + "))]
    parts += analysis._method()
    if analysis.batches is not None:
        parts.append(counted(analysis.batches, "batch"))
    if analysis.lab_time:
        parts.append(format_time(analysis.lab_time))
    if analysis.stop_reason in ("unfinished", "running"):
        parts.append("not finished")
    return ", ".join(parts) + ". Errors are 1 \u03c3."


class _Layout(NamedTuple):
    """The figure of one form of analysis. `draw` fills it, and may return further warnings."""

    size: tuple[float, float]
    headline: Callable[[Any], str]
    draw: Callable[[Figure, Any], Sequence[str] | None]


_LAYOUTS = {
    "counts": _Layout(RUN_SIZE, _headline, _draw_run),
    "curve": _Layout((3.6, 3.6), _headline, _draw_curve),
    "map": _Layout((7.0, 6.4), map_headline, draw_map),
}
