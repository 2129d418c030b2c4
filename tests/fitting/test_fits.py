import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from relax_bluesky import InputError
from relax_bluesky.analysis import fit_calibration
from relax_bluesky.cli import main
from relax_bluesky.fitting import LINES, Scan, fit_focus, fit_odmr, fit_rabi

DATA = Path(__file__).parents[3] / "shared" / "data"
FREQUENCY = np.linspace(2.975e9, 3.025e9, 31)
LENGTH = np.linspace(0, 240e-9, 25)


def flipped(detuning, length, rabi=6.25e6):
    """From the two-level Hamiltonian itself."""
    d, t = np.broadcast_arrays(detuning, length)
    hamiltonians = np.pi * np.array([[d, rabi + 0 * d], [rabi + 0 * d, -d]]) * t
    return np.abs(expm(-1j * hamiltonians.transpose(2, 0, 1))[:, 0, 1]) ** 2


def counted(rng, x, flip, photons=4000):
    return Scan.of(x, rng.poisson([photons * (1 - 0.16 * flip), photons + 0 * flip]))


@pytest.mark.skipif(not DATA.is_dir(), reason="the real measurements are not in the project")
@pytest.mark.parametrize(
    ("name", "key", "low", "high"),
    [
        ("single_nv_rabi.csv", "pi_time", 31e-9, 34e-9),
        ("qudi_rabi_pulsed_measurement.dat", "pi_time", 280e-9, 320e-9),
        ("single_nv_odmr.csv", "resonances", [2.91925e9], [2.91933e9]),
        (
            "qudi_odmr_pulsed_measurement.dat",
            "resonances",
            [2.8665e9, 2.8705e9],
            [2.8675e9, 2.8715e9],
        ),
    ],
)
def test_real_files(name, key, low, high, capsys):
    assert (
        main(["calibrate", "odmr" if "odmr" in name else "rabi", str(DATA / name), "--json"]) == 0
    )
    found = json.loads(capsys.readouterr().out)[key]
    assert np.shape(found) == np.shape(low)
    assert np.all(np.less(low, found) & np.less(found, high))


@pytest.mark.slow
def test_errors_are_honest():
    rng, scores = np.random.default_rng(0), {"odmr": [], "rabi": [], "focus": []}
    for _ in range(40):
        centre, pi_time = 3e9 + 4e6 * rng.normal(), rng.uniform(50e-9, 130e-9)
        odmr = fit_odmr(counted(rng, FREQUENCY, flipped(FREQUENCY - centre, 80e-9)))
        (resonance,) = odmr.resonances
        scores["odmr"].append((resonance - centre) / odmr.sigma_resonances[0])
        rabi = fit_rabi(counted(rng, LENGTH, flipped(0.0, LENGTH, 0.5 / pi_time)))
        scores["rabi"].append((rabi.pi_time - pi_time) / rabi.sigma_pi_time)
        x, spot = np.linspace(-0.4, 0.4, 11), 0.1 * rng.normal()
        focus = fit_focus(Scan.of(x, rng.poisson(100 + 2000 * np.exp(-(((x - spot) / 0.2) ** 2)))))
        scores["focus"].append((focus.position - spot) / focus.sigma_position)
    for found in scores.values():
        assert abs(np.mean(found)) < 0.45
        assert 0.7 < np.std(found) < 1.3


@pytest.mark.parametrize(
    "centres", [[2.87], [2.84, 2.90], [2.865, 2.873], [2.82, 2.85, 2.89, 2.92]]
)
def test_the_data_choose_the_number_of_dips(centres):
    x = np.linspace(2.80, 2.94, 101)
    dips = sum(0.02 / (1 + ((x - centre) / 0.003) ** 2) for centre in centres)
    y = 1 - dips + np.random.default_rng(1).normal(0, 0.001, len(x))
    assert fit_odmr(Scan.of(1e9 * x, y)).resonances == pytest.approx(
        1e9 * np.array(centres), abs=5e5
    )


def test_side_lobes_are_not_dips():
    scan = counted(np.random.default_rng(2), FREQUENCY, flipped(FREQUENCY - 3e9, 80e-9), 1e6)
    assert fit_odmr(scan).resonances == pytest.approx([3e9], abs=5e4)


def test_a_drifting_laser_cancels_against_the_reference():
    rng, laser = np.random.default_rng(3), 2e4 * (1 + 0.2 * np.sin(np.arange(31) / 2))
    traces = rng.poisson([laser * (1 - 0.16 * flipped(FREQUENCY - 3e9, 80e-9)), laser])
    assert fit_odmr(Scan.of(FREQUENCY, traces)).resonances == pytest.approx([3e9], abs=5e5)


