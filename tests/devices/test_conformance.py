"""One suite over the twins and the drivers. The Pulse Streamer's turn is in its own file."""

import subprocess
import sys

import pytest

from relax_bluesky.devices.conformance import Conformance

from .common import ALL_LOW, BLASTER, TAGGER, Emulated, assert_recovers_the_rates
from .emulators.lab import RIG_FILES, Lab

SLOW_BOARD = {
    '"500MHz"': '"400MHz"',
    "esr_pro = true": "esr_pro = false",
    "shortest_instruction = 5": "shortest_instruction = 9",
}


class TestTwins(Conformance):
    rig_file = RIG_FILES / "simulated.toml"


@pytest.mark.slow
class TestPhotodiodeTwin(Conformance):
    rig_file = RIG_FILES / "simulated-photodiode.toml"


@pytest.mark.slow
class TestCameraTwin(Conformance):
    rig_file = RIG_FILES / "simulated-camera.toml"


class TestPulseBlasterNiDaqSrs(Emulated):
    pass


class TestActiveLowLinesAndAnOlderCard(Emulated):
    edits, series = ALL_LOW | SLOW_BOARD, "621x"


class TestTimeTaggerWindfreak(Emulated):
    edits = ALL_LOW | TAGGER


@pytest.mark.parametrize(
    ("edits", "series"), [({}, "M"), (ALL_LOW | SLOW_BOARD, "621x")], ids=["M", "621x"]
)
@pytest.mark.slow
def test_one_retuned_source_recovers_the_rates(edits, series):
    with Lab(BLASTER, edits, series, f0=2, gamma_plus="2/ms", gamma_minus="0.7/ms") as lab:
        assert_recovers_the_rates(lab)
        assert set(lab.sources["srs"].powers_emitted) == {-10.0}


def test_the_suite_catches_a_counter_that_is_one_shot_late(monkeypatch):
    suite = TestTwins()
    suite.setup_method()
    counts = suite.rig.counter.counts
    monkeypatch.setattr(suite.rig.counter, "counts", lambda: counts()[[2, 0, 1]])
    with pytest.raises(AssertionError, match="equal shots gave"):
        suite.test_each_count_belongs_to_its_shot()


def test_compiling_loads_no_framework_and_loading_no_vendor_client():
    script = f"""
import sys
from pathlib import Path
from relax_bluesky.devices import compile_batch
assert not {{"ophyd", "bluesky"}} & set(sys.modules)
from relax_bluesky.devices import load_rig
rigs = [load_rig(path) for path in Path({str(RIG_FILES)!r}).glob("*.toml")]
assert len(rigs) >= 4
clients = {{"pulsestreamer", "spinapi", "nidaqmx", "pyvisa", "windfreak", "pymmcore"}}
assert not clients & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
