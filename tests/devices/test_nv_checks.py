"""What `check` says of memory, coherence, charge and leaked light."""

import re

import pytest

from relax_bluesky.cli import main
from relax_bluesky.devices import check_rig, simulated_rig

from .emulators.lab import RIG_FILES


def findings(**settings):
    rig = simulated_rig(**{"sample": "bulk", "f0": 5, "microwaves": "plus", **settings})
    return {finding.name: finding for finding in check_rig(rig)}


def first_percentage(finding):
    return float(re.search(r"(\S+) \+/- ", finding.detail)[1])


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"sample": "purified", "rabi_frequency": "5.94MHz"},
        {"sample": "nanodiamonds"},
        {"eta_plus": "80%"},  # like an ensemble, most of which the microwaves miss
        {"gamma_plus": "50/ms", "gamma_minus": "50/ms"},
        {"microwaves": "none"},
        {"drift": "10%"},
    ],
)
def test_a_bright_sound_nv_has_no_problem(settings):
    assert [each for each in findings(**settings).values() if not each.ok] == []


@pytest.mark.parametrize(
    ("settings", "name", "words"),
    [
        ({"excitation": "0.7/us", "f0": 0.02}, "memory", "calibrate timing"),
        ({"rabi_frequency": "4MHz"}, "plus fringe", "calibrate odmr and rabi"),
        ({"dark_ionisation": "150/s"}, "window", "falling_brightness"),
        ({"dark_ionisation": "500/s", "microwaves": "none"}, "window", "ionises"),
        ({"light_leak": 1e-4}, "window", "light leaks"),
    ],
)
def test_each_fault_gets_its_own_name(settings, name, words):
    (problem,) = [each for each in findings(**settings).values() if not each.ok]
    assert problem.name == name
    assert words in problem.detail


def test_the_memory_is_that_of_the_optical_rates():
    left = findings(excitation="2/us", nv0_fraction=0)["memory"]
    assert first_percentage(left) == pytest.approx(8.5, abs=3)  # 2.8 us of light
    assert left.ok
    assert left.sure


def test_the_raw_fringe_needs_coherence():
    assert first_percentage(findings()["plus fringe"]) > 6
    assert abs(first_percentage(findings(t2_star=0)["plus fringe"])) < 3


def test_recharge_is_told_from_a_leak():
    window = findings(dark_recharge="2000/s", nv0_fraction="50%")["window"]
    assert window.ok
    assert "rises" in window.detail
    assert "or leaked light" not in window.detail


def test_a_faint_nv_takes_a_bounded_time_and_admits_its_doubt():
    rig = simulated_rig(sample="bulk", f0=0.003)
    found = {finding.name: finding for finding in check_rig(rig)}
    assert rig.clock.now() < 150
    assert all(each.ok for each in found.values())
    assert not found["plus fringe"].sure


@pytest.mark.parametrize("nv", ["ideal", "bulk"])
def test_the_shipped_rig_is_ready(nv, capsys):
    assert main(["check", "--rig", str(RIG_FILES / "simulated.toml"), "--nv", nv]) == 0
    assert "The rig is ready.\nThere were too few photons" in capsys.readouterr().out
