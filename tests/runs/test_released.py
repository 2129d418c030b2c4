"""What has been released is forever: stored runs keep opening, and names keep their meaning.

`fixtures/store_v1` holds a run that was killed while writing, and the run that resumed it.
"""

import json
import shutil
from pathlib import Path

import pytest

from relax_bluesky import open_store
from relax_bluesky.cli import main
from relax_bluesky.devices import simulated_rig
from relax_bluesky.plans import relaxometry
from tests.runs.composed import rows

FIXTURES = Path(__file__).parent / "fixtures"
RATES = {"gamma_plus", "sigma_plus", "gamma_minus", "sigma_minus"}
ESTIMATE = RATES | {"model", "parameters", "covariance", "interval_68", "interval_95", "warnings"}
RESULT = ESTIMATE | {"uid", "batches", "lab_time", "stop_reason"}


@pytest.fixture
def printed(tmp_path, capsys):
    """``printed(*words)`` is the JSON of a command on a copy of the stored runs."""
    store = shutil.copytree(FIXTURES / "store_v1", tmp_path / "old")

    def run(*words):
        assert main([*map(str, words), "--store", str(store), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_version_1_counts_are_read_exactly():
    batches = open_store(FIXTURES / "store_v1")["last"].batches()
    assert (len(batches), sum(batch.counts.sum() for batch in batches)) == (9, 331_860)
    shot, repetitions = batches[0].batch.shots[0], batches[0].batch.repetitions
    assert (shot.signal, shot.delay, shot.repeats, repetitions) == ("00", 5.26e-06, 2, 40_000)


def test_version_1_runs_are_listed(printed):
    killed, resumed = printed("runs")
    listed = RESULT | {"scan_id", "time", "plan_name", "rig", "sample", "resumes"}
    assert killed.keys() >= listed <= resumed.keys()
    assert (killed["stop_reason"], killed["batches"]) == ("unfinished", 6)
    assert (resumed["resumes"], resumed["gamma_plus"]) == (killed["uid"], 26442.021138047363)


def test_version_1_runs_are_analysed_as_they_were_recorded(printed):
    recorded, analysed = printed("runs")[-1], printed("analyze", "last")
    assert analysed.keys() >= RESULT
    assert all(analysed[name] == pytest.approx(recorded[name], rel=0.03) for name in RATES)


def test_version_1_runs_are_resumed(printed):
    result = printed("run", "--resume", 2, "--rig", FIXTURES / "rig.toml", "--max-batches", 10)
    assert result.keys() >= RESULT
    assert (result["batches"], result["stop_reason"]) == (10, "max_batches")


def test_new_runs_have_every_key_of_version_1(RE, store):
    RE(relaxometry(simulated_rig(), max_batches=1))
    old, new = open_store(FIXTURES / "store_v1")["last"], store["last"]
    for stream in ("counts", "primary", "result"):
        assert rows(new, stream)[0].keys() >= rows(old, stream)[0].keys()
    before, now = (run.start["relax_bluesky"] for run in (old, new))
    assert now.keys() == before.keys() - {"resumes"}
    assert now["agent"].keys() >= before["agent"].keys()