def test_a_pulse_that_starts_late_gives_its_first_minimum():
    flip = flipped(0.0, np.maximum(LENGTH - 15e-9, 0))
    fit = fit_rabi(counted(np.random.default_rng(4), LENGTH, flip, 1e5))
    assert fit.pi_time == pytest.approx(95e-9, abs=2e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fit", "x"), [(fit_odmr, FREQUENCY), (fit_rabi, LENGTH), (fit_focus, LENGTH)]
)
def test_noise_and_spikes_give_no_value(fit, x):
    rng = np.random.default_rng(5)
    traces = [
        *rng.poisson(2000, (15, len(x))),
        *rng.normal(1, 0.01, (15, len(x))),
        0 * x,
        0 * x + 0.5,
    ]
    for factor in (0.0, 3.0):
        traces.append(np.rint(traces[0] * np.where(np.arange(len(x)) == 12, factor, 1)))
    assert not any(fit(Scan.of(x, trace)).good for trace in traces)


@pytest.mark.parametrize(
    ("fit", "x", "flip", "cause"),
    [
        (fit_odmr, FREQUENCY, flipped(FREQUENCY - 3.024e9, 80e-9), "cut off"),
        (fit_rabi, LENGTH, flipped(0.0, LENGTH, 1.5e6), "does not reach past"),
        (fit_rabi, LENGTH, flipped(0.0, LENGTH, 35e6), "too fast"),
        (fit_rabi, LENGTH, 1 - flipped(0.0, LENGTH - 20e-9), "start bright"),
        (fit_focus, LENGTH, -5 * np.exp(-(((LENGTH - 260e-9) / 80e-9) ** 2)), "end of the scan"),
    ],
)
def test_a_bad_fit_names_its_cause_and_has_no_values(fit, x, flip, cause):
    found = fit(counted(np.random.default_rng(6), x, flip, 2e4)).as_dict()
    assert cause in found["problem"]
    assert not found["good"]
    assert not any(value for key, value in found.items() if key != "problem")


@settings(max_examples=15)
@given(st.permutations(range(25)), st.sampled_from([1e-9, 0.37, 1e9 + 0.1]))
def test_order_and_scale_do_not_matter(order, scale):
    y = 1 - 0.2 * flipped(0.0, LENGTH) + np.random.default_rng(7).normal(0, 0.005, 25)
    fit = fit_rabi(Scan.of(LENGTH[order], scale * y[order]))
    assert fit.pi_time == pytest.approx(fit_rabi(Scan.of(LENGTH, y)).pi_time, rel=1e-3)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.lists(st.integers(0, 10**9), min_size=9, max_size=20))
def test_any_counts_get_a_verdict(counts):
    for fit in (fit_odmr, fit_rabi, fit_focus):
        json.dumps(fit(Scan.of(range(len(counts)), counts)).as_dict(), allow_nan=False)


def test_files(tmp_path, capsys):
    path, figure = tmp_path / "scan.csv", tmp_path / "fit.svg"
    rows = [
        f"{1e9 * t:g};{1 - 0.2 * p:.4f}" for t, p in zip(LENGTH, flipped(0.0, LENGTH), strict=True)
    ]
    path.write_text("\n".join(["length;signal", *rows]).replace(".", ","), encoding="utf-8")
    assert main(["calibrate", "rabi", str(path)]) == 2
    assert "--unit" in capsys.readouterr().err
    assert main(["calibrate", "rabi", str(path), "--unit", "ns", "--plot", str(figure)]) == 0
    assert capsys.readouterr().out.startswith("pi_time = 80.0")
    assert "pulse length (ns)" in figure.read_text(encoding="utf-8")
    path.write_text("\n".join(["length (ns);signal", *rows[:5]]), encoding="utf-8")
    with pytest.raises(InputError, match=r"scan\.csv.*at least 9"):
        fit_calibration(path, "rabi")


WIDE = np.linspace(2.5e9, 3.3e9, 321)


def lorentzians(x, centres, width=6e6):
    return (1 / (1 + ((x[:, None] - np.array(centres)) / width) ** 2)).sum(axis=1)


@pytest.mark.parametrize(
    ("millitesla", "degrees"), [(2, 0), (5, 30), (28, 0), (28, 54.7), (60, 85), (95, 3)]
)
def test_two_resonances_give_the_field_and_its_angle(millitesla, degrees):
    angle = np.radians(degrees)
    along, across = np.diag([1.0, 0, -1]), (np.eye(3, k=1) + np.eye(3, k=-1)) / np.sqrt(2)
    zeeman = 28.025e6 * millitesla * (np.cos(angle) * along + np.sin(angle) * across)
    levels = np.linalg.eigvalsh(2.87e9 * along**2 + zeeman)
    centres = levels[1:] - levels[0]
    x = np.linspace(centres[0] - 80e6, centres[1] + 80e6, 380)
    y = 1 - 0.1 * lorentzians(x, centres, max(np.ptp(x) / 200, 3e6))
    fit = fit_odmr(Scan.of(x, np.random.default_rng(8).normal(y, 0.001)))
    assert abs(fit.field - millitesla / 1e3) < 3 * fit.sigma_field < 1.5e-3
    assert abs(fit.angle - angle) < 3 * fit.sigma_angle < (2 if millitesla < 5 else 1)
    assert "degrees to the NV axis" in str(fit)


