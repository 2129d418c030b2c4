"""The simulated rig against matrix exponentials and closed forms."""

import numpy as np
import pytest
from bluesky import plans
from scipy.linalg import expm

from relax_bluesky import Batch, InputError, Shot
from relax_bluesky.devices import Probe, load_rig, simulated_rig
from relax_bluesky.devices.sim._settings import Drift
from relax_bluesky.physics import Rates, Readout, photons_per_shot

from .common import play, run
from .emulators.lab import RIG_FILES

MANY = 10**13  # repetitions that leave 2e-6 of noise
NINE = [Shot(i, j, t) for i in (-1, 0, 1) for j in (-1, 0, 1) for t in (0, 3e-6, 2e-4)]
DIP = 0.02 * 0.24 * 0.7 * 0.95  # photons that a good pi pulse takes away


def means(rig, shots):
    return play(rig, shots, MANY) / MANY


def probe(rig, *args, **settings):
    rig.probe.set(Probe(*args, repetitions=10**11, **settings)).wait()
    rig.probe.trigger().wait()
    return {key.removeprefix("probe_"): item["value"] for key, item in rig.probe.read().items()}


def dip(rig, *args, **settings):
    point = probe(rig, *args, **settings)
    return (point["reference"] - point["counts"]) / point["readouts"] / DIP


def test_slow_rates_give_the_papers_model():
    readout = {"f0": 0.03, "contrast": 0.3, "alpha": 0.9, "eta_plus": 0.1, "eta_minus": 0.02}
    shots = [Shot(shot.prepare, shot.read, shot.delay * 100) for shot in NINE]
    rig = simulated_rig(gamma_plus=30, gamma_minus=10, gamma_dq=20, background=0.01, **readout)
    expected = photons_per_shot(shots, Rates(30, 10, 20), Readout(**readout, background=0.01))
    np.testing.assert_allclose(means(rig, shots), expected, rtol=2e-5)


def test_fast_rates_relax_through_all_the_dark_time():
    rates, pulses = Rates(2e5, 5e4, 1e5), Readout().pulses
    expected = [
        0.02
        * np.array([0.76, 1, 0.76])
        @ expm(rates.matrix * 60e-9)
        @ pulses[shot.read + 1]
        @ expm(rates.matrix * (shot.delay + 100e-9))
        @ pulses[shot.prepare + 1]
        @ expm(rates.matrix * 1040e-9)
        @ [0.1, 0.8, 0.1]
        for shot in NINE
    ]
    rig = simulated_rig(**vars(rates))  # each delay by itself, so that no gap is spread
    played = np.column_stack([means(rig, NINE[delay::3]) for delay in range(3)])
    np.testing.assert_allclose(played.ravel(), expected, rtol=2e-5)


def test_the_noise_is_poisson():
    counts = play(simulated_rig(), [Shot(0, 0, 0)] * 4000, 500)
    assert counts.mean() == pytest.approx(9.52, abs=0.2)
    assert counts.var() == pytest.approx(9.52, rel=0.1)


@pytest.mark.parametrize("state", [1, -1])
def test_pulses_follow_rabis_formula(state):
    rig = simulated_rig(gamma_plus=1, gamma_minus=1)
    line = 2.87e9 + state * 28.025e9 * 0.028
    for duration, detuning, power in [(80, 0, -10), (30, 0, -10), (80, 5e6, -10), (40, 2e6, -4)]:
        rabi = 6.25e6 * 10 ** ((power + 10) / 20)
        nutation = np.hypot(rabi, detuning)
        expected = (rabi / nutation * np.sin(np.pi * nutation * duration * 1e-9)) ** 2
        found = dip(rig, state, duration=duration * 1e-9, frequency=line + detuning, power=power)
        assert found == pytest.approx(expected, abs=1e-3)
    assert dip(rig, state, duration=0) == pytest.approx(0, abs=1e-3)


def test_wrong_edges_give_wrong_counts():
    assert dip(simulated_rig(laser_lag="200ns"), 1) == pytest.approx(0, abs=0.01)  # pulse in light
    assert dip(simulated_rig(microwave_lag="60ns"), 1) == pytest.approx(0.5, abs=0.03)
    assert probe(simulated_rig(laser_lag="700ns"))["brightness"] == pytest.approx(0.0095, rel=0.02)
    assert probe(simulated_rig(laser_lag="1us"))["brightness"] == 0


def test_the_magnet_moves_resonances_and_rates_and_takes_time():
    rig = load_rig(RIG_FILES / "simulated.toml")
    rig.positioners["magnet"].set(0.018).wait()
    assert rig.clock.now() == pytest.approx(12)
    assert rig.simulator.rates().gamma_minus == pytest.approx(20e3)
    assert abs(dip(rig, 1)) < 0.01
    rig.plus.frequency.set(2.87e9 + 28.025e9 * 0.018).wait()
    assert dip(rig, 1) > 0.95
    assert rig.read_configuration()["rig_plus_frequency"]["value"] == pytest.approx(3.37445e9)


