"""The Time Tagger's inputs: thresholds, edges and several detectors."""

import pytest

from relax_bluesky import Shot

from .common import BLASTER, TAGGER, failure, play
from .emulators.lab import Lab

PLAIN = [Shot(0, 0, 0.0)]


def inputs(text):
    return TAGGER | {"detector = 1": text}


@pytest.mark.parametrize(("detector", "share"), [("1", 0.6), ("-4", 0.4), ("[1, -4]", 1.0)])
def test_a_ttl_detector_and_a_nim_detector_alone_and_summed(detector, share):
    volts = "4 = -0.4, 2 = 1.3" if "4" in detector else "1 = 1.0"
    keys = f"detector = {detector}\ntrigger_volts = {{ {volts} }}"
    with Lab(BLASTER, inputs(keys), f0=100, contrast=0) as lab:
        lab.counter.heights[4] = -0.8
        lab.counter.detectors = {1: 0.6, 4: 0.4}
        assert play(lab.rig, PLAIN, 10_000)[0] == pytest.approx(1e6 * share, rel=0.01)
        assert lab.counter.levels[3] == 0.5


def test_one_threshold_serves_every_input():
    with Lab(BLASTER, inputs("detector = [1, 4]\ntrigger_volts = 0.8")) as lab:
        lab.rig.stage()
        assert lab.counter.levels == dict.fromkeys([1, 2, 3, 4], 0.8)


def test_a_gate_that_arrives_inverted():
    with Lab(BLASTER, TAGGER | {"gate = 2": "gate = -2"}, f0=100, contrast=0) as lab:
        lab.counter._gate = -2
        assert play(lab.rig, PLAIN, 10_000)[0] == pytest.approx(1e6, rel=0.01)


def test_a_threshold_that_the_model_cannot_set_is_refused():
    with Lab(BLASTER, inputs("detector = -1\ntrigger_volts = { 1 = -0.4 }")) as lab:
        lab.counter.lowest_level = 0.0
        assert "input 1 was set to trigger at -0.4 V, but reports 0 V" in failure(lab.rig, PLAIN)
