"""Figures show the right numbers, with units, and a live one never harms a run."""

import socket
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.callbacks.zmq import Publisher
from matplotlib import pyplot

from relax_bluesky import Batch, Shot
from relax_bluesky.analysis import Curve, analyze
from relax_bluesky.analysis.figures import (
    LiveFigure,
    _live,
    plot_analysis,
    plot_sequence,
    save_figure,
)
from relax_bluesky.cli import main
from relax_bluesky.devices import simulated_rig
from relax_bluesky.physics import Rates, Readout
from relax_bluesky.plans import relaxometry
from tests.analysis.counting import fed_agent, fixed_cycle


def panel(figure, title):
    return next(axes for axes in figure.axes if title in axes.get_title("left"))


def test_a_run_figure_shows_the_result(lab):
    figure, estimate = plot_analysis(analyze(lab.store[2])), lab.resumed.estimate
    centre = panel(figure, "posterior").lines[0].get_xydata()[0]
    assert centre == pytest.approx([estimate.gamma_plus / 1e3, estimate.gamma_minus / 1e3])
    estimates = panel(figure, "estimates")
    assert (estimates.get_xlabel(), estimates.get_ylabel()) == (
        "lab time (min)",
        "rate (ms$^{-1}$)",
    )
    assert estimates.lines[0].get_xydata()[-1] == pytest.approx(
        [lab.resumed.lab_time / 60, centre[0]]
    )
    width = panel(figure, "widths").lines[1].get_ydata()[-1]
    assert width == pytest.approx(100 * estimate.sigma_minus / estimate.gamma_minus)
    played = {round(s.delay * 1e6, 3) for each in lab.store[2].batches() for s in each.batch.shots}
    assert {
        round(y, 3) for line in panel(figure, "delays").lines for y in line.get_ydata()
    } <= played


@pytest.mark.parametrize(
    "options",
    [
        {"model": "three-rate", "rates": Rates(3e3, 1e3, 4e3), "batches": 1},
        {"model": "single-rate", "rates": Rates(1e3, 1e3)},
        {
            "model": "single-rate",
            "rates": Rates(1e3, 1e3),
            "stretch": True,
            "shots": fixed_cycle(["00"]),
        },
        {"readout": Readout(contrast=0)},
        {"shots": fixed_cycle(delays=[0])},
    ],
)
def test_every_model_draws_with_units_and_warnings(options):
    analysis = analyze(fed_agent(**options))
    figure = plot_analysis(analysis)
    labels = {text for axes in figure.axes for text in (axes.get_xlabel(), axes.get_ylabel())}
    assert all(text.endswith(")") for text in labels - {"", r"$\beta$", "normalised difference"})
    assert figure.get_supxlabel().count("Warning") == len(analysis.estimate.warnings)
    is_void = "no-contrast" in analysis.estimate.warning_codes
    assert ("\u00b1" in figure.get_suptitle()) != is_void
    residuals = [y for line in figure.axes[1].lines for y in line.get_ydata()]
    assert np.abs(residuals).max() < 4 if analysis.agent.decays() else not residuals


def test_a_curve_is_saved_in_each_format(tmp_path):
    delays = np.linspace(0, 5e-3, 20)
    values = 1 + np.exp(-delays / 1e-3) + 0.01 * np.random.default_rng(0).normal(size=20)
    path = tmp_path / "a$b_{.csv"
    np.savetxt(path, np.c_[delays, values], delimiter=",", header="delay (s),$PL_{", comments="")
    assert main(["analyze", str(path), "--plot", str(tmp_path / "f.png")]) == 0
    figure = plot_analysis(analyze(path))
    x, y = figure.axes[0].lines[-1].get_data()
    assert y == pytest.approx(1 + np.exp(-x), abs=0.02)
    assert figure.get_supxlabel().startswith(f"{path.name}. ")
    for ending in ("pdf", "svg"):
        save_figure(figure, tmp_path / f"f.{ending}")
    starts = [(tmp_path / f"f.{ending}").read_bytes()[:4] for ending in ("png", "pdf", "svg")]
    assert starts == [b"\x89PNG", b"%PDF", b"<?xm"]
    flat = plot_analysis(analyze(Curve("flat", delays, np.ones((1, 20)))))
    assert flat.get_suptitle() == "$T_1$ is not determined"


