"""What a page and a report say of one entry, for each kind of run."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from ..analysis import Analysis, Course, figures, scan_fit, timing_fits
from ..core.caveats import Caveat, decode_warnings
from ..core.quantities import counted
from ..documents import KEY, measured_in, point_of
from ..documents.tables import SWEEP, TRACK, RateTable, Row, sample_in, sweep_entry
from ..inference import PARAMETERS, Estimate, shape_fields
from ..store import StoreEntry, WatchedRun
from . import _tables
from ._figures import Drawing, level_drawings
from ._record import readings_table, record_tables, sweep_record
from ._tables import Table, found_by, latest_of, verdicts_table, warnings_of
from ._wording import duration, measured, roughly, typeset


class Number(NamedTuple):
    """The estimate of a `parameter` as `text`, and a `remark` to go under it."""

    parameter: str
    text: str
    remark: str = ""


@dataclass
class View:
    """All that is shown of a run or a sweep, but its heading.

    `caption` says what the `numbers` are, or why there are none. `outlook` holds the facts that
    are true only while it runs, and `share_done` is for a bar. `record` holds the settings and the
    like. A sweep in progress has the view of its present `point`.
    """

    numbers: list[Number] = field(default_factory=list)
    caption: str = ""
    facts: dict[str, str] = field(default_factory=dict)
    outlook: dict[str, str] = field(default_factory=dict)
    share_done: float | None = None
    warnings: list[Caveat] = field(default_factory=list)
    drawings: list[Drawing] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    record: list[Table] = field(default_factory=list)
    point: "View | None" = None


class Viewer:
    """Makes the view of one entry again and again, reading only what is new each time.

    `analyse` takes the place of the live analysis of a run.
    """

    def __init__(self, analyse: Callable[[Course], Analysis] = Course.analysis) -> None:
        self._analyse = analyse
        self._course: Course | None = None

    @property
    def holds_a_map(self) -> bool:
        """Whether it keeps the sums of a camera's frames, which may take a gigabyte."""
        return self._course is not None and self._course.is_per_pixel

    def view(self, entry: StoreEntry[WatchedRun]) -> View:
        if entry.kind == SWEEP:
            return self._sweep(entry)
        return self._run(entry.runs[0])

    def _follow(self, run: WatchedRun) -> Course:
        if self._course is None or self._course.run is not run:
            self._course = Course(run)
        self._course.catch_up()
        return self._course

    def _run(self, run: WatchedRun) -> View:
        course, view = self._follow(run), View()
        if course.kind == TRACK:
            _show_track(view, course)
        elif KEY in run.start:
            _show_analysis(view, course, self._analyse(course))
        elif course.kind == "calibration":
            _show_calibration(view, course)
        else:
            view.facts = {name: counted(n, "event") for name, n in course.events.items()}
            view.tables.append(readings_table(course))
        view.drawings += level_drawings(course)
        view.tables.append(_tables.faults_table(course))
        view.record = record_tables(course)
        view.warnings += [each for row in latest_of(course.verdicts) for each in warnings_of(row)]
        is_measurement = KEY in run.start  # whose calibrations are only upkeep
        tables = view.record if is_measurement else view.tables
        tables.insert(0, verdicts_table(course))
        return view

    def _sweep(self, entry: StoreEntry[WatchedRun]) -> View:
        table, view, last = entry.table(), View(), entry.runs[-1]
        _show_rates(view, table, "point")
        runs = {run.uid: run for run in entry.runs}
        points = [(row["point"], runs[row["uid"]]) for row in table.rows if row["uid"]]
        estimates = ((number, point_of(run.result().estimate)) for number, run in points)
        view.tables.append(_tables.budgets_table(estimates))
        done = [row for row in table.rows if row["stop_reason"] not in ("pending", "running")]
        view.facts = {"Points done": f"{len(done)} of {len(table.rows)}", **view.facts}
        definition = sweep_entry(last.start) or {}
        if last.running and "point" in definition:
            view.point = self._run(last)
            doing = "measuring" if KEY in last.start else "moving and calibrating"
            view.point.caption = f"Point {definition['point']}: {doing}. {view.point.caption}"
            view.share_done = len(done) / len(table.rows)
            if done:
                spent = sum(row["lab_time"] for row in table.rows if row["uid"] == last.uid)
                each = (table.lab_time - spent) / len(done)
                left = max(each - spent, 0.0) + each * (len(table.rows) - len(done) - 1)
                view.outlook["Time left"] = f"about {roughly(left)}"
        else:
            self._follow(points[-1][1] if points else last)
        assert self._course is not None
        view.record = sweep_record(self._course, definition)
        return view


