"""Runs of a photodiode, and maps, on the page and as reports."""

import html
import json
import re
import shlex
import shutil

import numpy as np
import pytest

from relax_bluesky import plans
from relax_bluesky.analysis import Course, scan_fit, timing_fits
from relax_bluesky.cli import main
from relax_bluesky.devices import simulated_rig
from relax_bluesky.store import FrameFile, WatchedStore
from relax_bluesky.web._figures import plot_brightness, plot_contrast
from tests.web.pages import rows_of, shown, text_of

pytestmark = pytest.mark.slow


def course_of(store):
    watched = WatchedStore(store)
    watched.poll()
    course = Course(watched["last"])
    course.catch_up()
    return course


def camera():
    return simulated_rig(detector="camera", seed=1, camera={"shape": (12, 16)})


def test_a_photodiode_is_shown_in_its_own_unit(RE, store, page):
    result = RE(plans.relaxometry(simulated_rig(detector="photodiode", seed=1), max_batches=8))
    assert shown(result.plan_result.estimate, "gamma_plus") in page.read()
    course = course_of(store)
    labels = [plot(course).axes[0].get_ylabel() for plot in (plot_brightness, plot_contrast)]
    assert labels == ["signal (V)", "bright \u2212 dark (V)"]


@pytest.mark.parametrize("plan", [plans.calibrate_rabi, plans.refocus])
def test_stored_scans_with_errors_are_those_that_the_plan_fitted(RE, store, plan):
    made = RE(plan(simulated_rig(detector="photodiode", seed=1))).plan_result.fits
    course = course_of(store)
    for name, verdict in {row["name"]: row for row in course.verdicts}.items():
        scan = scan_fit(course, verdict).scan
        assert scan.label == made[name].scan.label
        np.testing.assert_allclose(
            [scan.y, scan.errors], [made[name].scan.y, made[name].scan.errors]
        )


def test_the_stored_timing_of_a_photodiode_is_what_the_plan_saw(RE, store):
    made = RE(plans.calibrate_timing(simulated_rig(detector="photodiode", seed=1))).plan_result.fits
    for name, fit in timing_fits(course_of(store)).items():
        assert (fit.value, fit.labels) == (made[name].value, made[name].labels)
        assert fit.sigma == made[name].sigma
        np.testing.assert_allclose(fit.trace.y, made[name].trace.y)
        np.testing.assert_allclose(fit.trace.errors, made[name].trace.errors)
    lag = timing_fits(course_of(store))["laser_lag"].trace
    assert lag.y[[0, -1]] == pytest.approx(made["laser_lag"].trace.y[[0, -1]], abs=0.02)


def test_a_map_is_followed_by_its_new_frames_and_through_a_resumed_run(
    RE, store, page, monkeypatch
):
    read, frames = FrameFile.read, []
    monkeypatch.setattr(FrameFile, "read", lambda *given: frames.append(0) or read(*given))

    def look(measurement):
        frames.clear()
        assert re.search(f"running.*Batches {measurement.batches} .*Time left", page.read())
        assert len(frames) == len(measurement.last.batch.shots)
        yield from ()

    RE(plans.t1_map(camera(), max_batches=3, check_memory=False, between_batches=look))
    result = RE(plans.t1_map(camera(), resume=store["last"], precision=0.2)).plan_result
    good = result.estimate.flags == 0
    text, (row, _) = page.read(), rows_of(page.get("/").text)
    assert (
        f"Good pixels {good.sum()} of 12 \u00d7 16" in text and f"Batches {result.batches} " in text
    )
    for words in (text, row):
        value, unit = re.search(r"T1 ([\d.]+) \u00b1 [\d.]+ (\S+)", words).groups()
        seconds = float(value) * {"ms": 1e-3, "\u00b5s": 1e-6}[unit]
        assert seconds == pytest.approx(np.median(result.estimate.t1[good]), rel=0.02)
    assert len(page.figures()) == 3


def test_a_map_shows_the_brightness_of_each_batch_by_itself(RE, store):
    RE(plans.t1_map(camera(), max_batches=3, check_memory=False))
    course = course_of(store)
    course.analysis()
    for (_, brightness, _), (batch, frames, _) in zip(
        course.brightness, store["last"].frames(), strict=True
    ):
        assert batch.shots[0].signal == "00"
        assert brightness == pytest.approx(np.nanmean(frames[0]) / batch.readouts[0], rel=0.05)
    assert course.contrasts[1][-1][1] == pytest.approx(0.02, abs=0.005)


def test_the_report_of_a_map_in_a_store_that_has_moved(RE, store, tmp_path, capsys):
    result = RE(plans.t1_map(camera(), precision=0.3, check_memory=False)).plan_result
    moved, path = shutil.move(store.folder, tmp_path / "moved"), tmp_path / "map.html"
    assert main(["report", "last", str(path), "--store", str(moved)]) == 0
    markup = path.read_text(encoding="utf-8")
    assert markup.count("data:image/png") == 3 and "differs" not in markup
    assert "In the median pixel" in text_of(markup) and "frame_shots" in markup
    command = html.unescape(re.search('"command">(.*?)<', markup)[1])
    capsys.readouterr()
    assert main([*shlex.split(command)[1:], "--json"]) == 0
    assert (
        json.loads(capsys.readouterr().out)["t1_median"] == result.estimate.as_dict()["t1_median"]
    )
