"""`calibrate timing`, and the rig's one timing."""

import json
import shutil

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky import plan_stubs as bps
from bluesky.simulators import summarize_plan

from benchmarks.timing import bench, best_merit, merit, spin_left
from relax_bluesky import Batch, InputError, Shot, open_store
from relax_bluesky.cli import main
from relax_bluesky.devices import load_rig, profile_folder, simulated_rig, update_rig_file
from relax_bluesky.fitting import Gates, fit_lag
from relax_bluesky.plans import calibrate_timing, relaxometry
from tests.devices.common import BLASTER, TAGGER
from tests.devices.emulators.lab import Lab

SHIPPED = profile_folder() / "devices" / "simulated.toml"
FOUND = ["laser_lag", "gate", "laser", "deshelving"]


def calibrate(rig, *callbacks, **options):
    engine = RunEngine(call_returns_result=True)
    return engine(calibrate_timing(rig, **options), list(callbacks)).plan_result


@pytest.mark.parametrize(
    ("excitation", "lag", "start"), [(0.5, 1.5e-6, 0.5e-6), (60, 0.0, 1e-6), (None, 0.7e-6, 0.0)]
)
def test_a_faint_nv_gets_its_lag_and_nearly_its_best_gate(excitation, lag, start):
    rig = bench(excitation, lag, start)
    assert calibrate(rig).good
    assert rig.simulator.outputs_off
    assert rig.timing.get().laser_lag == pytest.approx(lag, abs=30e-9)
    assert abs(spin_left(rig)) < 0.03
    assert merit(rig, {}) > 0.9 * best_merit(rig)


def test_a_bright_nv_gets_its_deshelving_wait_and_the_run_holds_the_scans():
    rig, documents = simulated_rig(f0=2, drift="10%"), []
    rig.timing.set({"deshelving": "100ns", "pulse_gap": "2us"})
    result = calibrate(rig, lambda *document: documents.append(document))
    # The ideal NV has half of itself in a singlet that lives for 200 ns.
    assert rig.timing.get().deshelving == pytest.approx(200e-9 * np.log(0.5 / 0.005), rel=0.2)
    assert "singlet empties" in str(result)
    assert rig.timing.get().pulse_gap == 2e-6
    events = [document["data"] for name, document in documents if name == "event"]
    scanned = {each["name"] for each in events if "gate_closes" in each}
    assert scanned == {"laser_lag", "gate", "deshelving"}
    verdicts = {each["name"]: each["value"] for each in events if "good" in each}
    assert verdicts == {name: getattr(rig.timing.get(), name) for name in FOUND}


@pytest.mark.parametrize(
    ("settings", "found", "words"),
    [
        ({"microwaves": "none"}, ["laser_lag"], "needs a pi pulse"),
        ({"detuning": "200MHz"}, ["laser_lag"], "calibrate odmr"),
        ({"f0": 0}, [], "no light"),
        ({"laser_lag": "2.7us"}, [], "lag is under 2.5 us"),
    ],
)
def test_only_what_was_found_changes(settings, found, words):
    rig = simulated_rig(**{"laser_lag": "900ns", **settings})
    before, result = rig.timing.get(), calibrate(rig)
    assert not result.good
    assert words in result.as_dict()["problem"]
    assert [name for name, value in rig.timing.get() if value != getattr(before, name)] == found


def test_a_slow_modulator_is_timed_at_half_its_rise_in_spite_of_dark_counts():
    time = np.arange(1000) * 1e-9
    rate = 2000 + 15_000 * np.clip((time - 540e-9) / 120e-9, 0, 1)
    closes = np.arange(300, 800, 25)
    counts = np.random.default_rng(0).poisson(np.cumsum(rate)[closes] * 1e-9 * 4e5, (2, 20))
    zeros = np.zeros(20)
    fit = fit_lag(Gates(zeros, closes * 1e-9, zeros, *counts, zeros + 4e5), dark_rate=2000)
    assert fit.value == pytest.approx(600e-9, abs=20e-9)


def test_a_coarse_pulser_gets_times_that_it_can_play():
    with Lab(BLASTER, {"500MHz": "100MHz"}) as lab:
        limits = lab.rig.pulser.limits
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("relax_bluesky.devices.Pulser.limits", limits)
        rig = simulated_rig(sample="bulk", f0=0.1, laser_lag="1.1us", microwaves="minus")
        assert calibrate(rig).good
    assert limits.shortest_step == 50
    assert rig.timing.get().laser_lag == 1.1e-6
    assert all(round(1e9 * getattr(rig.timing.get(), name)) % 50 == 0 for name in FOUND)


def test_the_plan_can_be_listed(capsys):
    summarize_plan(calibrate_timing(simulated_rig()))
    assert "Open Run" in capsys.readouterr().out


