"""Everything that needs the Pulse Streamer's two fixed ports."""

import json

import pytest

from relax_bluesky import InstrumentError, Shot
from relax_bluesky.cli import main
from relax_bluesky.plans import relaxometry

from .common import ALL_LOW, Emulated, assert_recovers_the_rates, failure, play, run
from .emulators.lab import Lab

TAGGER, CARD = "pulsestreamer-timetagger-windfreak", "pulsestreamer-nidaq-scpi"


class TestWithTimeTaggerAndWindfreak(Emulated):
    name = TAGGER


class TestWithNiDaqAndTwoGeneratorsActiveLow(Emulated):
    name, edits = CARD, ALL_LOW


@pytest.mark.parametrize("name", [TAGGER, CARD])
def test_the_adaptive_plan_recovers_the_rates(name):
    with Lab(name, f0=2, gamma_plus="5/ms", gamma_minus="1.5/ms") as lab:
        assert_recovers_the_rates(lab)


def test_what_arrives_is_the_whole_cycle_with_nothing_to_pad():
    shots = [Shot(1, 0, 1001e-9), Shot(-1, -1, 9.0)]
    with Lab(TAGGER) as lab:
        play(lab.rig, shots, 3)
        ((steps, runs),) = lab.pulser.outputs.played
        sequence = lab.rig.compile(lab.rig._batch)
    assert (sum(steps.durations), runs) == (sequence.period, 3)
    assert sum(d for d, levels in zip(*steps, strict=True) if levels & 0b10) == 2 * 400
    assert max(steps.durations) == 2**32 - 1


def test_analog_outputs_and_other_channels_are_held_idle_and_playing():
    edits = {
        "[0.0, 0.0]": "[0.25, -1]\nanalog_volts_playing = [0.5, 0]",
        "hold_high = []": "hold_high = [7]\nhold_high_playing = [6]",
    }
    with Lab(TAGGER, edits) as lab:
        lab.rig.stage()
        assert (lab.pulser.volts_idle, lab.bench.levels) == ((0.25, -1), 0x80)
        play(lab.rig, [Shot(1, 0, 9.0)], 3)
        ((steps, _),) = lab.pulser.outputs.played
        assert {levels & 0xE0 for levels in steps.levels} == {0xC0}
        assert lab.pulser.volts_played == {(0.5, 0)}
        assert (lab.pulser.volts_idle, lab.bench.levels) == ((0.25, -1), 0x80)
    with Lab(TAGGER, {"[0.0, 0.0]": "[0.25, -1]"}) as lab:
        play(lab.rig, [Shot(1, 0, 0)], 3)
        assert lab.pulser.volts_played == {(0.25, -1)}


def test_a_dropped_connection_ends_the_run_and_keeps_its_batches(caplog):
    with Lab(TAGGER) as lab:

        def unplug(name, document):
            if name == "event" and document["data"].get("batch") == 3:
                lab.pulser.calls.unplug()

        error, batches = run(relaxometry(lab.rig, max_batches=9, retries=1), unplug)
        assert isinstance(error, InstrumentError)
        assert "pulser (pulsestreamer)" in str(error)
        assert len(batches) == 3
        assert "pulser could not be switched off" in caplog.text
        assert not lab.bench.tones

        lab.pulser.calls.plugged_in = True
        assert play(lab.rig, [Shot(0, 0, 0)], 10_000)[0] > 100


@pytest.mark.filterwarnings("ignore:unclosed <socket:ResourceWarning")  # the client leaks them
def test_a_closed_upload_port_is_a_clear_error(capsys):
    with Lab(TAGGER) as lab:
        lab.rig.stage()
        lab.pulser.uploads.close()
        assert "pulser (pulsestreamer): ConnectionError" in failure(lab.rig, [Shot(0, 0, 0)])
        assert lab.bench.outputs_off
    assert capsys.readouterr().out == ""


def test_silence_in_mid_batch_is_a_clear_error_with_outputs_off():
    with Lab(TAGGER, {'timeout = "10s"': 'timeout = "1s"'} | ALL_LOW) as lab:
        lab.pulser.ignores = {"hasFinished"}
        assert "pulser (pulsestreamer): ReadTimeout" in failure(lab.rig, [Shot(1, 0, 0)])
        assert lab.bench.outputs_off


def test_check_prints_nothing_but_its_json(capsys):
    with Lab(CARD, f0=1) as lab:
        assert main(["check", "--rig", str(lab.file), "--json"]) == 0
        assert lab.bench.outputs_off
    details = {
        check["name"]: check["detail"] for check in json.loads(capsys.readouterr().out)["checks"]
    }
    assert details["pulser"].startswith("Pulse Streamer 8/2 00:26")
    assert "SMB100A" in details["sources.smb"]
    assert "N5171B" in details["sources.exg"]
