"""What only a PulseBlaster needs: its shortest instruction, its status bits and its library."""

import ctypes
import time

import pytest

from relax_bluesky import InputError, Shot
from relax_bluesky.devices import Probe
from relax_bluesky.plans import calibrate_rabi

from .common import BLASTER, IMPATIENT, TAGGER, play, run
from .emulators.lab import Lab

SLOW_BOARD = {'"500MHz"': '"100MHz"', "shortest_instruction = 5": "shortest_instruction = 9"}
TOO_SHORT = "40 ns is below the pulser's shortest pulse, 90 ns; lower the microwave power"


def test_a_pi_time_below_the_shortest_instruction_is_refused_wherever_it_is_given():
    with pytest.raises(InputError, match=f"transitions.plus.pi_time: {TOO_SHORT}"):
        Lab(BLASTER, SLOW_BOARD | {'"80ns"': '"40ns"'})
    with Lab(BLASTER, SLOW_BOARD | {'"80ns"': '"90ns"'}) as lab:
        with pytest.raises(InputError, match=TOO_SHORT):
            lab.rig.plus.pi_time.set("40ns")
        with pytest.raises(InputError, match=TOO_SHORT):
            lab.rig.probe.set(Probe(1, duration="40ns"))
        assert lab.rig.plus.pi_time.get() == 90e-9


def test_a_calibration_that_finds_too_short_a_pi_time_says_to_lower_the_power():
    edits = SLOW_BOARD | TAGGER | {'"80ns"': '"90ns"', '"-10dBm"': '"-5dBm"'}
    with Lab(BLASTER, edits, f0=2) as lab:
        error, _ = run(calibrate_rabi(lab.rig))
        assert "lower the microwave power" in str(error)
        assert lab.bench.outputs_off


def test_other_channels_are_held_high_from_connecting_to_closing():
    held = "hold_high = [5]\nhold_high_idle = [6]\nhold_high_playing = [20]"
    with Lab(BLASTER, {"hold_high = []": held}, f0=2) as lab:
        lab.rig.stage()
        assert lab.bench.levels == 0b110_0000
        bright, flipped = play(lab.rig, [Shot(0, 0, 0.0), Shot(0, 1, 0.0)], 10_000)
        assert flipped < 0.9 * bright
        ((steps, _),) = lab.pulser.outputs.played
        assert {levels & ~0b111 for levels in steps.levels} == {1 << 5 | 1 << 20}
        assert lab.bench.levels == 0b110_0000
        lab.rig.close()
        assert lab.bench.levels == 0b110_0000


@pytest.mark.parametrize("status", ["never waiting", "inverted"])
def test_a_board_whose_status_cannot_be_trusted_plays_to_the_end(status):
    with Lab(BLASTER, TAGGER | IMPATIENT, real_time=1, f0=1000) as lab:
        lab.pulser.status = status
        began = time.monotonic()
        assert play(lab.rig, [Shot(0, 0, 0.1)], 2)[0] > 1000
        assert time.monotonic() - began > 0.2
        assert lab.bench.outputs_off


def test_the_vendors_library_takes_the_place_of_the_packages_own(tmp_path, monkeypatch):
    path = (tmp_path / "libspinapi.so").as_posix()
    with Lab(BLASTER, {"memory =": f'library = "{path}"\nmemory ='}) as lab:
        with pytest.raises(InputError, match=r"library: cannot load it: .*libspinapi\.so"):
            lab.rig.stage()
        with monkeypatch.context() as patch:
            patch.setattr("spinapi.spinapi._spinapi", "the old one, which must not be called")
            patch.setattr(ctypes, "CDLL", {path: lab.pulser.library()}.get)
            assert lab.rig.connect("pulser") == {"pulser": "PulseBlaster 0, firmware 0x1b02"}