@pytest.mark.parametrize("centres", [[2.87e9], [2.75e9, 2.80e9], [2.7e9, 2.8e9, 2.95e9, 3.05e9]])
def test_no_field_from_lines_that_are_not_one_pair(centres):
    y = np.random.default_rng(9).normal(1 - 0.1 * lorentzians(WIDE, centres), 0.001)
    fit = fit_odmr(Scan.of(WIDE, y))
    assert len(fit.resonances) == len(centres) and fit.field is None


@pytest.mark.slow
@pytest.mark.parametrize("points", [321, 2000])
@pytest.mark.parametrize("line", ["dip", "peak", "derivative"])
def test_each_kind_of_line_on_a_curved_baseline(line, points):
    x, centres = np.linspace(2.5e9, 3.3e9, points), [2.74e9, 2.82e9, 2.93e9]
    lines = lorentzians(x, centres)
    shape = {"dip": -lines, "peak": lines, "derivative": 1e7 * np.gradient(lines, x)}[line]
    y = np.random.default_rng(10).normal(shape + np.sin((x - 2.6e9) / 2e8), 0.02)
    fit = fit_odmr(Scan.of(x, 1e-9 * y), LINES)
    assert (fit.line, len(fit.resonances)) == (line, 3)
    assert (np.abs(np.subtract(fit.resonances, centres)) < 3 * np.array(fit.sigma_resonances)).all()


def test_a_curved_baseline_alone_is_no_resonance():
    rng = np.random.default_rng(11)
    for baseline in (0 * WIDE, WIDE / 3e9, np.exp(-(((WIDE - 2.9e9) / 2e8) ** 2))):
        assert not fit_odmr(Scan.of(WIDE, rng.normal(baseline, 0.01)), LINES).good


def test_the_magnitude_of_a_derivative_has_its_resonance_at_the_null():
    slope = 1e7 * np.gradient(lorentzians(WIDE, [2.871e9], 15e6), WIDE)
    fit = fit_odmr(Scan.of(WIDE, np.abs(np.random.default_rng(14).normal(slope, 0.005))), LINES)
    assert fit.line == "magnitude"
    assert fit.resonances == pytest.approx([2.871e9], abs=3 * fit.sigma_resonances[0])


def test_a_level_that_drifts_at_random_is_no_resonance():
    walk = 1 + np.random.default_rng(15).normal(0, 0.001, 150).cumsum()
    assert not fit_odmr(Scan.of(WIDE[100:250], walk), LINES).good


def test_a_rabi_scan_may_slope():
    length = np.linspace(0, 600e-9, 100)
    y = 1 - 0.05 * flipped(0.0, length) - 4e4 * length
    fit = fit_rabi(Scan.of(length, np.random.default_rng(16).normal(y, 0.001)))
    assert fit.pi_time == pytest.approx(80e-9, abs=3 * fit.sigma_pi_time) and not fit.warnings


def test_a_rig_takes_no_peak_for_its_resonance():
    rng = np.random.default_rng(12)
    assert not fit_odmr(counted(rng, FREQUENCY, -flipped(FREQUENCY - 3e9, 80e-9), 2e4)).good


def test_residuals_of_many_times_the_noise_are_a_failure():
    length = np.linspace(0, 600e-9, 200)
    y = 1 - 0.2 * flipped(0.0, length) + 0.02 * np.sin(length / 7e-8)
    fit = fit_rabi(Scan.of(length, np.random.default_rng(13).normal(y, 0.001)))
    assert "times the noise" in fit.problem and fit.pi_time is None


@pytest.mark.slow
def test_a_noisy_rabi_scan_of_few_points_is_not_taken_for_a_wandering_baseline():
    rng, length = np.random.default_rng(0), np.linspace(0, 1e-7, 21)
    clean = 0.96 + 0.06 * np.cos(np.pi * length / 4e-8)
    fits = [fit_rabi(Scan.of(length, rng.normal(clean, 0.02))) for _ in range(20)]
    found = [each.pi_time for each in fits if each.good]
    assert len(found) >= 17
    assert np.mean(found) == pytest.approx(4e-8, rel=0.03)
