"""The twins of an ensemble, against closed forms, quadrature and plain integration."""

import re

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from scipy.linalg import expm

from relax_bluesky import Batch, InputError, Shot
from relax_bluesky.devices import check_rig, load_rig, simulated_rig

from .emulators.lab import RIG_FILES

T1 = 1e-3
ONE_RATE = {"gamma_plus": 1 / (3 * T1), "gamma_minus": 1 / (3 * T1)}
TWO = {"rates": [1, 10], "shares": ["60%", "40%"]}
QUIET = {"flicker": 0, "dark_rate": 0, "room_light": 0, "hot_pixels": 0, "saturated_pixels": 0}


def log_normal(sigma):
    def term(x, time):
        return np.exp(-time * np.exp(sigma * x) - x * x / 2) / np.sqrt(2 * np.pi)

    return np.vectorize(lambda time: integrate.quad(term, -8, 8, (time,))[0])


SHAPES = [
    ({}, lambda t: np.exp(-t)),
    (TWO, lambda t: 0.6 * np.exp(-t) + 0.4 * np.exp(-10 * t)),
    ({"stretch": 0.5}, lambda t: np.exp(-np.sqrt(t))),
    ({"stretch": 0.8}, lambda t: np.exp(-(t**0.8))),
    ({"log_normal": 0.5}, log_normal(0.5)),
    ({"log_normal": 1}, log_normal(1)),
]


def with_t1(decay, t1=T1):
    """The `decay`, scaled in time so that it is 1/e at `t1`."""
    scale = optimize.brentq(lambda t: decay(t) - 1 / np.e, 0.01, 100)
    return lambda seconds: decay(np.asarray(seconds) * scale / t1)


def photons(rig, shots):
    """The mean photons of each of the `shots`, played by itself."""
    tones = {each.source_key: (each.frequency.get(), -10.0) for each in rig.transitions.values()}
    sequences = [rig.compile(Batch([shot], 1)) for shot in shots]
    steps = [sequence.steps(rig.config.pulser.channels) for sequence in sequences]
    return np.array([rig.simulator.mean_photons(each, tones).mean() for each in steps])


def camera(laser=300e-6, truth=(), **simulator):
    truth = {"shape": (3, 4), **QUIET, **dict(truth)}
    rig = simulated_rig(detector="camera", camera=truth, **simulator)
    rig.timing.set({"laser": laser})
    return rig


def electrons(rig, shots):
    """The mean photoelectrons of a shot, as [shot, row, column]. Each is played by itself."""
    played, tones = [], {"a": (rig.transitions[1].frequency.get(), -10.0)}
    rig.simulator.cameras[:], rig.simulator.tones = [played.append], tones
    for shot in shots:
        rig.simulator.play(rig.compile(Batch([shot], 1)).steps(rig.config.pulser.channels), 1)
    return np.array([rig.counter._mean_electrons(each)[0][0] for each in played])


def pairs(delays):
    return [Shot(state, 0, delay) for delay in delays for state in (0, 1)]


@pytest.mark.parametrize(("spread", "decay"), SHAPES)
@pytest.mark.parametrize("detector", ["photodiode", "camera"])
def test_the_decay_has_its_shape_and_falls_to_1_over_e_at_t1(spread, decay, detector):
    delays = T1 * np.array([0, 0.03, 0.1, 0.3, 1, 2, 5])
    if detector == "camera":
        rig = camera(truth={"t1": (T1, T1)}, spread=spread, orientations=4)
        light = electrons(rig, pairs(delays))[:, 1, 2]
    else:
        rig = simulated_rig(detector=detector, spread=spread, **ONE_RATE)
        light = photons(rig, pairs(delays))
    signal = light[::2] - light[1::2]
    expected = with_t1(decay)(delays + rig.compile(Batch(pairs([0]), 1)).dead_time)
    np.testing.assert_allclose(signal / signal[0], expected / expected[0], atol=2e-3)


