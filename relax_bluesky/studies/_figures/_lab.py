"""The figures of a lab's own questions: coverage, forecasts and reanalysed runs."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from scipy.special import ndtri

from ...analysis.figures import axis_unit, log_axis, series
from ...inference import PARAMETERS
from ...quantities import format_time
from .._report import Report
from ._parts import GUIDE, column, look, look_of, where


def coverage(figure: Figure, report: Report) -> None:
    scatter, quantiles, shares = figure.subplots(1, 3, width_ratios=[3, 3, 2])
    kind = PARAMETERS[report.tables["summary"][0]["parameter"]].kind
    unit, size = axis_unit(kind, column(report.tables["trials"], "truth"))
    levels = np.array([68, 95])
    for index, (drift, label) in enumerate(((False, "steady"), (True, "heavy drift"))):
        rows = where(report.tables["trials"], drift=drift)
        z, dots = column(rows, "z"), {"linestyle": "", "markersize": 2, **look(index)}
        scatter.plot(column(rows, "truth") / size, z, label=label, **dots)
        quantiles.plot(ndtri((np.arange(len(z)) + 0.5) / len(z)), np.sort(z), **dots)
        held = np.array([column(rows, f"in_{level}").mean() for level in levels])
        errors = np.sqrt(levels * (100 - levels) / report.settings["trials"])
        shares.errorbar(np.arange(2) + 0.3 * index - 0.15, 100 * held, errors, ls="", **look(index))
    for level in (-1.96, 0, 1.96):
        scatter.axhline(level, **GUIDE)
    scatter.set(xlabel=f"true {'T1' if kind == 'time' else kind} ({unit})", xscale="log")
    scatter.set(ylabel=r"(estimate $-$ truth) / $\sigma$", title="(a) every estimate")
    log_axis(scatter, "x", 4)
    quantiles.axline((0, 0), slope=1, **GUIDE)
    quantiles.set(xlabel="normal quantile", ylabel="z", title="(b) against a normal distribution")
    shares.hlines(levels, np.arange(2) - 0.4, np.arange(2) + 0.4, **GUIDE)
    shares.set_xticks([0, 1], ["68 %", "95 %"])
    shares.set(xlabel="credible interval", ylabel="holds the truth (%)", title="(c) coverage")
    figure.legend(loc="outside lower center", ncols=2, markerscale=2)
    figure.suptitle(
        "{strategy}, {likelihood} likelihood, {trials} trials".format(**report.settings)
    )


def forecast(figure: Figure, report: Report) -> None:
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    times, goal = report.tables["times"], 100 * report.settings["precision"]
    unit, size = axis_unit("lab time", column(report.tables["course"], "lab_time"))
    ends = []
    for place, row in enumerate(times):
        name, style = row["strategy"], look_of(row["strategy"])
        course = where(report.tables["course"], strategy=name)
        spent = column(course, "lab_time") / size
        left.plot(spent, 100 * column(course, "width"), label=name, markevery=[-1], **style)
        ends.append(spent[-1])
        if row["lab_time"] is None:
            where_to = right.get_yaxis_transform()
            right.text(0.5, place, "not reached", transform=where_to, ha="center", va="center")
            continue
        span = [(row[key] or row["lab_time"]) / size for key in ("lab_time_10", "lab_time_90")]
        right.plot(span, [place] * 2, color=style["color"])
        right.plot(row["lab_time"] / size, place, **style)
        text, point = format_time(row["lab_time"]), (row["lab_time"] / size, place)
        right.annotate(text, point, (0, 5), textcoords="offset points", ha="center")
    left.axhline(goal, **GUIDE)
    left.set(xscale="log", yscale="log", xlim=(min(ends) / 300, max(ends) * 1.5))
    left.set(ylabel="relative standard deviation (%)", title="(a) a typical run")
    left.legend()
    right.set(xscale="log", xlim=(min(ends) / 2, max(ends) * 2), ylim=(len(times) - 0.5, -0.7))
    right.set_yticks(range(len(times)), [row["strategy"] for row in times])
    right.set_title(f"(b) time to {goal:g} %: median, 10 to 90 %")
    for axes in (left, right):
        axes.set_xlabel(f"lab time ({unit})")
        log_axis(axes, "x", 5)
    log_axis(left, "y")


def reanalyze(figure: Figure, report: Report) -> None:
    rows = report.tables["runs"]
    kinds: dict[str, list[str]] = {}
    for name, parameter in PARAMETERS.items():
        if any(name in row for row in rows):
            kinds.setdefault(parameter.kind, []).append(name)
    panels = figure.subplots(len(kinds), sharex=True, squeeze=False)[:, 0]
    places, warned = np.arange(len(rows)), column(rows, "warnings") > 0
    for axes, (kind, names) in zip(panels, kinds.items(), strict=True):
        unit, size = axis_unit(kind, [column(rows, name) for name in names])
        for name in names:
            values, style = column(rows, name) / size, series(name)
            axes.errorbar(
                places, values, column(rows, PARAMETERS[name].sigma) / size, ls="", **style
            )
            hollow = style | {"label": None, "markerfacecolor": "white", "zorder": 3}
            axes.plot(places[warned], values[warned], linestyle="", **hollow)
        axes.set_ylabel(f"{kind} ({unit})" if unit else "stretch exponent")
        every = np.concatenate([column(rows, name) for name in names])
        if np.nanmax(every) > 20 * np.nanmin(every):
            axes.set_yscale("log")
            log_axis(axes, "y")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    if warned.any():
        panels[0].set_title("hollow: the estimate has a warning")
    labels = {place: str(row["scan_id"] or row["uid"][:4]) for place, row in enumerate(rows)}
    panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panels[-1].xaxis.set_major_formatter(FuncFormatter(lambda place, _: labels.get(place, "")))
    panels[-1].set(xlabel="scan id", xlim=(-0.5, len(rows) - 0.5))
