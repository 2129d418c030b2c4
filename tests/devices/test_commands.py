"""`check` and `init`."""

import json

import pytest

from relax_bluesky.cli import main
from relax_bluesky.devices import check_rig, simulated_rig

from .common import BLASTER, IMPATIENT, TAGGER
from .emulators.lab import RIG_FILES, Lab


def problems(rig):
    return {finding.name: finding.detail for finding in check_rig(rig) if not finding.ok}


@pytest.mark.parametrize("f0", [0.003, 0.02, 100])
def test_a_sound_rig_has_no_problems(f0):
    assert problems(simulated_rig(f0=f0)) == {}


@pytest.mark.parametrize(
    ("settings", "names", "words"),
    [
        ({"f0": 0}, ["counts"], "no counts"),
        ({"laser_lag": "1us"}, ["counts"], "laser_lag"),
        ({"contrast": 0}, ["plus contrast", "minus contrast"], "no contrast"),
        ({"alpha": 0}, ["plus contrast", "minus contrast"], "brightens"),
        ({"background": 1, "background_time": "1ms"}, ["window"], "polarity"),
    ],
)
def test_check_says_what_looks_wrong(settings, names, words):
    rig = simulated_rig(**settings)
    found = problems(rig)
    assert list(found) == names
    assert all(words in detail for detail in found.values())
    assert rig.simulator.outputs_off


def test_check_reports_missing_gates(capsys):
    with Lab(BLASTER, TAGGER | IMPATIENT) as lab:
        lab.counter.extra_gates = -100_000
        assert main(["check", "--rig", str(lab.file)]) == 1
        assert lab.bench.outputs_off
    assert "PROBLEM gates           counter (timetagger): it saw 0 gates" in capsys.readouterr().out


def test_check_tries_every_instrument():
    with Lab(BLASTER, {"Dev1/ctr0": "Dev2/ctr0"}) as lab:
        lab.pulser.boards = 0
        found = problems(lab.rig)
        assert list(found) == ["pulser", "counter"]
        assert "there is no board 0" in found["pulser"]
        assert not lab.bench.tones


def test_offline_touches_nothing(capsys):
    with Lab(BLASTER) as lab:
        assert main(["check", "--rig", str(lab.file), "--offline", "--json"]) == 0
        assert (lab.pulser.program, lab.sources["srs"].state["output"]) == ([], 1)
    report = json.loads(capsys.readouterr().out)
    assert report.keys() == {"rig", "ok", "checks"}
    assert report["checks"][0].keys() == {"name", "ok", "detail"}


def test_a_bad_file_is_status_2(tmp_path, capsys):
    (tmp_path / "rig.toml").write_text("version = 1", encoding="utf-8")
    assert main(["check", "--rig", str(tmp_path / "rig.toml")]) == 2
    assert "pulser: this key is missing" in capsys.readouterr().err


def test_init_writes_a_profile_and_never_overwrites(tmp_path, capsys):
    lab = tmp_path / "my lab"
    assert main(["init", str(lab)]) == 0
    names = {path.name for path in RIG_FILES.glob("*.toml")}
    assert {path.name for path in (lab / "devices").iterdir()} == names
    assert main(["check", "--rig", str(lab / "devices" / "simulated.toml")]) == 0

    (lab / "devices" / "simulated.toml").write_text("mine", encoding="utf-8")
    (lab / "devices" / f"{BLASTER}.toml").unlink()
    capsys.readouterr()
    assert main(["init", str(lab), "--json"]) == 0
    outcome = json.loads(capsys.readouterr().out)
    assert outcome["written"] == [f"devices/{BLASTER}.toml"]
    assert "devices/simulated.toml" in outcome["kept"]
    assert (lab / "devices" / "simulated.toml").read_text(encoding="utf-8") == "mine"


def test_init_into_a_file_is_refused(tmp_path, capsys):
    (tmp_path / "taken").touch()
    assert main(["init", str(tmp_path / "taken")]) == 2
    assert "cannot write" in capsys.readouterr().err