def test_a_spread_is_the_mean_of_single_nvs_with_all_their_physics():
    shots = [Shot(*signal, 2e-4) for signal in [(0, 0), (1, 0), (-1, 1), (1, 1)]]
    scale = optimize.brentq(lambda t: SHAPES[1][1](t) - 1 / np.e, 0, 1)
    single = [
        photons(simulated_rig(sample="shallow", gamma_plus=3e3 * k, gamma_minus=1e3 * k), shots)
        for k in (scale, 10 * scale)
    ]
    mixed = photons(simulated_rig(sample="shallow", spread=TWO), shots)
    np.testing.assert_allclose(mixed, np.dot([0.6, 0.4], single), rtol=1e-3)


@pytest.mark.parametrize("keys", [{}, {"sample": "bulk"}])
def test_the_microwaves_drive_one_orientation_of_four(keys):
    shots = [Shot(*signal, 1e-4) for signal in [(0, 0), (1, 0), (1, 1), (-1, 1)]]
    one, four = (photons(simulated_rig(orientations=n, **keys), shots) for n in (1, 4))
    np.testing.assert_allclose(four, one / 4 + 3 / 4 * one[0], rtol=1e-6)
    one, four = (electrons(camera(orientations=n), pairs([1e-4])) for n in (1, 4))
    np.testing.assert_allclose(four, one / 4 + 3 / 4 * one[0], rtol=1e-9)


@pytest.mark.parametrize("charge_time", [1e-4, 0.1])
def test_a_frames_charge_follows_its_delay(charge_time):
    """Without contrast the light is that of two levels, NV- and NV0."""
    keys = {"nv0_fraction": 0.4, "charge_time": charge_time, "dark_recharge": 2e3, "contrast": 0}
    rig, delays = camera(30e-6, dark_ionisation=100, **keys), [0, 2e-4, 3e-3]
    seen = electrons(rig, [Shot(0, 0, delay) for delay in delays])[:, 0, 0]
    dark = np.array([[-100, 2e3, 0], [100, -2e3, 0], [0, 0, 0]])
    lit = np.array([[-0.4, 0.6, 0], [0.4, -0.6, 0], [0, 0, 0]]) / charge_time
    lit = dark + lit * rig.simulator.specimen.light[0, 0] ** 2
    lit[2, :2] = 1, 0.1
    expected = []
    for delay in delays:
        shot = expm(lit * 30e-6) @ expm(dark * (delay + 1.2e-6))
        expected.append(shot[2, :2] @ np.linalg.matrix_power(shot[:2, :2], 10**6)[:, 0])
    np.testing.assert_allclose(seen / seen[0], np.divide(expected, expected[0]), rtol=1e-6)


def test_a_cameras_t1_follows_the_rates_in_time():
    doubles = {"time": [0, 100], "rate": [1e3, 2e3]}
    rig = camera(gamma_plus=doubles, gamma_minus=doubles)
    first = rig.simulator.t1_map
    for time, t1 in [(0.0, first), (101.0, first / 2)]:
        rig.continue_from(time)
        at_once, later = -np.diff(electrons(rig, pairs([0, 3e-4])).reshape(2, 2, 3, 4), axis=1)
        np.testing.assert_allclose(rig.simulator.t1_map, t1)
        np.testing.assert_allclose((later / at_once)[0, :2], np.exp(-3e-4 / t1[:2]), rtol=1e-5)
    assert simulated_rig().simulator.t1_map is None


@pytest.mark.parametrize("shutter", ["global", "rolling"])
def test_each_particle_has_its_place_its_light_and_its_t1(shutter):
    particles = {"count": 3, "width": 1.5, "background": "2%", "seed": 4}
    rig = camera(truth={"shape": (40, 60), "particles": particles, "shutter": shutter})
    truth, specimen = rig.simulator.specimen.particles, rig.simulator.specimen
    frames = electrons(rig, pairs([0, 5e-4])) / specimen.light / rig.counter._sensitivity / 300
    rows, columns = np.indices(rig.frame_shape)
    expected = np.full(rig.frame_shape, 0.02)
    for row, column, peak, t1 in zip(
        *map(truth.get, ["row", "column", "brightness", "t1"]), strict=True
    ):
        down, across = (
            stats.norm.cdf(pixels + 0.5, centre, 1.5) - stats.norm.cdf(pixels - 0.5, centre, 1.5)
            for pixels, centre in [(rows, row), (columns, column)]
        )
        expected += 0.95 * peak * 2 * np.pi * 1.5**2 * down * across  # the spin takes 5 %
        light = frames[:, int(row + 0.5), int(column + 0.5)]
        assert (light[2] - light[3]) / (light[0] - light[1]) == pytest.approx(
            np.exp(-5e-4 / t1), rel=1e-3
        )
        assert rig.simulator.t1_map[int(row + 0.5), int(column + 0.5)] == pytest.approx(
            t1, rel=1e-3
        )
    np.testing.assert_allclose(frames[0], expected, rtol=0.01)
    assert np.isnan(rig.simulator.t1_map).mean() > 0.9


