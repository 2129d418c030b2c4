"""The live figure in a real window. Without a screen, run these under ``xvfb-run``."""

import os
import subprocess
import sys

import pytest

from relax_bluesky.analysis.figures import LiveFigure

#: Each run waits at its second batch until the window shows it. The first window is closed.
WATCHED = """
import gc, time
import numpy as np
from bluesky import RunEngine, plan_stubs as bps
from matplotlib import pyplot
from relax_bluesky.analysis.figures import LiveFigure
from relax_bluesky.devices import simulated_rig
from relax_bluesky.plans import relaxometry

RE, live = RunEngine(), LiveFigure()
RE.subscribe(live)

def wait(measurement):
    gc.collect()  # on the RunEngine's thread
    deadline = time.monotonic() + 120
    while measurement.batches == 2 and "2 batches" not in live.figure.get_supxlabel():
        assert time.monotonic() < deadline
        yield from bps.sleep(0.05)

for _ in range(2):
    RE(relaxometry(simulated_rig(), max_batches=3, between_batches=wait))
    canvas = live.figure.canvas
    assert canvas.get_tk_widget().winfo_viewable() and np.ptp(canvas.buffer_rgba()) == 255
    print(live.figure.get_supxlabel().splitlines()[0])
    pyplot.close(live.figure)
"""


@pytest.mark.slow
def test_a_tk_window_is_drawn_while_the_plan_runs():
    if subprocess.run([sys.executable, "-c", "import tkinter; tkinter.Tk()"]).returncode:
        pytest.skip("Tk cannot open a window: there is no screen, or no tkinter")
    done = subprocess.run(
        [sys.executable, "-c", WATCHED],
        env=os.environ | {"MPLBACKEND": "tkagg"},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr, done.stdout.count("3 batches")) == (0, "", 2)


def test_a_screen_with_no_toolkit_is_reported_at_once(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("DISPLAY", "not used")
    LiveFigure()  # Agg was asked for
    monkeypatch.delenv("MPLBACKEND")
    LiveFigure(tmp_path / "live.png")
    assert not caplog.text
    LiveFigure()
    assert "pip install PyQt6" in caplog.text
