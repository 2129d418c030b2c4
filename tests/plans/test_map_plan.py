"""The plan t1_map and the command map: results, refusals, pauses, kills and resuming."""

import json
import os
import random
import signal
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.utils import RunEngineInterrupted
from ophyd import Signal

from relax_bluesky import InputError, StoreError
from relax_bluesky.cli import main
from relax_bluesky.devices import simulated_rig
from relax_bluesky.plans import relaxometry, t1_map
from relax_bluesky.store import FrameFile
from relax_bluesky.store.journal import _frames
from tests.plans.cameras import QUICK, SHAPE, all_frames, camera_rig, same_map, small_rig_file
from tests.plans.test_pauses import after_turns
from tests.store.child import Command, die_at_step
from tests.store.composed import compose, rows, write


def test_rigs_and_runs_of_the_wrong_kind_are_refused_with_the_laser_off(RE, store):
    camera = camera_rig()
    for plan, message in [
        (t1_map(simulated_rig()), "a map needs a camera"),
        (relaxometry(camera), "has a camera: measure with the plan t1_map"),
        (t1_map(camera, resume=store[write(store, compose())]), "is not a T1 map"),
        (t1_map(camera, share=2), "share is a fraction"),
        (t1_map(camera, strategy="nob"), "no setting 'strategy'"),
    ]:
        with pytest.raises(InputError, match=message):
            RE(plan)
    assert (camera.clock.now(), len(store.runs())) == (0, 1)


@pytest.mark.slow
def test_a_map_finds_the_true_t1_with_detectors_a_hook_and_a_dropped_frame(RE, store):
    rig, thermometer, seen = camera_rig(lose_frame_in=[14]), Signal(name="kelvin", value=4.2), []

    def hook(measurement):
        seen.append(measurement.batches)
        yield from ()

    result = RE(t1_map(rig, detectors=[thermometer], between_batches=hook)).plan_result
    estimate, run = result.estimate, store["last"]
    good = estimate.flags == 0
    scores = ((estimate.t1 - rig.simulator.t1_map) / estimate.sigma_t1)[good]
    assert (result.stop_reason, good.mean() > 0.9) == ("precision", True)
    assert abs(scores.mean()) < 0.3 and 0.8 < scores.std() < 1.2
    assert seen == list(range(1, result.batches))
    assert len(rows(run, "faults")) == 1
    last = rows(run, "primary")[-1]
    assert last.keys() >= {"t1", "sigma_t1", "brightness", "contrast", "time_left"}
    assert (last["kelvin"], last["width"] <= 0.1, last["share"] >= 0.9) == (4.2, True, True)
    assert same_map(run.map_agent().review(), estimate)
    assert rig.simulator.outputs_off


@pytest.mark.slow
def test_without_a_store_the_frames_go_to_a_folder_or_the_plan_warns(loop, tmp_path, caplog):
    RE, names = RunEngine(loop=loop, context_managers=[]), []
    rig = camera_rig()
    (uid,) = RE(t1_map(rig, max_batches=1, frames_folder=str(tmp_path), **QUICK))
    np.testing.assert_array_equal(FrameFile.within(tmp_path, uid, SHAPE).read(1), rig.frames[1])
    assert "not kept" not in caplog.text
    RE(t1_map(rig, max_batches=1, **QUICK), lambda name, _: names.append(name))
    assert "the frames of this map are not kept" in caplog.text
    assert "stream_resource" not in names


@pytest.mark.slow
def test_a_time_limit_is_kept_and_resuming_refuses_another_experiment(RE, store):
    result = RE(t1_map(camera_rig(), max_time="20s", microwaves="none")).plan_result
    assert (result.stop_reason, 10 < result.lab_time < 21) == ("max_time", True)
    for plan, message in [
        (t1_map(camera_rig(), resume=store["last"], stretch=True), "stretch was absent"),
        (t1_map(camera_rig(shape=(8, 8)), resume=store["last"]), "shape was"),
        (relaxometry(simulated_rig(), resume=store["last"]), "is a T1 map: resume it with"),
    ]:
        with pytest.raises(InputError, match=message):
            RE(plan)


@pytest.mark.slow
def test_a_full_disk_stops_the_run_and_loses_no_earlier_batch(RE, store, monkeypatch):
    def write_until_full(path, content):
        if path.name == "c.20.0.0":
            raise OSError(28, "No space left on device")
        write_atomically(path, content)

    write_atomically, rig = _frames.write_atomically, camera_rig()
    with monkeypatch.context() as patch, pytest.raises(StoreError, match=r"no space.*resumed"):
        patch.setattr(_frames, "write_atomically", write_until_full)
        RE(t1_map(rig, max_batches=8, delays=["0.3ms", "1ms", "3ms"], **QUICK))
    kept = store["last"].result()
    assert (kept.stop_reason, kept.batches, rig.simulator.outputs_off) == ("failed", 2, True)
    result = RE(t1_map(camera_rig(), resume=store["last"])).plan_result
    assert (result.batches, len(all_frames(store["last"]))) == (8, 64)
    assert same_map(store["last"].map_agent().review(), result.estimate)
    checksums = [row["checksum"] for run in store.runs() for row in rows(run, "frames")]
    assert len(set(checksums)) == 64  # the simulation went on with new noise


