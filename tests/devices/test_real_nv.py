"""The simulator's real NV, against an independent integration and closed forms."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.linalg import expm

from relax_bluesky import InputError, Shot
from relax_bluesky.devices import RigConfig, Steps, load_rig, simulated_rig
from relax_bluesky.devices.sim._propagation import Evolution, steady_photons
from relax_bluesky.devices.sim.samples import SAMPLES

from .common import play
from .emulators.lab import RIG_FILES
from .lindblad import E, G, Model, ket_bra

CHANNELS = {"laser": 0, "gate": 1, "plus": 3, "minus": 4}
TONES = {"a": (3.6547e9, -10.0), "b": (2.0853e9, -10.0)}
LINES = {"14N": (-2.16, 0, 2.16), "15N": (-1.515, 1.515), "none": (0,)}
PERFECT = {"eta_plus": 0, "eta_minus": 0}
FROZEN = {"gamma_plus": 1e-3, "gamma_minus": 1e-3}
DIP = 0.02 * 0.24 * 0.7  # photons that a perfect pi pulse takes from the ideal NV
EFFECTS = {
    "optics": {"excitation": "2/us"},
    "hyperfine": {"isotope": "14N"},
    "coherence": {"t2_star": "3us", "rabi_frequency": "5.9MHz"},
    "detuning": {"detuning": "1MHz"},
    "charge": {"nv0_fraction": "30%"},
    "ionisation": {"dark_ionisation": "500/s"},
    "recharge": {"dark_recharge": "2000/s"},
    "light leak": {"light_leak": 1e-4},
    "microwave leak": {"microwave_leak": 1e-7},
    "dead time": {"detector_dead_time": "50ns"},
}
TOGETHER = {key: value for keys in EFFECTS.values() for key, value in keys.items()}


def shot(prepare="", read="", delay=0.0, *, pulse=0.08, wait=1.0, laser=3.0, gate=0.4):
    """(microseconds, lines that are on) at the sample."""
    dark = [(wait, ""), (pulse, prepare), (delay, ""), (pulse, read), (0.05, "")]
    return [*dark, (gate, "laser gate"), (laser - gate, "laser")]


def steps(stretches):
    rows = [(round(time * 1e3), on.split()) for time, on in stretches if time]
    return Steps([n for n, _ in rows], [sum(1 << CHANNELS[line] for line in on) for _, on in rows])


def bench(**keys):
    return simulated_rig(laser_lag=0, **keys).simulator


def photons(shots, **keys):
    return bench(**keys).mean_photons(steps([row for one in shots for row in one]), TONES)


def nine(delay):
    lines = ("", "plus", "minus")
    return [shot(prepare, read, delay) for prepare in lines for read in lines]


@pytest.mark.parametrize(("excitation", "isotope"), [(3, "15N"), (40, "none")])
def test_everything_together_follows_the_master_equation(excitation, isotope):
    short = {"wait": 0.15, "laser": 0.45, "gate": 0.2}  # so that much is left of the last shot
    shots = [shot("plus", "plus", 0.3, **short), shot("minus", "plus", 0.1, **short)]
    shots.append([(0.04, "plus minus"), (0.06, "minus laser"), (0.1, "laser"), (0.05, "gate")])
    model = Model(excitation, t2_star=1.5, gamma_plus=0.5, gamma_minus=0.2, gamma_dq=0.1)
    steady = Model(excitation, 1, 0, 0).evolve(ket_bra(G[0], G[0]), 8, "laser")[0]
    reference = Model(excitation, 1, 0, 0).evolve(ket_bra(G[0], G[0]), 0.4, "laser")[1]
    model.ionisation = 0.3 / 0.25 / sum(steady[e, e].real for e in E.values())
    model.recombination, model.neutral_glow = 0.7 / 0.25, 0.2 * reference / 0.4
    model.dark_ionisation, model.dark_recharge = 0.1, 0.3
    model.hyperfine, model.detuning, model.rabi = LINES[isotope], 0.4, 5.5
    model.light_leak, model.microwave_leak = 0.01, 1e-3
    expected = model.light_per_gate([row for one in shots for row in one], cycles=5)

    keys = {"gamma_plus": 5e5, "gamma_minus": 2e5, "gamma_dq": 1e5, "f0": 1, **PERFECT}
    keys |= {"excitation": excitation * 1e6, "t2_star": "1.5us", "isotope": isotope}
    keys |= {"nv0_fraction": 0.3, "charge_time": "250ns", "nv0_brightness": 0.2}
    keys |= {"dark_ionisation": 1e5, "dark_recharge": 3e5, "light_leak": 0.01}
    keys |= {"detuning": "0.4MHz", "rabi_frequency": "5.5MHz", "microwave_leak": 1e-3}
    np.testing.assert_allclose(photons(shots, **keys), expected / reference, rtol=2e-5)


@pytest.mark.parametrize("isotope", LINES)
@pytest.mark.parametrize("t2_star", [0, 1.0])
def test_each_hyperfine_line_follows_rabis_formula(isotope, t2_star):
    lengths = np.array([0.03, 0.08, 0.21])
    keys = {"isotope": isotope, "t2_star": t2_star, "detuning": "1MHz", "eta_minus": 0.1}
    found = photons([shot("", "minus", pulse=t, laser=6) for t in lengths], **keys, **FROZEN)
    nutation = np.hypot(6.25, 1 + np.array(LINES[isotope]))[:, None]
    flips = (6.25 / nutation * np.sin(np.pi * nutation * lengths)) ** 2
    np.testing.assert_allclose((0.01904 - found) / DIP, 0.9 * flips.mean(axis=0), atol=1e-4)


@pytest.mark.parametrize("isotope", LINES)
def test_two_half_pulses_give_a_ramsey_fringe(isotope):
    delays = np.linspace(0, 4, 41)
    keys = {"isotope": isotope, "t2_star": "2us", "detuning": "0.7MHz", "rabi_frequency": "62.5MHz"}
    shots = [shot("plus", "plus", delay, pulse=0.004) for delay in delays]
    found = (0.01904 - photons(shots, **keys, **PERFECT, **FROZEN)) / DIP
    free = delays + 4 / np.pi * 0.004  # the pulses add this to the time of free precession
    fringe = np.cos(2 * np.pi * (0.7 + np.array(LINES[isotope]))[:, None] * free).mean(axis=0)
    np.testing.assert_allclose(found, (1 + fringe * np.exp(-free / 2)) / 2, atol=4e-3)


@pytest.mark.parametrize("charge_time", [1e-6, 1e-3, 10.0])
def test_the_charge_reaches_its_periodic_state_however_slowly(charge_time):
    ionisation, recharge = 2e-3 / charge_time, 1e-3 / charge_time
    keys = {"nv0_fraction": 0.2, "charge_time": charge_time, "contrast": 0, "f0": 1}
    keys |= {"dark_ionisation": ionisation, "dark_recharge": recharge, "nv0_brightness": 0.25}
    found = photons([[(300, ""), (0.4, "laser gate"), (2.6, "laser")]], **keys)

    in_dark, in_light = ionisation + recharge, ionisation + recharge + 1 / charge_time
    dark_goal, light_goal = ionisation / in_dark, (ionisation + 0.2 / charge_time) / in_light
    dark, light = -np.expm1(-in_dark * 300e-6), -np.expm1(-in_light * 3e-6)
    start = (dark * dark_goal + (1 - dark) * light * light_goal) / (dark + light - dark * light)
    kept = -np.expm1(-in_light * 0.4e-6) / (in_light * 0.4e-6)
    assert found == pytest.approx(1 - 0.75 * (light_goal + (start - light_goal) * kept), rel=1e-6)


def test_very_slow_charge_settles_where_slow_charge_does():
    def counted(slowness):
        keys = {"charge_time": slowness, "dark_recharge": 0.01 / slowness}
        return photons(nine(1) + nine(300), sample="bulk", excitation="3/us", **keys)

    np.testing.assert_allclose(counted(100), counted(1), rtol=2e-5)


def test_dark_ionisation_scales_every_difference():
    keys = {"nv0_fraction": 0, "charge_time": "100ns", "nv0_brightness": 0}
    shots = [shot(line, "", delay, laser=20) for delay in (0, 1000) for line in ("", "plus")]
    ionised, plain = (photons(shots, dark_ionisation=rate, **keys) for rate in (500, 1e-6))
    ratio = np.diff(ionised)[::2] / np.diff(plain)[::2]
    assert ratio[1] / ratio[0] == pytest.approx(np.exp(-0.5), rel=1e-3)


def test_dead_time_loses_counts():
    keys = {"f0": 2, "background": 0.5}
    true = photons(nine(100), **keys)
    counted = photons(nine(100), detector_dead_time="40ns", **keys)
    np.testing.assert_allclose(counted, true / (1 + true * 40 / 400), rtol=1e-12)


@pytest.mark.parametrize("t2_star", [0, "1us"])
def test_leaked_microwaves_add_to_the_rates(t2_star):
    added = 1e-6 * (2 * np.pi * 6.25e6) ** 2 * 1e-6 / 2
    leaky = photons(nine(200), microwave_leak=1e-6, t2_star=t2_star)
    faster = photons(nine(200), gamma_plus=3e3 + added, gamma_minus=1e3 + added, t2_star=t2_star)
    np.testing.assert_allclose(leaky, faster, atol=5e-3 * DIP)


def test_leaked_light_pumps_the_ideal_nv():
    found = photons([shot("plus", "", 250), shot("", "", 250)], light_leak=1e-3, **FROZEN)
    assert np.diff(found) == pytest.approx(0.95 * DIP * np.exp(-1), rel=2e-3)


def test_f0_sets_the_brightness_and_the_rates_set_the_rest():
    keys = {"excitation": "20/us", "f0": 0.03, **FROZEN}
    assert (photons(nine(0), **keys) == photons(nine(0), contrast=0.5, alpha=0.5, **keys)).all()
    weak = [(5000, "laser"), (2, ""), (0.4, "laser gate")]
    assert 0.9 < photons([weak], **keys)[0] / 0.03 < 1  # nearly all of it is in 0


@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize("drift", [0, "10%"])
def test_each_effect_acts_alone(effect, drift):
    shots = nine(0.5) + nine(300)
    ratio = photons(shots, **EFFECTS[effect], drift=drift) / photons(shots, drift=drift)
    assert 1e-3 < np.abs(ratio - 1).max() < 0.5


@pytest.mark.parametrize("name", ["f0", "contrast", "alpha", "eta_plus", "rabi_frequency"])
def test_a_real_nv_drifts_too(name):
    drifting = photons(nine(1), sample="bulk", drift={name: "20%"})
    assert np.abs(drifting / photons(nine(1), sample="bulk") - 1).max() > 1e-4


@pytest.mark.parametrize("seconds", [30, 300, 3000])
def test_a_batch_under_drift_is_the_mean_of_its_moments(seconds):
    cycle = steps([row for one in nine(1) + nine(300) for row in one])
    repetitions = round(seconds * 1e9 / sum(cycle.durations))
    sample = bench(**TOGETHER, drift="10%")
    whole, moments = sample.mean_photons(cycle, TONES, repetitions), []
    for _ in range(8):
        sample.clock.advance(seconds / 16)
        moments.append(sample.mean_photons(cycle, TONES))
        sample.clock.advance(seconds / 16)
    np.testing.assert_allclose(whole, np.mean(moments, axis=0), rtol=2e-4)


def test_where_a_cycle_is_cut_and_how_often_it_is_written_do_not_matter():
    random = np.random.default_rng(0)
    lines = ["", "plus", "minus"]
    shots = [shot(*random.choice(lines, 2), random.choice([0, 0.3, 50])) for _ in range(37)]
    rows = [row for one in shots for row in one]
    sample = bench(**TOGETHER)
    once = sample.mean_photons(steps(rows), TONES)
    np.testing.assert_allclose(sample.mean_photons(steps(rows * 3), TONES), np.tile(once, 3))
    turned = sample.mean_photons(steps(rows[17:] + rows[:17]), TONES)
    np.testing.assert_allclose(turned, np.roll(once, -2))


def test_the_bench_follows_the_tones_the_magnet_and_the_stage():
    cycle, sample = steps(shot("", "plus")), bench(sample="bulk")
    tuned, off = (sample.mean_photons(cycle, tones)[0] for tones in (TONES, {}))
    assert tuned < 0.85 * off
    assert sample.mean_photons(cycle, TONES) == tuned
    sample.positions["magnet"] = 0.02
    assert sample.mean_photons(cycle, TONES) == pytest.approx(off, rel=1e-3)
    sample.positions["x"] = 150e-9
    assert sample.mean_photons(cycle, TONES) == pytest.approx(off * np.exp(-0.5), rel=1e-3)
    assert sample.clock.now() == 0


def test_modes_that_coincide_are_no_trouble():
    cascade = np.array([[[-1.0, 0, 0], [1, -1, 0], [0, 1, 0]]])
    maps = Evolution(cascade, np.array([[0, 1.0, 0]])).maps(np.array([2.0]), counting=True)
    np.testing.assert_allclose(maps[0, 0, :3, :3], expm(2 * cascade[0]), atol=1e-12)
    assert maps[0, 0, 3, 0] == pytest.approx(1 - 3 * np.exp(-2))
    assert steady_photons(maps, np.array([0]), np.array([0]), 3) == pytest.approx(0)


# What misleads an estimator that knows only the ideal NV.


def test_the_fringe_shifts_the_reference_of_a_two_pulse_signal():
    def reference(gaps, second="plus", **keys):
        shots = [shot("plus", read, gap) for gap in gaps for read in (second, "")]
        return -np.diff(photons(shots, sample="bulk", **FROZEN, **keys))[::2].mean()

    settled = reference([100])
    assert abs(reference([2]) / settled - 1) > 0.05
    assert reference(np.arange(2, 6, 0.02)) == pytest.approx(settled, rel=2e-3)
    assert reference([2], "minus") == pytest.approx(reference([100], "minus"), rel=1e-3)
    short = {"isotope": "none", "rabi_frequency": "5.9MHz", "t2_star": "10us"}
    assert reference(np.arange(2, 6, 0.02), **short) < 0.995 * reference([200], **short)


@pytest.mark.parametrize(("excitation", "least", "most"), [(20, 0, 1e-3), (0.7, 0.3, 0.45)])
def test_weak_light_leaves_some_of_the_last_shots_spin(excitation, least, most):
    rest = [shot(laser=100)]
    found = photons([shot("plus"), *rest, shot(), *rest], excitation=excitation * 1e6, **FROZEN)
    assert least < (found[3] - found[1]) / (found[2] - found[0]) < most


def test_a_pulse_soon_after_the_light_misses_what_is_shelved():
    def dip(wait):
        shots = [shot(line, "", 2, wait=wait) for line in ("plus", "")]
        return np.diff(photons(shots, excitation="20/us", **FROZEN))[0]

    assert dip(0.01) < 0.9 * dip(1)
    assert dip(1) == pytest.approx(dip(3), rel=0.01)


def test_slow_charge_remembers_the_delay_of_the_last_shot():
    shots = [shot(delay=1000), shot(), *[shot()] * 20]
    found = photons(shots, excitation="20/us", dark_recharge=2000, charge_time="10us")
    assert found[1] > 1.1 * found[-1]


@pytest.mark.parametrize("effect", ["ionisation", "recharge", "light leak"])
def test_only_leaked_light_leaves_polarisation_after_a_long_delay(effect):
    shots = [shot("", read, 20_000, laser=50) for read in ("plus", "")]
    left = np.diff(photons(shots, excitation="20/us", **EFFECTS[effect]))[0] / DIP
    assert left > 0.1 if effect == "light leak" else abs(left) < 1e-4


# Samples and their keys.


@pytest.mark.parametrize("name", SAMPLES)
def test_each_sample_plays_and_is_recorded_in_full(name):
    rig = simulated_rig(sample=name, drift="5%")
    bright, dim = play(rig, [Shot(0, 0, 0), Shot(1, 0, 0)], 10**8)
    assert 0.5 < dim / bright < 0.99
    record = rig.config.model_dump(mode="json")
    assert RigConfig.model_validate(record).simulator == rig.config.simulator
    assert record["simulator"].keys() >= SAMPLES[name].keys.keys()


def test_other_keys_override_the_samples(tmp_path):
    text = (RIG_FILES / "simulated.toml").read_text(encoding="utf-8")
    file = tmp_path / "rig.toml"
    file.write_text(text.replace("seed = 0", 'sample = "bulk"\nt2_star = 0'), encoding="utf-8")
    for rig in (load_rig(file), simulated_rig(sample="bulk", t2_star=0)):
        again = simulated_rig(**rig.config.model_dump(mode="json")["simulator"]).config.simulator
        assert (again.t2_star, again.isotope, again.excitation) == (0, "14N", 20e6)
    assert load_rig(file, sample="shallow").config.simulator.isotope == "15N"


def test_the_record_of_the_ideal_nv_has_only_the_keys_of_format_1():
    record = simulated_rig(gamma_dq=lambda field, time: 1.0).config.model_dump(mode="json")
    assert not record["simulator"].keys() & {"sample", *TOGETHER} - {"rabi_frequency"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sample": "bulky"}, "unknown sample 'bulky'; choose from ideal, bulk"),
        ({"sample": ["bulk"]}, "sample: must be a valid string"),
        ({"excitation": 20}, 'such as "20/us", not 20/s'),
        ({"isotope": "13C"}, "isotope: must be '14N', '15N' or 'none'"),
        ({"nv0_fraction": 1}, "nv0_fraction: must be less than 1"),
        ({"light_leak": -1}, "light_leak"),
        ({"t2_star": 1e-30}, "t2_star"),
        ({"t2star": "1us"}, "did you mean t2_star"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        simulated_rig(**keys)


def test_the_samples_can_be_listed_without_heavy_imports():
    code = "import sys, relax_bluesky.devices.sim.samples; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "relax_bluesky.devices.sim.samples" in modules.split()
    assert not {"numpy", "pydantic", "ophyd"} & set(modules.split())
