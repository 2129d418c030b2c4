"""ODMR and Rabi scans with the troubles of real ones. The files in `scans` are simulated."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from scipy.special import voigt_profile

from relax_bluesky import InputError
from relax_bluesky.analysis import fit_calibration
from relax_bluesky.cli import main
from relax_bluesky.fitting import LINES, Scan, fit_odmr, fit_rabi

FILES = Path(__file__).parent / "scans"
REAL = Path(__file__).parents[3] / "shared" / "real_files"
FREQUENCY = np.linspace(2.78e9, 2.96e9, 121)


def dip(centre, gaussian=0.0, lorentzian=5e6):
    shape = voigt_profile(FREQUENCY - centre, gaussian, lorentzian)
    return shape / voigt_profile(0, gaussian, lorentzian)


@pytest.mark.parametrize(
    ("name", "line", "megahertz", "largest_error"),
    [
        ("wandering_baseline", "dip", [2790, 2960], 0.3),
        ("magnitude_doublet", "magnitude", [2867, 2873], 0.05),
        pytest.param(
            "peaks_fill_scan", "peak", [2817.64, 2819.8, 2821.96], 0.03, marks=pytest.mark.slow
        ),
    ],
)
def test_files(name, line, megahertz, largest_error):
    fit = fit_calibration(FILES / f"odmr_{name}.csv", "odmr")
    assert fit.line == line
    assert np.divide(fit.resonances, 1e6) == pytest.approx(megahertz, abs=largest_error)
    assert max(fit.sigma_resonances) < 1e6 * largest_error


def test_a_clean_dip_is_not_refused_for_its_shape():
    fit = fit_calibration(FILES / "odmr_clean_dip.csv", "odmr")
    *faint, strong = fit.resonances
    assert strong == pytest.approx(3.095e9, abs=1e6)
    assert fit.depths[-1] == pytest.approx(0.12, abs=0.005)
    assert faint in ([], pytest.approx([2.995e9], abs=3e6))


def test_a_cold_file_gives_its_field_when_told_the_splitting():
    fit = fit_calibration(FILES / "odmr_cold.csv", "odmr", zero_field_splitting="2877.6MHz")
    assert abs(fit.field - 3e-3) < 3 * fit.sigma_field < 1e-3
    assert fit.angle < 3 * fit.sigma_angle


@pytest.mark.slow
@pytest.mark.skipif(not REAL.is_dir(), reason="the real measurements are not in the project")
def test_real_curves():
    for case in json.loads((REAL / "expected.json").read_text(encoding="utf-8")):
        if case["kind"] == "t1":
            continue
        fit = fit_calibration(REAL / case["file"], case["kind"])
        assert fit.good != case.get("nothing", False), case["file"]
        if "range" in case:
            assert case["range"][0] < fit.pi_time < case["range"][1], case["file"]
        elif "lines" in case:
            known = case["lines"] + case["optional"]
            is_near = np.abs(np.subtract.outer(fit.resonances, known)) < case["tolerance"]
            assert len(case["lines"]) <= len(fit.resonances) <= len(known), case["file"]
            assert is_near.any(axis=1).all(), case["file"]
            assert is_near.any(axis=0)[: len(case["lines"])].all(), case["file"]


@pytest.mark.parametrize("noise", [1e-2, 1e-4, 1e-6])
def test_a_clean_dip_of_another_shape_is_one_resonance(noise):
    y = np.random.default_rng(0).normal(1 - 0.1 * dip(2.87e9, 4e6, 3e6), noise)
    fit = fit_odmr(Scan.of(FREQUENCY, y))
    assert fit.resonances == pytest.approx([2.87e9], abs=3 * fit.sigma_resonances[0])
    assert fit.depths == pytest.approx([0.1], rel=0.15)


@pytest.mark.slow
def test_a_smooth_random_baseline_is_seldom_a_resonance():
    """Now and then, one of its troughs does have the shape of a line."""
    rng, problems = np.random.default_rng(1), []
    for length in (2, 4, 8) * 3:
        y = 1 + 0.01 * gaussian_filter1d(rng.normal(size=121), length) + rng.normal(0, 3e-4, 121)
        problems.append(fit_odmr(Scan.of(FREQUENCY, y)).problem or "")
    assert sum("wandering baseline" in each for each in problems) >= 7


def test_a_dip_is_found_on_a_slope_that_is_ten_times_its_depth():
    y = np.random.default_rng(4).normal(np.linspace(1, 1.3, 121) - 0.03 * dip(2.87e9), 3e-4)
    assert fit_odmr(Scan.of(FREQUENCY, y), LINES).resonances == pytest.approx([2.87e9], abs=1e5)


@pytest.mark.slow
def test_a_shape_that_is_no_line_is_refused():
    y = np.random.default_rng(5).normal(1 - 0.1 * (np.abs(FREQUENCY - 2.87e9) < 20e6), 1e-3)
    assert "a shape that cannot be fitted" in fit_odmr(Scan.of(FREQUENCY, y), LINES).problem


def test_a_magnitude_on_a_level_is_fitted_if_the_user_says_so():
    y = np.random.default_rng(7).normal(0.3 + 5 * np.abs(np.gradient(dip(2.87e9, 0, 9e6))), 0.005)
    fit = fit_odmr(Scan.of(FREQUENCY, y), ["magnitude"])
    assert fit.resonances == pytest.approx([2.87e9], abs=2e5)


def test_a_line_of_three_points_is_kept_and_glitches_are_not():
    y = np.random.default_rng(2).normal(1 - 0.1 * dip(2.9004e9, 1.2e6, 0), 5e-4)
    y[[20, 45, 46]] -= 0.2
    fit = fit_odmr(Scan.of(FREQUENCY, y), LINES)
    assert fit.resonances == pytest.approx([2.9004e9], abs=5e4)
    assert np.flatnonzero(fit.strays).tolist() == [20, 45, 46]


@pytest.mark.slow
def test_errors_hold_when_neighbours_share_their_noise():
    rng, scores = np.random.default_rng(3), []
    length = np.linspace(0, 500e-9, 121)
    for _ in range(20):
        first, second = lfilter([0.7], [1, -0.7], rng.normal(0, 0.002, (2, 121)))
        odmr = fit_odmr(Scan.of(FREQUENCY, 1 - 0.1 * dip(2.87e9) + first))
        rabi = fit_rabi(Scan.of(length, 1 + 0.05 * np.cos(np.pi * length / 80e-9) + second))
        (resonance,), (sigma,) = odmr.resonances, odmr.sigma_resonances
        scores.append([(resonance - 2.87e9) / sigma, (rabi.pi_time - 80e-9) / rabi.sigma_pi_time])
    assert np.std(scores, axis=0) == pytest.approx([1, 1], abs=0.4)


@pytest.mark.parametrize(("factor", "unit"), [(1e-9, "Hz"), (1e-6, "Hz"), (1, "MHz")])
def test_a_resonance_at_an_impossible_frequency_is_a_wrong_unit(tmp_path, factor, unit):
    np.savetxt(tmp_path / "scan.txt", np.column_stack([factor * FREQUENCY, 1 - dip(2.87e9) / 9]))
    with pytest.raises(InputError, match=r"scan\.txt.*the unit is wrong"):
        fit_calibration(tmp_path / "scan.txt", "odmr", unit=unit)


def test_a_folder_gives_one_table_and_a_bad_file_does_not_stop_it(tmp_path, capsys):
    rng = np.random.default_rng(6)
    for name, depth in (("a.csv", 0.1), ("b.csv", 0.0)):
        y = rng.normal(1 - depth * (dip(2.82e9) + dip(2.92e9)), 1e-3)
        np.savetxt(tmp_path / name, np.column_stack([FREQUENCY / 1e6, y]), header="freq_MHz pl")
    (tmp_path / "c.csv").write_text("nothing", encoding="utf-8")
    command = ["calibrate", "odmr", str(tmp_path), "--line", "dip"]
    assert main([*command, "--table", str(tmp_path / "all.csv")]) == 1
    assert "b.csv: there is no dip above the noise" in capsys.readouterr().out
    rows = list(csv.DictReader((tmp_path / "all.csv").read_text("utf-8").splitlines()))
    found = [float(row["resonance (Hz)"]) for row in rows[:2]]
    assert found == pytest.approx([2.82e9, 2.92e9], abs=1e5)
    assert [bool(row["error"]) for row in rows] == [False, False, True, True]
    assert main([*command, "--json"]) == 1  # the folder now holds the table too
    listed = json.loads(capsys.readouterr().out)
    assert [each.get("good") for each in listed] == [True, False, None]
    assert listed[0]["resonances"] == found
    assert main(["calibrate", "odmr", str(tmp_path / "a*.csv"), "--line", "dip"]) == 0
    assert main([*command, "--plot", str(tmp_path / "all.png")]) == 2
    assert "give it one file" in capsys.readouterr().err


def test_the_columns_that_were_fitted_are_named():
    assert "columns: frequency 'freq (MHz)', signal 'signal'" in str(
        fit_calibration(FILES / "odmr_wandering_baseline.csv", "odmr", line="dip")
    )
