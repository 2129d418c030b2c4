"""Files with the layouts and troubles of real labs' files, each drawn from a known truth."""

import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from relax_bluesky.analysis import analyze, analyze_files, fit_calibration
from relax_bluesky.analysis.figures import plot_analysis, plot_calibration
from relax_bluesky.cli import main

FILES = Path(__file__).with_name("lab_files")


@pytest.fixture
def printed(capsys):
    def printed(command, status=0):
        words = [str(FILES / word) if (FILES / word).exists() else word for word in command.split()]
        assert main(words) == status
        out, error = capsys.readouterr()
        return json.loads(out) if "--json" in words else out + error

    return printed


@pytest.mark.parametrize(
    ("command", "t1", "within", "codes"),
    [
        ("t1_signal_reference.csv", 110e-6, 0.06, []),
        ("t1_first_point_high.csv", 110e-6, 0.2, ["stray-points"]),
        ("t1_charge_recovery.csv --stretch", 900e-6, 0.02, ["charge-recovery", "stray-points"]),
        ("t1_in_rows.csv --unit s", 1.5e-3, 0.01, []),
        ("t1_run_headings.csv --unit s", 1.5e-3, 0.03, []),
        *((f"t1.{ending} --unit s", 1e-3, 0.07, []) for ending in ("npz", "h5", "mat")),
    ],
)
def test_t1(printed, command, t1, within, codes):
    result = printed(f"analyze {command} --json")
    assert abs(result["t1"] - t1) < 3 * result["sigma_t1"] < 3 * within * t1
    assert abs(result.get("stretch", 1) - 1) < 3 * result.get("sigma_stretch", 1)
    assert result["warning_codes"] == codes
    assert result["left_out"] == [1] * ("stray-points" in codes)


@pytest.mark.parametrize(
    ("command", "line", "gigahertz"),
    [
        ("odmr_lockin_peaks.csv --unit Hz", "peak", [2.771, 2.802, 2.816, 2.845, 2.962, 2.982]),
        ("odmr_lockin_one_peak.csv", "peak", [2.868]),
        ("odmr_derivative.csv", "derivative", [2.868]),
        ("odmr_curved_baseline.csv", "dip", [2.73, 2.80, 2.855, 2.89, 2.945, 3.005]),
        ("odmr_contrast_about_zero.csv", "dip", [2.868]),
        ("odmr_triplet_half_resolved.csv", "dip", [2.84784, 2.85, 2.85216]),
    ],
)
def test_odmr(printed, command, line, gigahertz):
    result = printed(f"calibrate odmr {command} --json")
    assert (result["line"], len(result["resonances"])) == (line, len(gigahertz))
    misses = np.abs(result["resonances"] - 1e9 * np.array(gigahertz))
    assert (misses < 3 * np.array(result["sigma_resonances"])).all()
    assert max(result["sigma_resonances"]) < 0.5e6


@pytest.mark.parametrize(
    ("name", "pi_time", "left_out"),
    [
        ("rabi_zero_first_row.csv", 130e-9, [{"points": [1, 2]}]),
        ("rabi.xlsx", 130e-9, []),
        ("rabi_json.txt", 45e-9, []),
    ],
)
def test_rabi(printed, name, pi_time, left_out):
    result = printed(f"calibrate rabi {name} --json")
    assert abs(result["pi_time"] - pi_time) < 3 * result["sigma_pi_time"] < 0.06 * pi_time
    assert result["warning_numbers"] == left_out


@pytest.mark.parametrize(
    ("name", "roles", "warnings"),
    [
        ("t1_named_ferritin.csv", "signal 'ferritin signal', reference 'reference'", []),
        ("t1_dark_counts.csv", "time 'time (us)', signal 'counts'; not used: 'dark counts'", []),
        (
            "t1_last_run_cut.h5",
            "signal 'scan/run0_data' and 9 more",
            ["1 of 10 runs were left out, as empty or cut short"],
        ),
    ],
)
def test_t1_that_is_hard_to_read(printed, name, roles, warnings):
    assert f"{roles}; --columns changes that" in printed(f"analyze {name}")
    result = printed(f"analyze {name} --json")
    assert abs(result["t1"] - 1e-3) < 3 * result["sigma_t1"] < 0.3e-3
    assert result["warnings"] == warnings


def test_scans_that_are_hard_to_read(printed):
    rabi = printed("calibrate rabi rabi_last_run_cut.h5 --json")
    assert rabi["pi_time"] == pytest.approx(90e-9, abs=1e-9)
    assert rabi["warnings"] == ["1 of 6 runs were left out, as empty or cut short"]
    assert "signal 'Counts'" in printed("calibrate odmr odmr_settings_above_heading.csv")
    odmr = printed("calibrate odmr odmr_settings_above_heading.csv --json")
    assert odmr["resonances"] == pytest.approx([2871e6], abs=0.3e6)


def test_a_hint_adds_to_the_option_that_was_given(printed):
    command = "analyze t1_hint_repeats_itself.h5"
    columns = printed(f"{command} --columns signal=m/run0_data", 2).split("as in ")[-1]
    unit = printed(f"{command} {columns}", 2).split("as in ")[-1]
    result = printed(f"{command} {columns} {unit} --json")
    assert abs(result["t1"] - 200e-6) < 3 * result["sigma_t1"] < 60e-6


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (
            "t1_flat_shots.npz --unit us",
            "800 values for each point of 'time_axis'. They are in one",
        ),
        ("t1_raw_timetrace.dat", "ends in _pulsed_measurement.dat"),
    ],
)
def test_a_file_without_a_curve_says_why_and_offers_no_option(printed, command, cause):
    message = printed(f"analyze {command}", 2)
    assert cause in message and " --" not in message


