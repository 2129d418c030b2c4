"""``relax-bluesky study``, and the reanalysis of many runs."""

import csv
import inspect
import json

import pytest

from relax_bluesky import InputError, open_store, studies
from relax_bluesky.analysis import analyze
from relax_bluesky.cli import _study, main
from relax_bluesky.options import STUDY_OPTIONS
from relax_bluesky.studies import reanalyze
from tests.studies.drawn import assert_drawn


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_study_prints_a_table_and_writes_its_files(tmp_path, capsys):
    assert main(["study", "cost", "--gamma-plus", "1/ms", "--seed", "3", "--plot", "c.svg"]) == 0
    assert "239 us" in capsys.readouterr().out
    with (tmp_path / "studies/cost-minimum.csv").open(encoding="utf-8") as file:
        _, nob = csv.DictReader(file)
    assert float(nob["delay_plus (s)"]) == pytest.approx(238.9e-6, rel=0.005)
    stored = json.loads((tmp_path / "studies/cost.json").read_text(encoding="utf-8"))
    assert [*stored][:6] == ["version", "release", "study", "settings", "tables", "warnings"]
    assert stored["warning_codes"] == []
    assert (tmp_path / "studies/cost.png").read_bytes().startswith(b"\x89PNG")
    assert "<svg" in (tmp_path / "c.svg").read_text(encoding="utf-8")


def test_one_case_of_speedup_prints_just_the_factors(capsys):
    case = ["--gamma-plus", "3/ms", "--gamma-minus", "1/ms", "--trials", "1", "--workers", "1"]
    assert main(["study", "speedup", *case, "--json"]) == 0
    captured = capsys.readouterr()
    printed = json.loads(captured.out)
    nob, optimal = pytest.approx(12, rel=0.2), pytest.approx(22, rel=0.25)
    assert printed == {"speedup": {"nob": nob, "optimal": optimal}}
    assert "trials: 3 of 3" in captured.err


@pytest.mark.parametrize("name", sorted(set(_study._STUDIES) - {"reanalyze"}))
def test_the_options_are_the_functions_own(name, capsys):
    parameters = inspect.signature(getattr(studies, name)).parameters
    assert parameters.keys() == STUDY_OPTIONS[name].keys()
    for key, option in STUDY_OPTIONS[name].items():
        default = parameters[key].default
        if key == "strategies":
            assert ",".join(default or ()) == (option.default or "")
        elif default is not None and key != "full":  # the help quotes the true default
            assert option.kind.parse(default, name=key) == option.kind.parse(
                option.default, name=key
            )
    with pytest.raises(SystemExit, match="0"):
        main(["study", name, "--help"])
    assert "--full" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("speedup --gamma-plus -3/ms --gamma-minus 1/ms", "must be positive"),
        ("forecast --contrast 24", "has no unit"),
        ("forecast --rig absent.toml", "absent.toml"),
        ("bias --plot figure.bmp", "end the name in"),
        ("reanalyze", "no relaxometry runs"),
    ],
)
def test_bad_input_exits_with_its_cause(words, cause, tmp_path, capsys):
    assert main(["study", *words.split()]) == 2
    assert cause in capsys.readouterr().err
    assert not any(tmp_path.iterdir())


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Run 1 is resumed by run 2; run 3 is of optimal, and run 4 is damaged."""
    folder = str(tmp_path_factory.mktemp("runs"))
    for options in (
        "--strategy nob --repetitions 1e6 --max-batches 4",
        "--resume last --max-batches 8",
        "--model single-rate --gamma-plus 1/ms --max-batches 8",
        "--max-batches 2",
    ):
        assert main(["run", "--store", folder, *options.split()]) == 0
    journal = open_store(folder)["last"].path
    lines = journal.read_bytes().splitlines(keepends=True)
    journal.write_bytes(b"".join([*lines[:3], b"damage\n", *lines[3:]]))
    return folder


def test_every_run_is_reanalysed_and_a_damaged_one_stops_no_other(store, here):
    report = reanalyze(store=store, executor=here)
    resumed, single, damaged = report.tables["runs"]
    assert [row["scan_id"] for row in report.tables["runs"]] == [2, 3, 4]
    live = open_store(store)[2].result()
    assert (resumed["gamma_plus"], resumed["batches"]) == (live.estimate.gamma_plus, 8)
    assert single["t1"] == open_store(store)[3].result().estimate.t1
    assert damaged.keys() == {"uid", "scan_id"}
    assert report.warnings[-1].startswith(f"run {damaged['uid'][:8]}: not analysed")
    assert report.warnings[-1].code == "not-analysed"
    assert_drawn(report)


def test_reanalysis_with_other_settings_in_two_workers(store, capsys):
    options = ["--store", store, "--likelihood", "ratio", "--workers", "2"]
    assert main(["study", "--json", "reanalyze", "2", "1", *options]) == 0
    rows = json.loads(capsys.readouterr().out)["tables"]["runs"]
    for row, run in zip(rows, (2, 1), strict=True):
        alone = analyze(run, store=store, likelihood="ratio").estimate
        assert row["gamma_minus"] == pytest.approx(alone.gamma_minus, rel=1e-9)
        assert row["gamma_minus"] != open_store(store)[run].result().estimate.gamma_minus


def test_reanalysis_refuses_what_cannot_work(store, here):
    for options, cause in (
        ({"model": "four-rate"}, "^unknown model"),
        ({"runs": [1, 9]}, "no run '9'"),
        ({"runs": 4}, "no run could be analysed"),
    ):
        with pytest.raises(InputError, match=cause):
            reanalyze(store=open_store(store), executor=here, **options)
