"""A sweep and a track with a camera: a map, and the T1 of a region, at each point."""

import json

import numpy as np
import pytest
from bluesky.utils import RequestStop

from relax_bluesky import InputError
from relax_bluesky.analysis import analyze, read_rates
from relax_bluesky.cli import main
from relax_bluesky.devices import simulated_rig
from relax_bluesky.plans import sweep, t1_map, track
from tests.plans.cameras import QUICK, camera_rig, small_rig_file
from tests.store.composed import rows

REGION = "2:6,4:10"


def uniform_rig(t1="1ms", seed=0):
    return camera_rig(seed, t1=[t1, t1], hot_pixels=0, saturated_pixels=0)


@pytest.mark.slow
def test_each_point_of_a_sweep_is_a_map_whose_region_is_in_the_table(RE, store):
    plan = sweep(uniform_rig(), "magnet", [0.02, 0.03], region=REGION, precision="20%", **QUICK)
    table = RE(plan).plan_result
    assert table.parameters == ("t1",) and read_rates("last", store).rows == table.rows
    for row in table.rows:
        assert row["stop_reason"] == "precision" and row["frequency_plus"] > 3e9
        assert abs(row["t1"] - 1e-3) < 3.5 * row["sigma_t1"] < 2e-4
        again = analyze(store[row["uid"]], region=REGION)
        assert (again.region.t1, again.region.pixels) == (row["t1"], 24)
        assert np.nanmedian(again.estimate.t1) == pytest.approx(1e-3, rel=0.1)
    assert store["last"].start["sweep"]["version"] == 2  # release 0.1 cannot read such a table


def test_a_sweep_that_was_stopped_goes_on_from_its_frames(RE, store):
    def stop_in_the_second_point(measurement):
        if rig.positioners["magnet"].position > 0.025 and measurement.batches == 2:
            raise RequestStop
        yield from ()

    rig, options = uniform_rig(), {"calibrate": [], "max_batches": 4, **QUICK}
    RE(sweep(rig, "magnet", [0.02, 0.03], between_batches=stop_in_the_second_point, **options))
    stopped = read_rates("last", store)
    assert [row["stop_reason"] for row in stopped.rows] == ["max_batches", "interrupted"]
    done = RE(sweep(rig, resume=stopped)).plan_result.rows
    assert done[0] == stopped.rows[0] and done[1]["batches"] == 4
    assert store[done[1]["uid"]].chain()[0].uid == stopped.rows[1]["uid"]


@pytest.mark.slow
def test_a_track_has_a_map_and_a_t1_for_each_segment(RE, store):
    table = RE(track(uniform_rig(), max_time="90s", interval="30s", **QUICK)).plan_result
    assert len(table.rows) == 3 and not table.changes
    stored = read_rates("last", store)
    assert (stored.rows, stored.result) == (table.rows, table.result)
    for row in table.rows:
        assert abs(row["t1"] - 1e-3) < 3.5 * row["sigma_t1"] < 3e-4
    row, overall = table.rows[1], table.result.estimate
    batches = range(row["first_batch"], row["last_batch"] + 1)
    assert analyze(store["last"], batches=batches, region="all").region.t1 == row["t1"]
    weights = [row["sigma_t1"] ** -2 for row in table.rows]
    assert overall.sigma_t1 == pytest.approx(sum(weights) ** -0.5, rel=0.05)
    assert abs(overall.t1 - 1e-3) < 3.5 * overall.sigma_t1
    assert store["last"].start["relax_bluesky"]["version"] == 3


def test_a_track_checks_the_laser_pulse_once_and_keeps_the_verdict(RE, store):
    verdicts = []

    def note(measurement):
        verdicts.append((measurement.labels["segment"], measurement.agent.memory is not None))
        yield from ()

    RE(track(uniform_rig(), max_time="40s", interval="20s", between_batches=note))
    assert verdicts[-1] == (2, True) and 1 <= len(rows(store["last"], "memory")) <= 2


def test_a_map_fits_a_region_and_keeps_it_when_it_is_resumed(RE, store):
    rig = uniform_rig()
    RE(t1_map(rig, region=REGION, max_batches=4, check_memory=False))
    result = RE(t1_map(rig, resume=store["last"], max_batches=5)).plan_result
    assert result.estimate.region.pixels == 24 and "region t1" in str(result)
    assert store["last"].result().as_dict() == result.as_dict()


@pytest.mark.parametrize(
    ("make_rig", "options", "message"),
    [
        (camera_rig, {"model": "two-rate"}, "model does not apply to a measurement with a camera"),
        (camera_rig, {"region": "0:99,0:3"}, "outside the image"),
        (simulated_rig, {"region": "all"}, "region does not apply to a measurement with a counter"),
    ],
)
def test_what_does_not_suit_the_detector_is_refused_at_once(RE, store, make_rig, options, message):
    rig = make_rig()
    for plan in (sweep(rig, "magnet", [0.02], **options), track(rig, **options)):
        with pytest.raises(InputError, match=message):
            RE(plan)
    assert not store.runs() and rig.pulser.cycles_played.get() == 0


def test_the_commands_take_a_camera(tmp_path, capsys):
    where = ["--rig", str(small_rig_file(tmp_path)), "--store", str(tmp_path / "runs"), "--json"]
    where += ["--region", REGION, "--no-check-memory", "--seed", "1"]
    assert main(["sweep", "magnet=28mT", "--calibrate", "none", "--max-batches", "5", *where]) == 0
    assert json.loads(capsys.readouterr().out)["rows"][0]["t1"] > 0
    assert main(["track", "--max-time", "20s", *where]) == 0
    assert json.loads(capsys.readouterr().out)["result"]["parameters"] == ["t1"]