def test_a_photodiode_has_no_dead_time():
    rig = simulated_rig(detector="photodiode", sample="nanodiamonds")
    assert photons(rig, [Shot(0, 0, 0.0)]) > 1000


def test_a_rig_file_takes_the_keys_and_a_record_has_them_only_if_given(tmp_path):
    text = (RIG_FILES / "simulated-photodiode.toml").read_text(encoding="utf-8")
    keys = 'sample = "dense"\nspread = { rates = [1, 5], shares = ["70%", "30%"] }\nseed = 0'
    (tmp_path / "rig.toml").write_text(text.replace("seed = 0", keys), encoding="utf-8")
    record = load_rig(tmp_path / "rig.toml").record()["simulator"]
    assert (record["spread"]["shares"], record["orientations"]) == ([0.7, 0.3], 4)
    assert simulated_rig(**record).record()["simulator"] == record
    assert "spread" not in simulated_rig(sample="bulk").record()["simulator"]


@pytest.mark.parametrize(
    ("spread", "message"),
    [
        ({"stretch": 0.7, "log_normal": 1}, "only one of"),
        ({"rates": [1, 10]}, "one share for each"),
        ({"rates": [1, 10], "shares": [0.6, 0.6]}, "add up to 100"),
        ({"stretch": 1.5}, r"spread\.stretch: must be less than or equal to 1"),
    ],
)
def test_a_spread_that_makes_no_sense_is_refused(spread, message):
    with pytest.raises(InputError, match=message):
        simulated_rig(spread=spread)


SLOW_CHARGE = {"nv0_fraction": 0.4, "charge_time": "100us", "dark_recharge": "2000/s"}


def laser_finding(rig):
    *others, finding = check_rig(rig)
    assert finding.name == "laser" and all(each.ok for each in others)
    return finding


@pytest.mark.slow
@pytest.mark.parametrize("keys", [SLOW_CHARGE, SLOW_CHARGE | {"dark_recharge": "300/s"}, {}])
def test_check_names_a_pulse_that_gives_a_camera_the_true_t1(keys):
    rig = camera(20e-6, {"shape": (12, 16), "t1": (T1, T1), "flicker": "0.1%"}, **keys)

    def bias():
        light = electrons(rig, pairs([0, T1]))[:, :9]
        return np.mean(-1 / np.log((light[2] - light[3]) / (light[0] - light[1]))) - 1

    finding = laser_finding(rig)
    assert not finding.ok and ("the charge has" in finding.detail) == bool(keys)
    assert abs(bias()) > 0.06
    laser = float(re.search(r"at least (\d+) us", finding.detail)[1]) * 1e-6
    rig.timing.set({"laser": laser})
    assert abs(bias()) < 0.02 and laser_finding(rig).ok
    rig.timing.set({"laser": laser / 2})  # it is not needlessly long
    assert abs(bias()) > 0.02


@pytest.mark.parametrize(
    ("keys", "truth", "is_ok", "words"),
    [
        ({}, {"room_light": "5e4/s", "flicker": "0.1%"}, True, "from steady light"),
        (SLOW_CHARGE | {"charge_time": "5us"}, {"flicker": "0.1%"}, True, "from steady light"),
        (SLOW_CHARGE | {"microwaves": "none"}, {}, False, "no length cures that"),
        (SLOW_CHARGE, {"brightness": "5e7/s"}, False, "no pulse that was tried"),
    ],
)
def test_check_tells_slow_charge_from_what_is_harmless_or_incurable(keys, truth, is_ok, words):
    finding = laser_finding(camera(100e-6, {"shape": (12, 16), **truth}, **keys))
    assert finding.ok == is_ok and words in finding.detail