def test_the_sequence_diagram_has_each_pulse_in_its_order():
    batch = Batch([Shot(1, -1, "5ms"), Shot(0, 0, 0.0, repeats=3)], 1000)
    (axes,) = plot_sequence(batch, simulated_rig()).axes
    assert [text.get_text().split("\n")[1] for text in axes.texts] == [
        r"$\tau$ = 0",
        r"$\tau$ = 5 ms",
    ]
    _, plus, minus, gate, _ = (
        [p.get_extents() for p in c.get_paths()] for c in axes.collections[5:10]
    )
    assert plus[0].x1 < minus[0].x0 < minus[0].x1 < gate[0].x0
    assert minus[0].x0 - plus[0].x1 > gate[0].width > plus[0].width
    sweep = Batch(fixed_cycle(delays=np.linspace(0, 1e-3, 20)), 1)
    assert "the first 24 of 120" in plot_sequence(sweep).get_suptitle()


def test_a_live_figure_follows_a_run_and_a_failing_one_does_not_end_it(tmp_path, caplog):
    (tmp_path / "gone").mkdir()
    live, failing = LiveFigure(), LiveFigure(tmp_path / "gone" / "live.png")
    (tmp_path / "gone").rmdir()
    RE = RunEngine(call_returns_result=True, context_managers=[])
    result = RE(relaxometry(simulated_rig(), max_batches=3), [live, failing]).plan_result
    assert result.stop_reason == "max_batches"
    assert "3 batches" in live.figure.get_supxlabel()
    assert caplog.text.count("the live figure failed") == 1
    live("descriptor", {})


def test_a_window_is_drawn_by_its_own_thread_only(lab, monkeypatch):
    monkeypatch.setattr(_live, "_has_windows", lambda: True)
    live, drawn_by = LiveFigure(), []
    monkeypatch.setattr(live.figure.canvas, "draw", lambda: drawn_by.append(threading.get_ident()))
    monkeypatch.setattr(live.figure.canvas.manager, "show", lambda: None)
    engine = threading.Thread(target=lambda: [live(*pair) for pair in lab.store[4].documents()])
    engine.start()
    engine.join()
    assert not drawn_by and not live.figure.axes
    live._timer._on_timer()  # as the window's event loop does
    assert drawn_by == [threading.get_ident()]
    assert "6 batches" in live.figure.get_supxlabel()
    pyplot.close(live.figure)


VIEWER = """
import os, sys, threading
from bluesky.callbacks.zmq import Proxy, RemoteDispatcher
from relax_bluesky.analysis.figures import LiveFigure

into, out, path = sys.argv[1:]
threading.Thread(target=Proxy(f"127.0.0.1:{into}", f"127.0.0.1:{out}").start, daemon=True).start()
dispatcher = RemoteDispatcher(f"127.0.0.1:{out}")
dispatcher.subscribe(LiveFigure(path))
dispatcher.subscribe(lambda name, document: open(path + ".heard", "w").close(), "start")
dispatcher.subscribe(lambda name, document: os._exit(0), "stop")
dispatcher.start()
"""


@pytest.mark.slow
def test_a_live_figure_in_another_process_over_0mq(lab, tmp_path):
    with (
        socket.create_server(("127.0.0.1", 0)) as one,
        socket.create_server(("127.0.0.1", 0)) as two,
    ):
        ports = [str(server.getsockname()[1]) for server in (one, two)]
    path = tmp_path / "live.svg"
    with subprocess.Popen([sys.executable, "-c", VIEWER, *ports, str(path)]) as viewer:
        publish = Publisher(f"127.0.0.1:{ports[0]}")
        try:
            deadline = time.monotonic() + 120
            while not (tmp_path / "live.svg.heard").exists():  # 0MQ drops what comes too early
                assert viewer.poll() is None and time.monotonic() < deadline
                publish("start", {"uid": "hello", "time": 0})
                time.sleep(0.1)
            for name, document in lab.store[4].documents():
                publish(name, document)
            assert viewer.wait(120) == 0
        finally:
            viewer.kill()
            publish.close()
    assert (
        f"run {lab.paper.uid[:8]}, two-rate model, ratio likelihood, 6 batches"
        in path.read_text("utf-8")
    )
