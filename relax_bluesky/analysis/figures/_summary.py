"""The figure of one analysis."""

import textwrap
from pathlib import PurePath

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...errors import InputError
from ...inference import PARAMETERS, Estimate, budget_cells
from ...quantities import format_measured, format_time
from .._analysis import Analysis
from ._decays import draw_curve, draw_decays
from ._posterior import draw_posterior
from ._progress import draw_progress
from ._style import note, series, styled_figure

RUN_SIZE = (7.0, 5.4)


def plot_analysis(analysis: Analysis) -> Figure:
    """The data of an `analysis` with the fit and its residuals, its result and its warnings.

    Counts also get the posterior, and the estimates, widths and delays against lab time.
    """
    if not isinstance(analysis, Analysis):
        raise InputError(f"plot_analysis takes what analyze returns, not {analysis!r:.60}")
    with styled_figure(*((3.6, 3.6) if analysis.curve else RUN_SIZE)) as figure:
        draw_analysis(figure, analysis)
    return figure


def draw_analysis(figure: Figure, analysis: Analysis) -> None:
    """Draw on an empty figure."""
    figure.suptitle(_headline(analysis))
    if analysis.curve:
        top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])
        draw_curve(top, bottom, analysis.curve)
    elif analysis.batches:
        _draw_run(figure, analysis)
    else:
        note(figure.subplots(), "no batches yet")
    width = int(figure.get_figwidth() * 18.5)
    lines = [_caption(analysis), *_budget(analysis.estimate)]
    lines += [f"Warning: {text}" for text in analysis.estimate.warnings[:5]]
    text = "\n".join(textwrap.fill(line, width, max_lines=3) for line in lines)
    figure.supxlabel(text, x=0.01, ha="left", fontsize=6.5, color="0.25", parse_math=False)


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
    parts = [
        f"{series(name)['label']} = {format_measured(mean, sigma, PARAMETERS[name].kind)}"
        for name, (mean, sigma) in analysis.estimate.measured.items()
    ]
    text = "      ".join(parts) if analysis.batches != 0 else ""
    typeset = {"+/-": "\u00b1", "/ms": "ms$^{-1}$", "/s": "s$^{-1}$", " us": " \u00b5s"}
    for plain, nice in typeset.items():
        text = text.replace(plain, nice)
    return text


def _budget(estimate: Estimate) -> list[str]:
    lines = [f"{cause} {', '.join(cells)}" for cause, *cells in map(budget_cells, estimate.budget)]
    return [f"Error budget of {', '.join(estimate.parameters)}: {';  '.join(lines)}"] * bool(lines)


def _caption(analysis: Analysis) -> str:
    # A figure may be published, and the folders above a file are nobody's business.
    parts = [" + ".join(PurePath(name).name for name in analysis.source.split(" + "))]
    if analysis.agent:
        settings = analysis.agent.settings
        parts += [f"{settings['model']} model", f"{settings['likelihood']} likelihood"]
        parts.append(f"{analysis.batches} batch{'es' * (analysis.batches != 1)}")
    if analysis.lab_time:
        parts.append(format_time(analysis.lab_time))
    if analysis.stop_reason in ("unfinished", "running"):
        parts.append("not finished")
    return ", ".join(parts)