def _show_analysis(view: View, course: Course, analysis: Analysis) -> None:
    if _show_estimate(view, analysis.estimate, bool(analysis.batches)):
        _FORMS[analysis._form].show_details(view, analysis.estimate)
    _show_amount(view, analysis.batches or 0, analysis.lab_time or 0.0)
    _show_outlook(view, course)
    _show_figure(view, analysis)


def _show_figure(view: View, analysis: Analysis) -> None:
    if analysis.batches:
        text = _FORMS[analysis._form].figure
        view.drawings.append(Drawing("analysis", text, partial(figures.plot_analysis, analysis)))


def _show_estimate(view: View, estimate: Estimate, has_data: bool) -> bool:
    """Returns whether there is a result."""
    view.warnings += [each for each in estimate.warnings if has_data or each.code != "no-data"]
    if not has_data:
        view.caption = "No batch has been measured."
    elif any(warning.voids_result for warning in estimate.warnings):
        view.caption = "There is no result: see the warning."
    else:
        view.numbers = [
            Number(name, measured(value, sigma, PARAMETERS[name].kind), _percent(sigma / value))
            for name, (value, sigma) in measured_in(estimate.as_dict()).items()
        ]
        view.facts |= {
            n.capitalize(): typeset(text) for n, text in shape_fields(estimate.as_dict())
        }
    return not view.caption


def _show_budget(view: View, estimate: Estimate) -> None:
    view.tables.append(_tables.budget_table(estimate))


def _show_pixels(view: View, estimate: Any) -> None:
    summary = estimate.as_dict()
    view.tables.append(_tables.pixels_table(summary["pixels"]))
    rows, columns = summary["shape"]
    view.facts["Good pixels"] = f"{summary['pixels']['good']} of {rows} \u00d7 {columns}"
    if summary["t1_median"] is None:
        view.caption = "No pixel has a T1."
    else:
        view.caption = "In the median pixel"
        view.facts["90 % of them"] = " to ".join(map(duration, summary["t1_range"]))
        if common := summary.get("common_error"):
            view.facts["Error common to all"] = _percent(common)


class _Form(NamedTuple):
    """For one form of analysis: what goes with its numbers, and what its `figure` shows."""

    show_details: Callable[[View, Any], None]
    figure: str


_FORMS = {
    "counts": _Form(_show_budget, "The data with their fit, and how the estimate came about"),
    "map": _Form(
        _show_pixels, "The map of T1, its errors, a histogram, and the decay of one region"
    ),
}


def _percent(share: float) -> str:
    percent = 100 * share
    return f"\u00b1 {percent:.{1 if percent < 20 else 0}f} %" if math.isfinite(percent) else ""


def _show_amount(view: View, batches: int, lab_time: float) -> None:
    view.facts |= {"Lab time": duration(lab_time), "Batches": str(batches)}


