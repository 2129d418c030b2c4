"""Calibration, runs, sweeps and tracks with a photodiode, for either sign of its signal."""

import numpy as np
import pytest
from bluesky.simulators import summarize_plan

from relax_bluesky import InputError
from relax_bluesky.analysis import analyze, read_rates
from relax_bluesky.devices import simulated_rig
from relax_bluesky.documents import KEY, read_batches
from relax_bluesky.fitting import Scan, fit_edge, fit_odmr, fit_rabi
from relax_bluesky.plans import (
    calibrate_odmr,
    calibrate_rabi,
    calibrate_timing,
    refocus,
    relaxometry,
    sweep,
    track,
)
from relax_bluesky.studies import forecast
from tests.devices.emulators.lab import Lab
from tests.plans.labs import is_right, resonances
from tests.plans.test_calibration import knock
from tests.store.composed import rows

#: The light moves each of these signals towards zero, or through it.
AMPLIFIERS = {
    "plain": {"gain": 0.2, "offset": -1.0},
    "inverting": {"gain": -2e-7, "offset": 3.0, "noise": 2e-8},
}
each_amplifier = pytest.mark.parametrize("amplifier", AMPLIFIERS)


def diode(amplifier="inverting", **simulator):
    return simulated_rig(detector="photodiode", photodiode=AMPLIFIERS[amplifier], **simulator)


@pytest.mark.slow
@each_amplifier
def test_a_mistuned_rig_is_calibrated(RE, store, amplifier):
    rig = diode(amplifier)
    rig.plus.frequency.put(3.69e9)
    rig.plus.pi_time.put(60e-9)
    rig.positioners["x"].move(4.5e-7)
    assert RE(refocus(rig, ["x"])).plan_result.good
    assert abs(rig.positioners["x"].position) < 1e-8
    odmr = RE(calibrate_odmr(rig, transition="plus")).plan_result
    assert rig.plus.frequency.get() == pytest.approx(resonances(0.028)["plus"], abs=5e5)
    rabi = RE(calibrate_rabi(rig, transition="plus")).plan_result
    assert rig.plus.pi_time.get() == pytest.approx(80e-9, rel=0.04)
    assert "%" not in f"{odmr}{rabi}"
    stored = rows(store["last"], "primary")
    changes = [(r["probe_counts"] - r["probe_reference"]) / r["probe_readouts"] for r in stored]
    assert np.abs(changes) == pytest.approx(abs(rabi.fits["plus"].scan.y))
    assert min(row["probe_errors"] for row in stored) > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("amplifier", "lag", "excitation"),
    [("plain", 3.3e-6, "20/us"), ("inverting", 0.0, "0.02/us"), ("inverting", 9e-7, None)],
)
def test_the_timing_is_found(RE, amplifier, lag, excitation):
    rig = diode(amplifier, laser_lag=lag, excitation=excitation)
    result = RE(calibrate_timing(rig)).plan_result
    assert result.good
    timing = rig.timing.get()
    assert timing.laser_lag == pytest.approx(lag, abs=30e-9)
    assert (timing.laser > 100e-6) == (excitation == "0.02/us")
    assert timing.gate < timing.laser / 5


@pytest.mark.slow
def test_the_lag_is_found_through_a_card_that_takes_single_samples(RE):
    with Lab("pulseblaster-photodiode-srs", f0=1.0, laser_lag="1.1us", excitation="1/us") as lab:
        result = RE(calibrate_timing(lab.rig)).plan_result
    lag = result.adjustments["laser_lag"]
    assert result.good
    assert lag.value == pytest.approx(1.1e-6, abs=min(2 * lag.sigma, 60e-9))


def test_a_slow_amplifier_is_timed_at_half_its_rise():
    middles, rng = np.linspace(0, 5e-6, 45), np.random.default_rng(0)
    shares = -np.expm1(-np.maximum(middles - 1e-6, 0) / 1e-6)
    fit = fit_edge(middles, rng.normal(shares, 0.01), np.full(45, 0.01))
    assert fit.value == pytest.approx(1e-6 * (1 + np.log(2)), abs=3 * fit.sigma)
    assert "one clear step" in fit_edge(middles, np.arange(1, 46) % 2.0, np.full(45, 0.01)).problem


def test_a_file_of_negative_volts_is_divided_by_its_reference():
    x, rng = np.linspace(0, 1, 41), np.random.default_rng(0)
    reference = -2.0 + 0.2 * x
    wave = reference * (0.99 + 0.01 * np.cos(3 * np.pi * x)) + rng.normal(0, 1e-3, 41)
    assert fit_rabi(Scan.of(240e-9 * x, [wave, reference])).pi_time == pytest.approx(8e-8, rel=0.03)
    dip = reference * (1 - 0.02 / (1 + ((x - 0.4) / 0.1) ** 2)) + rng.normal(0, 1e-3, 41)
    fit = fit_odmr(Scan.of(2.85e9 + 4e7 * x, [dip, reference]))
    assert fit.resonances == pytest.approx([2.866e9], abs=3e5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plan", "simulator", "words"),
    [
        (lambda rig: calibrate_odmr(rig, transition="plus", span="40MHz"), {"contrast": 0}, "dip"),
        (lambda rig: calibrate_rabi(rig, transition="plus"), {"contrast": 0}, "no oscillation"),
        (lambda rig: refocus(rig, ["x"]), {"f0": 0}, "no peak"),
        (calibrate_timing, {"f0": 0}, "laser on and off"),
    ],
)
def test_what_is_not_there_is_not_found(RE, plan, simulator, words):
    rig = diode(**simulator)
    before = rig.record()
    assert words in RE(plan(rig)).plan_result.as_dict()["problem"]
    assert rig.record() == before