@pytest.mark.slow
def test_a_device_whose_pulse_cannot_be_changed_maps_with_a_warning(RE, store):
    rig = camera_rig()

    class Facility:
        name, parent = "rig", None

        def __getattr__(self, name):
            if name in ("timing", "detector"):
                raise AttributeError(name)
            return getattr(rig, name)

    result = RE(t1_map(Facility(), max_batches=1)).plan_result
    assert "memory" in [warning.code for warning in result.estimate.warnings]
    assert same_map(store["last"].map_agent().review(), result.estimate)


@pytest.mark.slow
def test_pauses_at_random_moments_lose_and_repeat_no_frame(RE, store):
    rig, chance, pauses = camera_rig(), random.Random(0), 0
    waiting, begun, tasks = threading.Event(), threading.Event(), []

    async def pause():
        if RE.state == "running":
            await RE._request_pause_coro()

    def interrupt_sometimes(message):
        if RE.resumable and begun.is_set() and not waiting.is_set() and chance.random() < 0.05:
            waiting.set()
            after_turns(RE, chance.randrange(6), lambda: tasks.append(RE.loop.create_task(pause())))

    RE.msg_hook = interrupt_sometimes
    RE.subscribe(lambda *_: begun.set(), "start")
    RE.subscribe(lambda name, doc: "stop_reason" in doc["data"] and begun.clear(), "event")
    step = lambda: RE(t1_map(rig, max_batches=10, max_batch_time="2s"))  # noqa: E731
    while True:
        try:
            live = step().plan_result
            break
        except RunEngineInterrupted:
            pauses += 1
            waiting.clear()
            step = RE.resume
    run = store["last"]
    data = [doc for name, doc in run.documents() if name == "stream_datum"]
    assert [datum["seq_nums"]["start"] for datum in data] == list(range(1, len(data) + 1))
    assert len({row["checksum"] for row in rows(run, "frames")}) == len(data)
    assert (pauses > 30, live.batches, rig.timing.get().laser) == (True, 10, 100e-6)
    assert same_map(run.map_agent().review(), live.estimate)


@pytest.mark.slow
@pytest.mark.parametrize("message_number", [2, 9, 30, 75, 101, 140, 143, 146])
def test_an_abort_leaves_a_result_that_matches_the_frames(RE, store, message_number):
    rig, seen, tasks = camera_rig(), [], []

    def abort_there(message):
        if seen or message.command == "open_run":
            seen.append(message.command)
        if len(seen) == message_number + 1:
            tasks.append(RE.loop.create_task(RE._abort_coro("test")))

    RE.msg_hook = abort_there
    with pytest.raises(RunEngineInterrupted):
        RE(t1_map(rig, delays=["0.3ms", "1ms", "3ms"]))
    result, agent = store["last"].result(), store["last"].map_agent()
    assert (result.stop_reason, result.batches) == ("interrupted", agent.batches)
    assert result.estimate.as_dict() == agent.review().as_dict()
    assert (rig.timing.get().laser, rig.simulator.outputs_off) == (100e-6, True)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize("ending", [24, 61, 90, "Ctrl-C"])
def test_the_command_resumes_after_a_kill_or_an_interruption(store, tmp_path, capsys, ending):
    words = ["--rig", small_rig_file(tmp_path), "--no-check-memory", "--max-batch-time", "2s"]
    fault = None if ending == "Ctrl-C" else (die_at_step, store.folder, ending)
    child = Command(tmp_path, "map", "--store", store.folder, *words, fault=fault)
    if fault is None:
        child.wait_for_batch(2)
        os.kill(child.process.pid, signal.SIGINT)
    status, _, errors = child.finish()
    assert status == (-signal.SIGKILL if fault else 130)
    assert fault or "to go on: relax-bluesky map --resume" in errors
    kept = store["last"].map_agent().batches
    assert child.shown.value <= kept == store["last"].result().batches

    more = ["--resume", "last", "--max-batches", str(kept + 2), "--json"]
    assert main(["map", "--store", store.location, *more]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["batches"] == kept + 2
    assert printed.items() >= store["last"].map_agent().review().as_dict().items()


@pytest.mark.slow
def test_the_command_maps_and_lists_the_simulated_sample(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["map", "--sample", "plate 3", "--plot", "map.png"]) == 0
    printed = capsys.readouterr().out
    assert "the precision was reached" in printed and "warning" not in printed
    assert Path("map.png").stat().st_size > 20_000 and "--plot" not in printed
    (arrays,) = (line for line in printed.splitlines() if line.startswith("the arrays"))
    assert main(arrays.partition("relax-bluesky ")[2].split()) == 0
    assert main(["runs"]) == 0
    assert "plate 3" in (listed := capsys.readouterr().out) and "median pixel: t1 2.5" in listed


def test_the_command_refuses_a_rig_without_a_camera(store, capsys):
    rig = Path(__file__).parents[1] / "runs" / "fixtures" / "rig.toml"
    assert main(["map", "--rig", str(rig), "--store", store.location]) == 2
    assert "a map needs a camera" in capsys.readouterr().err