def _show_outlook(view: View, course: Course) -> None:
    """The time to the goal or to a limit, whichever comes first."""
    limits, latest = course.run.start.get("plan_args", {}), course.latest
    if goal := limits.get("precision"):
        view.facts["Goal"] = f"{100 * goal:g} %"
        if course.kind == TRACK:
            view.facts["Goal"] += " a segment"
        if limits.get("share"):
            view.facts["Goal"] += f" in {100 * limits['share']:g} % of the pixels"
    if "time_left" not in latest:
        return
    spent, allowed = latest["lab_time"], math.inf
    if limits.get("max_time"):
        allowed = max(limits["max_time"] - spent, 0.0)
    if limits.get("max_batches") and len(course.brightness) > 1:
        last_batch = course.brightness[-1][0] - course.brightness[-2][0]
        allowed = min(allowed, (limits["max_batches"] - latest["batch"]) * last_batch)
    needed = latest["time_left"] if goal and course.kind != TRACK else allowed
    if not needed < math.inf:  # NaN while the agent cannot tell
        view.outlook["Time left"] = "not yet known"
        return
    left = min(needed, allowed)
    view.outlook["Time left"] = f"about {roughly(left)}"
    if needed > allowed:
        view.outlook["The goal would need"] = f"{roughly(needed)} more"
    view.share_done = spent / (spent + left) if spent + left else None


def _show_rates(view: View, table: RateTable, row_name: str) -> None:
    view.facts["Lab time"] = duration(table.lab_time)
    view.tables.append(_tables.rates_table(table))
    for row in table.rows:
        warnings = [each for each in decode_warnings(row) if not _is_running(row, each)]
        view.warnings += [each.about(f"{row_name} {row[row_name]}") for each in warnings]
    if any(not math.isnan(row[name]) for row in table.rows for name in table.parameters):
        text = f"The estimate of each {row_name}"
        view.drawings.append(Drawing("rates", text, partial(figures.plot_rates, table)))


def _is_running(row: Mapping[str, Any], warning: Caveat) -> bool:
    return warning.code == "unfinished" and row.get("stop_reason") == "running"


def _show_track(view: View, course: Course) -> None:
    table, result = course.table(), course.run.result()
    warnings, latest = course.latest_segment()
    if _show_estimate(view, result.estimate, bool(result.batches)):
        _show_budget(view, point_of(result.estimate))
    if result.stop_reason in ("running", "unfinished"):
        view.warnings = [each.about(f"segment {len(table.rows) + 1}") for each in warnings]
        if any(warning.voids_result for warning in view.warnings):
            view.numbers = []
        meaning = f"Segment {course.latest.get('segment', 1)}, so far"
        meaning += ", in the median pixel" if latest else ""
    else:
        meaning = "Since the last change" if table.changes else "Overall; no change was found"
        meaning += ", in the region" if latest else ""
    view.caption = view.caption or meaning
    _show_amount(view, result.batches, result.lab_time)
    _show_rates(view, table, "segment")
    _show_outlook(view, course)
    if latest:
        _show_figure(view, latest)
    spans = [f"{duration(each['begin'])} to {duration(each['end'])}" for each in table.changes]
    if spans:
        view.facts["The rates changed"] = "; ".join(spans)


def _show_calibration(view: View, course: Course) -> None:
    verdicts = list(course.verdicts)
    view.facts = {row["name"]: found_by(row) for row in verdicts}
    view.outlook["Points so far"] = str(len(course.scanned))
    for row in latest_of(row for row in verdicts if row["kind"] != "timing"):
        kind, name, draw = row["kind"], row["name"], partial(_plot_scan, row, course)
        view.drawings.append(Drawing(f"{kind}-{name}", f"The {kind} scan of {name}", draw, False))
    if any(row["kind"] == "timing" and row["name"] == "deshelving" for row in verdicts):  # the last
        view.drawings.append(Drawing("timing", "The timing scans", partial(_plot_timing, course)))


def _plot_scan(verdict: Row, course: Course) -> Figure:
    fits = {verdict["name"]: scan_fit(course, verdict)}
    return figures.plot_calibration(fits, sample=sample_in(course.run.start))


def _plot_timing(course: Course) -> Figure:
    return figures.plot_timing(timing_fits(course), sample_in(course.run.start))