def test_a_run_is_stored_with_its_errors_and_resumed(RE, store):
    rig = diode()
    RE(relaxometry(rig, max_batches=2))
    result = RE(relaxometry(rig, resume=store["last"], precision="2%")).plan_result
    run = store["last"]
    assert run.start[KEY]["version"] == 2
    assert result.stop_reason == "precision"
    assert is_right(result.as_dict(), 3e3, 1e3)
    assert analyze(run).estimate == result.estimate


@pytest.mark.slow
def test_a_run_reaches_the_catalog_with_floats(RE, store):
    RE(relaxometry(diode("plain"), max_batches=3))
    run = store["last"]
    header, batches = store.broker[run.uid], run.batches()
    table = header.table("counts")
    assert list(table.counts) == [value for each in batches for value in each.counts]
    assert list(table.errors) == [error for each in batches for error in each.counts.errors]
    assert repr(list(read_batches(header.documents()))) == repr(batches)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"strategy": "nap", "delays": ["1ms", "200ms"], "max_batches": 2},
        {"strategy": "nap", "max_time": "2.2s"},
        {"repetitions": 1, "max_batches": 2},
    ],
)
def test_no_batch_is_too_short_for_its_errors(RE, options):
    assert RE(relaxometry(diode(), **options)).plan_result.stop_reason.startswith("max_")


@pytest.mark.slow
@each_amplifier
@pytest.mark.parametrize(
    ("name", "position", "option", "kinds"),
    [("x", 2e-7, "refocus_drop", {"focus"}), ("magnet", 0.0283, "retune_drop", {"odmr", "rabi"})],
)
def test_upkeep_mends_what_fell(RE, store, amplifier, name, position, option, kinds):
    rig, hook = diode(amplifier), knock(name, position, 4)
    result = RE(relaxometry(rig, max_batches=8, between_batches=hook, **{option: "20%"}))
    verdicts = rows(store["last"], "calibration")
    assert [row["kind"] in kinds for row in verdicts] == [True] * (3 if name == "x" else 4)
    assert abs(rig.positioners["x"].position) < 1e-8
    truth = resonances(rig.positioners["magnet"].position)["plus"]
    assert rig.plus.frequency.get() == pytest.approx(truth, abs=5e5)
    assert is_right(result.plan_result.as_dict(), 3e3, 1e3)


@pytest.mark.slow
def test_upkeep_leaves_a_steady_rig_alone(RE, store):
    RE(relaxometry(diode("plain"), max_batches=20, refocus_drop="15%", retune_drop="25%"))
    assert not rows(store["last"], "calibration")


@pytest.mark.slow
def test_a_sweep_follows_the_field(RE, store):
    plan = sweep(diode(seed=1), "magnet", ["25mT", "30mT"], precision="3%", md={"sample": "A"})
    table = RE(plan).plan_result
    for row in table.rows:
        assert is_right(row, 3e3, 1e3)
        assert not row["warnings"]
        assert row["frequency_plus"] == pytest.approx(resonances(row["magnet"])["plus"], abs=5e5)
    stored = read_rates("last", store=store)
    assert (table.sample, stored.sample, stored.to_xarray().attrs["sample"]) == ("A", "A", "A")


@pytest.mark.slow
@each_amplifier
def test_a_track_finds_one_step(RE, store, amplifier):
    rig = diode(amplifier, gamma_plus={"time": [0, 100], "rate": [3e3, 6e3]})
    table = RE(track(rig, max_time="3min", interval="30s", md={"sample": "A"})).plan_result
    (change,) = table.changes
    assert change["begin"] < 100 < change["end"]
    assert is_right(table.result.as_dict(), 6e3, 1e3)
    assert (table.sample, read_rates("last", store=store).sample) == ("A", "A")


@pytest.mark.slow
def test_the_plans_can_be_listed(capsys):
    for plan in (calibrate_odmr, calibrate_rabi, calibrate_timing, refocus):
        summarize_plan(plan(diode()))
        assert "Open Run" in capsys.readouterr().out


def test_what_cannot_work_is_refused_before_a_run_opens(RE, store):
    with pytest.raises(InputError, match="photon counts"):
        RE(relaxometry(diode(), likelihood="ratio"))
    with pytest.raises(InputError, match="with a camera"):
        RE(calibrate_timing(simulated_rig(detector="camera")))
    with pytest.raises(InputError, match="has a photodiode"):
        forecast(rig=diode())
    assert not store.runs()
