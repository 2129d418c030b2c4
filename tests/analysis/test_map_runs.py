"""A measured map, from a store, from documents and live."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import xarray
from bluesky import RunEngine

from relax_bluesky import InputError, StoreError, open_store
from relax_bluesky.analysis import LiveEstimate, analyze
from relax_bluesky.analysis.figures import LiveFigure
from relax_bluesky.cli import main
from relax_bluesky.devices import simulated_rig
from relax_bluesky.plans import t1_map
from relax_bluesky.store import FrameFile
from tests.analysis.test_hostile_names import texts_of

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A store with a map, and a second run that resumes it."""
    folder, documents = tmp_path_factory.mktemp("maps") / "runs", []
    RE = RunEngine(call_returns_result=True, context_managers=[])
    RE.subscribe(lambda *pair: documents.append(pair))
    rig = simulated_rig(detector="camera", camera={"shape": [12, 16]}, seed=1)
    with open_store(folder) as store:
        store.attach(RE)
        RE(t1_map(rig, max_batches=6, md={"sample": "film $3$"}))
        first = len(documents)
        result = RE(t1_map(rig, precision="10%", resume=store["last"])).plan_result
    truth = rig.simulator.t1_map
    return SimpleNamespace(**locals())


def test_every_way_to_a_map_gives_the_live_result(lab):
    stored = analyze("last", store=lab.folder)
    assert stored.as_dict() == lab.result.as_dict() | {"sample": "film $3$"}
    assert np.nanmedian(stored.estimate.t1 / lab.truth) == pytest.approx(1, abs=0.03)
    run = lab.store["last"]
    for source in (run, run.path, lab.store.broker[-1], lab.documents, stored.agent):
        np.testing.assert_array_equal(analyze(source).estimate.t1, stored.estimate.t1)
    alone = lab.documents[lab.first :]
    assert analyze(alone, store=lab.folder).as_dict() == stored.as_dict()
    with pytest.raises(StoreError, match="resumes run"):
        analyze(alone)


def test_a_journal_finds_its_frames_after_a_move(lab, tmp_path):
    moved = shutil.copytree(lab.folder / "journal", tmp_path / "runs" / "journal")
    lab.folder.rename(away := lab.folder.with_name("away"))
    try:
        assert analyze(max(moved.glob("*.jsonl"))).batches == lab.result.batches
    finally:
        away.rename(lab.folder)


@pytest.mark.parametrize("folder", ["moved/journal", "copies"])
def test_a_journal_finds_the_run_that_it_resumes_beside_it(lab, tmp_path, capsys, folder):
    moved = shutil.copytree(lab.folder / "journal", tmp_path / folder)
    earlier, later = sorted(moved.glob("*.jsonl"))
    command = ["analyze", str(later), "--json", "--store"]
    assert main([*command, str(tmp_path / "runs")]) == 0
    assert json.loads(capsys.readouterr().out)["batches"] == lab.result.batches
    earlier.unlink()
    assert main([*command, str(lab.folder)]) == 0
    assert json.loads(capsys.readouterr().out)["batches"] == lab.result.batches
    with pytest.raises(StoreError, match="resumes run"):
        analyze(later, store=tmp_path / "runs")


def test_other_settings(lab):
    run = lab.store["last"]
    early, same = analyze(run, batches="1-6"), analyze(lab.store[1])
    np.testing.assert_array_equal(early.estimate.flags, same.estimate.flags)
    assert (early.batches, early.lab_time) == (6, pytest.approx(same.lab_time))
    assert analyze(run, stretch=True).estimate.stretch is not None
    for source, given, message in (
        (run, {"prior": "uniform"}, "--prior does not apply"),
        (run, {"delays": "0us:1ms"}, "--delays is for a stack"),
        ([run, lab.store[1]], {}, "cannot be combined"),
    ):
        with pytest.raises(InputError, match=message):
            analyze(source, **given)


def test_the_commands(lab, tmp_path, capsys):
    store = ["--store", str(lab.folder)]
    assert main(["analyze", "last", "--region", "2:4,3:5", "--json", *store]) == 0
    region = json.loads(capsys.readouterr().out)["region"]
    assert abs(region["t1"] - lab.truth[2:4, 3:5].mean()) < 4 * region["sigma_t1"]
    assert main(["export", "last", str(tmp_path / "map.nc"), *store]) == 0
    data = xarray.load_dataset(tmp_path / "map.nc")
    assert (data.sample, data.uid, data.t1.shape) == ("film $3$", lab.result.uid, (12, 16))


def test_a_live_estimate_reads_each_frame_once(lab, monkeypatch):
    reads, read = [], FrameFile.read
    monkeypatch.setattr(FrameFile, "read", lambda file, n: reads.append(n) or read(file, n))
    live, batches = LiveEstimate(), set()
    for name, document in lab.documents[: lab.first]:
        live(name, document)
        batches.add(live.analysis.batches)
    assert batches == set(range(7))
    assert reads == list(range(len(reads)))
    assert live.analysis.as_dict() == analyze(lab.store[1]).as_dict()


def test_the_live_figure(lab, tmp_path, caplog):
    live = LiveFigure(tmp_path / "live.png")
    for pair in lab.documents:
        live(*pair)
    assert not caplog.messages
    assert all(text in texts_of(live.figure, tmp_path) for text in ("film $3$", "(c) histogram"))