@pytest.mark.parametrize(
    ("name", "delays", "frames"),
    [("stack_split.ome.tif", "10us:8ms:log", 20), ("stack_one_tiff_per_delay", "10us:5ms:log", 12)],
)
def test_a_stack_in_several_files(printed, name, delays, frames):
    assert f"delay ({frames}), y" in printed(f"analyze {name} --delays {delays}")
    region = analyze(FILES / name, delays=delays, region="all").region.as_dict()
    assert abs(region["t1"] - 800e-6) < 3 * region["sigma_t1"] < 40e-6


def test_a_depth_is_given_only_where_the_signal_has_one(printed, tmp_path):
    assert "3.0 % deep" in printed("calibrate odmr odmr_contrast_about_zero.csv")
    volts = (FILES / "odmr_contrast_about_zero.csv").read_text().replace("contrast", "X (V)")
    (tmp_path / "volts.csv").write_text(volts)
    assert "a dip of size 0.03" in printed(f"calibrate odmr {tmp_path / 'volts.csv'}")


def test_the_user_has_the_last_word(printed):
    assert "reference   = divided by" in printed("analyze t1_signal_reference.csv")
    forced = printed("analyze t1_signal_reference.csv --reference subtract --json")
    assert (forced["reference"], forced["fitted"]) == ("subtract", "signal - reference")
    kept = printed("analyze t1_first_point_high.csv --no-robust --json")
    assert kept["left_out"] == [] and kept["t1"] < 70e-6
    dropped = printed("analyze t1_first_point_high.csv --drop 1,10- --json")
    assert (dropped["left_out"], dropped["warnings"]) == ([1, 10], [])
    assert printed("analyze t1_first_point_high.csv --range 1us,400us --json") == dropped
    one = printed("calibrate odmr odmr_lockin_peaks.csv --unit Hz --range 2.9GHz, --json")
    assert one["resonances"] == pytest.approx([2.962e9, 2.982e9], abs=2e5)
    assert "no result" in printed("calibrate odmr odmr_lockin_one_peak.csv --line dip", 1)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--drop 11", "count from 1 to 10"),
        ("--drop first", "like 1, 1-3,7"),
        ("--range 1us", "two ends"),
        ("--range 1,5", "has no unit"),
        ("--range 1s,2s", "leave no point"),
        ("--reference divide", "one trace"),
        ("--columns signal=counts", "nothing is called 'counts'"),
    ],
)
def test_a_bad_option_names_its_cause(printed, option, message):
    assert message in printed(f"analyze t1_first_point_high.csv {option}", 2)


def test_figures_explain_the_points_that_were_left_out():
    def legend(figure):
        return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]

    curve = plot_analysis(analyze(FILES / "t1_charge_recovery.csv", drop=[9]))
    assert legend(curve) == ["fit", "left out: far off the curve", "left out: as asked", "data"]
    scan = plot_calibration(fit_calibration(FILES / "rabi_zero_first_row.csv", "rabi"))
    assert legend(scan)[2:] == ["left out: far off the curve (below the frame)", "data"]


def test_many_files_give_one_table_and_a_bad_one_does_not_stop_it(printed, tmp_path):
    shutil.copy(FILES / "t1_first_point_high.csv", tmp_path / "=a.csv")
    (tmp_path / "b.csv").write_text("nothing")
    shutil.copy(FILES / "t1_signal_reference.csv", tmp_path / "c.csv")
    (tmp_path / "d.csv").write_text("t (us),pl\n" + "".join(f"{n},5\n" for n in range(9)))
    (tmp_path / "figure.png").write_text("")
    for _ in range(2):  # the second time, the folder holds the table too
        text = printed(f"analyze {tmp_path} --table {tmp_path / 'all.csv'}", 1)
        rows = list(csv.DictReader((tmp_path / "all.csv").read_text().splitlines()))
        assert [row["warning_codes"] for row in rows] == ["stray-points", "", "", "no-t1"]
    assert re.search(r"110\.\d \+/- \d\.\d us", text) and "b.csv has no table" in text
    assert [bool(row["t1 (s)"]) for row in rows] == [True, False, True, False]
    assert float(rows[2]["t1 (s)"]) == analyze(tmp_path / "c.csv").estimate.t1
    listed = printed(f"analyze {tmp_path / 'b.csv'} {tmp_path / 'c.csv'} --json", 1)
    assert [(each["error"] is None, "t1" in each) for each in listed] == [
        (False, False),
        (True, True),
    ]
    shutil.copy(FILES / "t1.mat", tmp_path / "e.mat")  # the only one that lacks a unit
    mixed = printed(f"analyze {tmp_path / '[ce].*'} --unit s --json")
    assert [each["t1"] for each in mixed] == pytest.approx([110e-6, 1e-3], rel=0.1)
    assert "no file to analyse" in printed(f"analyze {tmp_path / '*.h5'}", 2)


def test_a_file_name_stays_text_in_a_spreadsheet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(FILES / "t1_signal_reference.csv", "=a.csv")
    analyze_files("*.csv").save("all.csv")
    assert Path("all.csv").read_text().splitlines()[1].startswith("'=a.csv,")