def test_the_focus_wanders_and_the_stage_follows():
    rig = simulated_rig(drift={"focus": "300nm"}, seed=1)
    assert rig.simulator.focus() == {"x": 0, "y": 0, "z": 0}

    def brightness():
        return play(rig, [Shot(0, 0, 0)], 10**6)[0] / 19_040

    rig.clock.advance(10_000)
    assert brightness() < 0.5
    for axis, position in rig.simulator.focus().items():
        rig.positioners[axis].set(position).wait()
    assert brightness() == pytest.approx(1, abs=0.03)


def test_a_bluesky_scan_reads_brightness():
    rig, readings = simulated_rig(), []
    scan = plans.scan([rig.probe], rig.positioners["x"], -150e-9, 150e-9, 3)
    run(scan, lambda name, document: readings.append(document.get("data")))
    brightness = [data["probe_brightness"] for data in readings if data]
    np.testing.assert_allclose(brightness, 0.01904 * np.exp([-0.5, 0, -0.5]), rtol=0.08)
    assert rig.simulator.outputs_off


def test_a_rate_that_steps_inside_a_batch_is_averaged():
    shots = [Shot(0, 0, 2e-4), Shot(1, 0, 2e-4)]
    half = Batch(shots, MANY).duration(4e-6) / 2
    rig = simulated_rig(gamma_plus={"time": [0, half], "rate": ["1/ms", "9/ms"]})
    before, after = (means(simulated_rig(gamma_plus=rate), shots) for rate in (1e3, 9e3))
    np.testing.assert_allclose(means(rig, shots), (before + after) / 2, rtol=2e-5)


def test_functions_from_python():
    rig = simulated_rig(f0=0, background=lambda dark: 100 * dark, gamma_dq=lambda b, t: b * 1e4)
    np.testing.assert_allclose(means(rig, [Shot(0, 0, 1e-3)]), 0.10012, rtol=1e-5)
    assert rig.simulator.rates().gamma_dq == pytest.approx(280)
    assert rig.config.model_dump(mode="json")["simulator"]["gamma_dq"] == "function <lambda>"
    rising = simulated_rig(f0=0, background=0.5, background_time="1ms")
    np.testing.assert_allclose(means(rising, [Shot(0, 0, 1e-3)]), 0.5 * (1 - 1 / np.e), rtol=1e-3)


@pytest.mark.parametrize("name", sorted(set(Drift.model_fields) - {"time", "focus", "focus_time"}))
def test_every_parameter_can_drift(name):
    settings = {"background": 0.01, "gamma_dq": 1e3}
    drift = {name: "50uT" if name == "field" else "20%", "time": 1e12}
    steady, drifting = (simulated_rig(**settings, drift=d) for d in ({}, drift))
    assert np.abs(means(drifting, NINE) / means(steady, NINE) - 1).max() > 5e-5


def test_drift_has_the_stated_size():
    rig, logs = simulated_rig(drift={"gamma_plus": "10%", "time": "1min"}), []
    for _ in range(300):
        rig.clock.advance(500)
        logs.append(np.log(rig.simulator.rates().gamma_plus / 3e3))
    assert np.std(logs) == pytest.approx(0.1, rel=0.15)


def test_a_seed_repeats_and_a_continued_clock_does_not():
    first, twin, resumed, other = (simulated_rig(seed=seed, drift="5%") for seed in (1, 1, 1, 2))
    one = play(first, NINE, 10**5)
    resumed.clock.skip_to(first.clock.now())
    two = play(first, NINE, 10**5)
    assert (play(twin, NINE, 10**5) == one).all()
    assert (play(resumed, NINE, 10**5) == two).all()
    assert (two != one).any()
    assert (play(other, NINE, 10**5) != one).any()


def test_one_source_drives_one_transition_in_a_batch():
    rig = simulated_rig(microwaves="alternating", gamma_plus=1, gamma_minus=1)
    with pytest.raises(InputError, match="one microwave source"):
        rig.set(Batch([Shot(1, 0, 0), Shot(-1, 0, 0)], 1))
    assert [dip(rig, 1), dip(rig, -1)] == pytest.approx([1, 1], abs=1e-3)


def test_misuse_is_refused():
    rig = simulated_rig(microwaves="plus")
    for misuse, message in [
        (rig.trigger, "before triggering"),
        (lambda: rig.set(3), "set to a Batch"),
        (lambda: rig.probe.set(Probe(-1, duration=0)), "needs the minus transition"),
        (lambda: rig.probe.set(Probe(frequency="3GHz")), "needs a transition"),
        (lambda: rig.plus.pi_time.set("80"), "has no unit"),
        (lambda: rig.plus.pi_time.set(80), "at most 1 ms"),
        (lambda: rig.plus.power.set(float("nan")), "must be finite"),
    ]:
        with pytest.raises(InputError, match=message):
            misuse()
