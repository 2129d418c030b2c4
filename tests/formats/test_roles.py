"""Names are read as words, and what stands around a table does not change its curve."""

import numpy as np
import pandas as pd
import pytest

from relax_bluesky import InputError
from relax_bluesky.analysis import read_curve
from tests.formats.test_formats import REFERENCE, SIGNAL, US, assert_reads, npz, table, text

ERRORS = np.sqrt(SIGNAL)


@pytest.fixture
def read(tmp_path):
    def read(content, *args, **options):
        path = tmp_path / "scan.dat"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_curve(path, *args, **options)

    return read


@pytest.mark.parametrize(
    "name",
    [
        *("ferritin", "transferrin signal", "terrylene", "denoised", "taurine", "plateau"),
        *("refocused", "reflection", "normal", "dark counts", "counts after delay", "length (nm)"),
    ],
)
def test_a_word_inside_another_gives_no_role(read, name):
    content = text(table(SIGNAL, US, REFERENCE, names=[name, "time (us)", "control"]))
    assert_reads(read(content), SIGNAL, REFERENCE)


@pytest.mark.parametrize("axis", ["darktime", "Pulselength", "taulist", "delayTimes", "Zeit", "t"])
@pytest.mark.parametrize("error", ["yerr", "stderr", "errorbars", "Erreur_Standard", "sigStd"])
def test_words_that_are_run_together_keep_their_roles(read, axis, error):
    content = text(table(ERRORS, SIGNAL[::-1], US[::-1], names=[error, "y", axis]))
    curve = read(content, unit="us")
    assert curve.origin == f"time {axis!r}, signal 'y', error {error!r}"


def test_a_dark_spin_is_a_trace_and_the_dark_counts_of_a_detector_are_not(read):
    names = ["t (us)", "bright", "dark"]
    assert_reads(read(text(table(US, SIGNAL, REFERENCE, names=names))), SIGNAL, REFERENCE)
    curve = read(text(table(US, SIGNAL, ERRORS, names=names)))
    assert_reads(curve, SIGNAL)
    assert curve.origin == "time 't (us)', signal 'bright'; not used: 'dark'"
    assert read("t (us);pl;dark\n0,5;59.940;213\n2;58.001;217\n").traces.tolist() == [
        [59940, 58001]
    ]


def test_counts_are_not_taken_for_delays(read):
    counts = np.random.default_rng(0).poisson(40, (30, 8))
    for content in (text(counts), text([["counts", "volts"], *counts[:, :2]])):
        with pytest.raises(InputError, match="no array looks like the swept time"):
            read(content, unit="us")


def test_large_frequencies_without_a_unit_are_in_hertz(read):
    hertz = 2.8e9 + 1e5 * US
    curve = read(text(table(hertz, SIGNAL, names=["freq", "pl"])), "frequency")
    assert curve.x.tolist() == hertz.tolist()
    assert [each.code for each in curve.warnings] == ["assumed-unit"]
    with pytest.raises(InputError, match="names no unit"):
        read(text(table(hertz / 1e3, SIGNAL, names=["freq", "pl"])), "frequency")


@pytest.mark.parametrize("mark", ["", "# "])
@pytest.mark.parametrize(
    "settings",
    [
        "Kind: ,T1\nNote: ,second try\n",
        "Kind,T1\nSample,A\n",
        "Range:,0,550\nPower:,3\nAverages:,10\nNote:,none\n",
        "Laser (us):,3\nGate (ns):,short\n",
    ],
)
def test_rows_of_settings_above_the_heading(read, settings, mark):
    rows = text(table(US, SIGNAL, names=["delay (us)", "signal"])).decode()
    assert_reads(read(settings + mark + rows), SIGNAL)


def test_a_comment_with_a_unit_does_not_replace_the_heading_below_it(read):
    rows = text(table(US, SIGNAL, names=["t", "signal"])).decode()
    assert_reads(read("# exposure (ms),long\n" + rows, unit="us"), SIGNAL)


def test_a_table_of_settings_above_the_heading(read):
    rows = text(table(US, SIGNAL, names=["delay (us)", "signal"])).decode()
    assert_reads(read("power,averages\n3,10\n\n" + rows), SIGNAL)


@pytest.mark.parametrize("is_last", [False, True])
@pytest.mark.parametrize(
    "index",
    [
        range(12),
        [f"{n:.3e}" for n in range(12)],
        [*range(5), *range(7, 14)],
        [0, 1, "", *range(3, 12)],
        range(12)[::-1],
    ],
    ids=["plain", "exponents", "rows dropped", "an empty cell", "sorted anew"],
)
def test_the_unnamed_index_of_a_data_frame(read, index, is_last):
    frame = pd.DataFrame({"tau (us)": US, "voltage": SIGNAL}, index=list(index))
    content = frame.assign(**{"": frame.index}).to_csv(index=False) if is_last else frame.to_csv()
    assert_reads(read(content), SIGNAL)


def test_a_run_that_ends_in_zeros_is_left_out_and_no_whole_run_is(read):
    generator = np.random.default_rng(0)
    for _ in range(25):
        count, end = generator.integers(2, 10), generator.integers(1, 25)
        level, scale = generator.choice([8, 300]), generator.choice([1, 0.0137])
        runs = scale * generator.poisson(level * (1 + np.exp(-np.arange(30) / 8)), (count, 30))
        assert not read(npz(tau_us=np.arange(30), ref=runs[0], pl=runs)).warnings
        runs[-1, end:] = 0
        curve = read(npz(tau_us=np.arange(30), pl=runs), columns="signal=pl")
        assert curve.warnings == (f"1 of {count} runs were left out, as empty or cut short",)
        kept = runs[:-1].sum(axis=0) if scale == 1 else runs[:-1].mean(axis=0)
        assert curve.traces[0] == pytest.approx(kept)


def test_a_decay_to_no_counts_is_not_cut_short(read):
    runs = np.random.default_rng(0).poisson(30 * np.exp(-np.arange(30) / 4), (8, 30))
    for scale in (1, 0.37):
        assert not read(npz(tau_us=np.arange(30), pl=scale * runs), columns="signal=pl").warnings
