import json

import numpy as np
import pytest
from bluesky import Msg, RunEngine
from bluesky.utils import RunEngineInterrupted

from relax_bluesky import Estimate, InputError
from relax_bluesky.analysis import analyze, read_rates
from relax_bluesky.analysis.figures import plot_rates
from relax_bluesky.cli import main
from relax_bluesky.devices import simulated_rig
from relax_bluesky.inference.changes import ChangeDetector
from relax_bluesky.plans import relaxometry, track
from tests.plans.labs import SIGMAS, bright_rig, is_right


def changes_in(logs, sigma=0.15):
    detector = ChangeDetector()
    estimates = (
        Estimate(
            model="two-rate",
            parameters=tuple(SIGMAS),
            interval_68={
                n: np.exp([v - sigma, v + sigma]) for n, v in zip(SIGMAS, pair, strict=True)
            },
        )
        for pair in logs
    )
    return [first for first in map(detector.add, estimates) if first is not None]


@pytest.mark.slow
@pytest.mark.parametrize(("length", "runs"), [(5, 600), (100, 150)])
def test_a_steady_series_of_any_length_seldom_raises_an_alarm(length, runs):
    series = np.random.default_rng(0).normal(0, 0.15, (runs, length, 2))
    assert np.mean([bool(changes_in(logs)) for logs in series]) < 0.05


def test_a_step_is_reported_once_even_through_a_mixed_segment_and_a_creep_in_the_end():
    rng = np.random.default_rng(1)
    step = np.log([1] * 6 + [2] + [3] * 8)
    found = [changes_in(rng.normal(0, 0.15, (15, 2)) + step[:, None] * [1, 0]) for _ in range(50)]
    assert sum(each in ([6], [7]) for each in found) >= 47
    assert changes_in(rng.normal(0, 0.15, (60, 2)) + np.linspace(0, 0.7, 60)[:, None])


@pytest.mark.parametrize(("old", "new"), [((3e3, 1e3), (9e3, 3e3)), ((9e3, 3e3), (3e3, 1e3))])
@pytest.mark.slow
def test_it_is_right_again_soon_after_a_threefold_step(RE, store, old, new):
    rigs = (
        bright_rig(f0=0.2, gamma_plus=new[0], gamma_minus=new[1], seed=seed) for seed in range(3)
    )
    fresh = np.mean([RE(relaxometry(rig, precision="15%")).plan_result.lab_time for rig in rigs])
    moment = 500.0
    curves = {
        n: {"time": [0, moment], "rate": [a, b]} for n, a, b in zip(SIGMAS, old, new, strict=True)
    }
    table = RE(track(bright_rig(f0=0.2, **curves), max_time=moment + 4 * fresh)).plan_result
    after = [row for row in table.rows if row["begin"] >= moment]
    assert after[0]["end"] - moment < 3 * fresh
    assert all(is_right(row, *new) for row in after)
    assert all(is_right(row, *old) for row in table.rows if row["end"] <= moment)
    (change,) = table.changes
    assert change["begin"] < moment < change["end"]
    assert is_right(table.result.as_dict(), *new)

    assert read_rates("last", store) == table
    row = after[0]
    alone = analyze(store["last"], batches=range(row["first_batch"], row["last_batch"] + 1))
    assert alone.estimate.gamma_plus == pytest.approx(row["gamma_plus"])
    assert len(plot_rates(table).axes[0].patches) == 1


@pytest.mark.slow
def test_a_step_late_in_a_segment_does_not_hold_it_up(RE):
    """The misfit widens the segment's errors, so by precision alone it would go on and on."""
    plan = track(bright_rig(f0=0.2, gamma_plus=3e3, gamma_minus=1e3), max_time=400)
    length = RE(plan).plan_result.rows[0]["end"]
    curves = {
        name: {"time": [0, 0.6 * length], "rate": [rate, 10 * rate]}
        for name, rate in zip(SIGMAS, (3e3, 1e3), strict=True)
    }
    table = RE(track(bright_rig(f0=0.2, **curves), max_time=1.5 * length)).plan_result
    assert table.rows[0]["end"] < 1.1 * length
    assert is_right(table.rows[1], 3e4, 1e4)


@pytest.mark.slow
def test_the_command_on_a_steady_sample(tmp_path, capsys):
    words = ["track", "--max-time", "1h", "--interval", "15min", "--gamma-minus", "3/ms"]
    assert (
        main([*words, "--store", str(tmp_path), "--json", "--table", str(tmp_path / "t.nc")]) == 0
    )
    found = json.loads(capsys.readouterr().out)
    assert [row["end"] for row in found["rows"]] == pytest.approx([900, 1800, 2700, 3600], abs=5)
    assert found["changes"] == []
    assert is_right(found["result"], 3e3, 3e3)
    assert found["result"]["sigma_plus"] < 0.7 * np.mean(
        [row["sigma_plus"] for row in found["rows"]]
    )
    assert main(["track", "--show", "last", "--store", str(tmp_path)]) == 0
    assert "no change was found" in capsys.readouterr().out


def test_an_abort_keeps_the_segments_and_records_a_result(RE, store):
    def pause(measurement):
        if measurement.labels["segment"] == 3:
            yield Msg("pause", defer=False)

    rig = bright_rig()
    with pytest.raises(RunEngineInterrupted):
        RE(track(rig, between_batches=pause, model="single-rate"))
    RE.abort()
    table = read_rates("last", store)
    assert (len(table.rows), table.parameters) == (2, ("t1",))
    assert table.result.stop_reason == "interrupted"
    assert rig.simulator.outputs_off


def test_it_gives_up_without_contrast(RE):
    table = RE(track(bright_rig(contrast=0))).plan_result
    assert (table.rows, table.result.stop_reason) == ([], "no_contrast")
    assert "nothing" in plot_rates(table).axes[0].texts[0].get_text()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"interval": "1s"}, "at least"),
        ({"max_time": "12"}, "no unit"),
        ({"resume": 1}, "no setting"),
    ],
)
def test_bad_input(RE, store, options, cause):
    with pytest.raises(InputError, match=cause):
        RE(track(bright_rig(), **options))
    assert not store.runs()


@pytest.mark.slow
def test_the_segments_share_one_budget_of_false_alarms():
    budgets = []

    def note(measurement):
        budgets.append(measurement.agent.settings["false_alarms"])
        yield from ()

    rig = simulated_rig(f0=0.5)
    RunEngine()(track(rig, max_time="10min", interval="2min", between_batches=note))
    assert len(set(budgets)) == 5
    assert sum(set(budgets)) < 0.03 / 4
