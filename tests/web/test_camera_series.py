"""A sweep and a track with a camera: listed, analysed, followed, on the page and as reports."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from bluesky import RunEngine
from ophyd import Signal

from relax_bluesky import open_store, plans
from relax_bluesky.analysis import LiveEstimate, analyze, read_rates
from relax_bluesky.analysis.figures import LiveFigure, plot_rates
from relax_bluesky.cli import main
from relax_bluesky.devices import simulated_rig
from tests.web.pages import Bench, served, text_of

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A store with a sweep of two points and then a track, and the documents of each."""
    folder, documents = tmp_path_factory.mktemp("series") / "runs", []
    RE = RunEngine(call_returns_result=True, context_managers=[])
    RE.subscribe(lambda *pair: documents.append(pair))
    rig = simulated_rig(detector="camera", camera={"shape": [8, 12]}, seed=1)
    with open_store(folder) as store:
        store.attach(RE)
        where = Signal(name="bias", value=0.0), [0.0, 1.0]
        limits = {"check_memory": False, "max_batches": 5, "calibrate": []}
        sweep = RE(plans.sweep(rig, *where, **limits)).plan_result
        of_sweep = documents.copy()
        documents.clear()
        limits = {"check_memory": False, "max_time": "9min", "interval": "3min"}
        track = RE(plans.track(rig, **limits)).plan_result
    return SimpleNamespace(**locals())


def test_the_list_and_the_tables(lab, capsys):
    assert main(["runs", "--store", str(lab.folder)]) == 0
    assert re.search(r"sweep.*2 of 2 points.*\n.*track.*t1 ", capsys.readouterr().out)
    for table in (lab.sweep, lab.track):
        (axes,) = plot_rates(read_rates(table.uid, lab.folder)).axes
        drawn = axes.containers[0].lines[0].get_ydata()
        ratios = drawn / np.array([row["t1"] for row in table.rows])
        assert ratios == pytest.approx(1e3) or ratios == pytest.approx(1e6)


def test_analyze_gives_the_map_of_a_point_or_a_segment(lab):
    point, (first, *_, last) = lab.sweep.rows[1], lab.track.rows
    assert analyze(lab.store[point["uid"]], region="all").region.t1 == pytest.approx(point["t1"])
    run, span = lab.store["last"], f"{first['first_batch']}-{first['last_batch']}"
    assert analyze(run, batches=span, region="all").region.t1 == pytest.approx(first["t1"])
    latest = analyze(run, region="all")
    assert latest.region.t1 == pytest.approx(last["t1"])
    assert latest.source.endswith(f"segment {last['segment']}")
    assert "differs-from-record" not in [each.code for each in latest.estimate.warnings]


def test_a_live_estimate_of_a_track_holds_one_segment_at_a_time(lab):
    live, held = LiveEstimate(), {}
    for name, document in lab.documents:
        live(name, document)
        if "width" in (data := document.get("data", {})):
            held[data["segment"]] = live.analysis.agent.batches
    for row in lab.track.rows:
        assert held[row["segment"]] == row["last_batch"] - row["first_batch"] + 1
    assert live.analysis.as_dict() == analyze(lab.store["last"]).as_dict()


def test_the_live_figure(lab, caplog):
    for documents in (lab.of_sweep, lab.documents):
        live = LiveFigure()
        for pair in documents:
            live(*pair)
        assert "(a) map" in [axes.get_title("left") for axes in live.figure.axes]
    assert not caplog.messages


@pytest.mark.parametrize(("name", "figures"), [("sweep", 1), ("track", 4)])
def test_the_report(lab, tmp_path, name, figures):
    table, path = getattr(lab, name), tmp_path / "report.html"
    assert main(["report", table.uid, str(path), "--store", str(lab.folder)]) == 0
    markup = path.read_text(encoding="utf-8")
    assert markup.count("data:image/png") == figures
    shown = re.findall(r"([\d.]+) \u00b1 [\d.]+ (ms|\u00b5s)", text_of(markup))
    seconds = [float(value) * (1e-3 if unit == "ms" else 1e-6) for value, unit in shown]
    for row in table.rows:
        assert min(abs(each - row["t1"]) for each in seconds) < 0.1 * row["sigma_t1"]


def test_the_page_follows_both(lab, tmp_path, prompt):
    seen = []
    with open_store(tmp_path / "copy") as store, served(store.location) as page:
        for name, document in [*lab.of_sweep, *lab.documents]:
            store(name, document)
            if name == "stop" or "width" in document.get("data", {}):
                seen.append(page.read())
    assert not [text for text in seen if "failed" in text or "unreadable" in text]
    assert any("Point 2: measuring. In the median pixel" in text for text in seen)
    assert any("Segment 2, so far, in the median pixel" in text for text in seen)
    assert "Overall; no change was found" in seen[-1]


def test_a_stream_of_shots_disturbs_nothing(store, page):
    bench = Bench(store).measure(3)
    for shot in range(1, 7):
        bench.record("shots", {"batch": 3, "shot": shot, "arrivals": [1, 2, 3]})
    assert "Batches 3 " in page.read() and store["last"].result().batches == 3
    bench.finish()
    assert analyze(store["last"]).estimate == bench.agent.review()