def test_everything_follows_the_timing():
    rig = simulated_rig()
    before = rig.agent_settings()
    RunEngine()(bps.mv(rig.timing, {"laser": "9us", "gate": "2us", "deshelving": "1.5us"}))
    (opens, closes), *_ = rig.compile(Batch([Shot(0, 0, 0.0)], 1)).pulses["gate"]
    assert closes - opens == 2000
    assert rig.record()["timing"]["gate"] == rig.read_configuration()["rig_gate"]["value"] == 2e-6
    for key, longer in (("shot_overhead", 6.7e-6), ("deshelving", 0.5e-6)):
        assert rig.agent_settings()[key] - before[key] == pytest.approx(longer)


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"gate": "5us"}, "200 ns longer"), ({"gait": "1us"}, "did you mean gate"), (3, "like")],
)
def test_a_bad_timing_changes_nothing(changes, words):
    rig = simulated_rig()
    with pytest.raises(InputError, match=words):
        rig.timing.set(changes)
    assert rig.timing.get() == rig.config.timing


def test_a_measurement_keeps_one_timing(tmp_path):
    rig, engine = simulated_rig(), RunEngine()
    with open_store(tmp_path) as store:
        store.attach(engine)
        engine(relaxometry(rig, max_batches=1))
        rig.timing.set({"gate": "300ns"})
        with pytest.raises(InputError, match=r"timing\.gate was 4e-07 and is now 3e-07"):
            engine(relaxometry(rig, resume=store["last"], max_batches=2))

    def retime(_):
        yield from bps.mv(rig.timing, {"gate": "200ns"})

    with pytest.raises(InputError, match="during a measurement"):
        RunEngine()(relaxometry(rig, max_batches=2, between_batches=retime))


@pytest.mark.slow
def test_interleaved_shots_need_no_longer_pulse_for_a_slow_charge():
    rates = dict.fromkeys(["gamma_plus", "gamma_minus"], 1 / (3 * 200e-6))
    rig = simulated_rig(detector="photodiode", sample="nanodiamonds", spread={}, **rates)
    assert calibrate(rig).good
    assert rig.timing.get().laser < rig.simulator.settings.charge_time / 5
    plan = relaxometry(rig, model="single-rate", precision="0.7%")
    estimate = RunEngine(call_returns_result=True)(plan).plan_result.estimate
    assert estimate.t1 == pytest.approx(200e-6, rel=0.02)


def test_the_command_updates_the_file_and_draws(tmp_path, capsys):
    file, plot = shutil.copy(SHIPPED, tmp_path / "rig.toml"), tmp_path / "timing.svg"
    update_rig_file(file, "timing", {"laser_lag": 1.4e-6})
    words = ["calibrate", "timing", "--rig", str(file), "--nv", "nanodiamonds", "--update"]
    assert main([*words, "--json", "--plot", str(plot), "--store", str(tmp_path / "runs")]) == 0
    found, written = json.loads(capsys.readouterr().out), load_rig(file).timing.get()
    assert found["laser_lag"] == pytest.approx(500e-9, abs=30e-9)
    assert found["gate"] == pytest.approx(1.4e-6, rel=0.25)
    assert [found[name] for name in FOUND] == pytest.approx([getattr(written, n) for n in FOUND])
    assert "# photons are counted for this long" in file.read_text(encoding="utf-8")
    assert "laser_lag: 5" in plot.read_text(encoding="utf-8")


def test_a_file_without_a_timing_table_gains_one(tmp_path):
    text, file = SHIPPED.read_text(encoding="utf-8"), tmp_path / "rig.toml"
    file.write_text(text[: text.index("[timing]")] + text[text.index("[pulser]") :], "utf-8")
    update_rig_file(file, "timing", {"gate": 310e-9})
    assert load_rig(file).timing.get().gate == 310e-9


@pytest.mark.parametrize("rig", [[], ["--rig", str(SHIPPED)]])
def test_nv_chooses_a_sample_with_all_its_values(rig, tmp_path):
    words = ["run", *rig, "--nv", "nanodiamonds", "--sample", "A7", "--max-batches", "1"]
    assert main([*words, "--store", str(tmp_path)]) == 0
    with open_store(tmp_path) as store:
        start = store["last"].start
    truth = start["relax_bluesky"]["rig"]["simulator"]
    assert (start["sample"], truth["f0"], truth["eta_plus"]) == ("A7", 0.5, 0.3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["check", "--offline", "--nv", "bulk", "--rig", SHIPPED.with_stem(BLASTER)], "real rig"),
        (["calibrate", "timing", "scan.csv"], "takes no FILE"),
        (["calibrate", "timing", "--points", "20"], "not for timing"),
        (["calibrate", "odmr", "--typical-delay", "1ms"], "--typical-delay is for timing"),
    ],
)
def test_options_that_do_not_apply_are_refused(words, message, capsys):
    assert main([str(word) for word in words]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_the_timing_is_found_through_a_time_tagger():
    with Lab(BLASTER, TAGGER, excitation="5/us", f0=0.3, laser_lag="1.1us") as lab:
        assert calibrate(lab.rig).good
        assert lab.rig.timing.get().laser_lag == pytest.approx(1.1e-6, abs=30e-9)
