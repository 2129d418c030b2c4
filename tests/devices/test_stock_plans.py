"""The rig and its parts in Bluesky's own plans and callbacks."""

import threading
import time
from contextlib import suppress

import numpy as np
import pytest
from bluesky import RunEngine, RunEngineInterrupted, SupplementalData
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp
from bluesky.callbacks.best_effort import BestEffortCallback
from bluesky.plans import count, rel_scan, scan
from event_model import DocumentNames, schema_validators
from hypothesis import given
from hypothesis import strategies as st
from ophyd.sim import det
from ophyd.utils import ReadOnlyError

from relax_bluesky import Batch, InputError, InstrumentError, Shot, open_store, plans
from relax_bluesky.devices import Probe, load_rig, simulated_rig
from relax_bluesky.documents import Streams

from .emulators.lab import RIG_FILES

PLUS, MINUS = 3.6547e9, 2.0853e9
FIVE_MINUTES = Batch([Shot(1, 0, 1e-3)], 300_000)


@pytest.fixture(scope="module")
def engine():
    return RunEngine(context_managers=[])


@pytest.fixture
def play(engine):
    """Runs a plan, checks its documents, and gives a stream's columns and hinted fields."""

    def run(plan, stream="primary", baseline=(), subscribers=()):
        documents, streams = [], Streams()
        plan = SupplementalData(baseline=baseline)(plan)
        engine(plan, [lambda *pair: documents.append(pair), *subscribers])
        rows, hints = [], {}
        for name, document in documents:
            schema_validators[DocumentNames(name)].validate(document)
            rows += [row for key, row in streams.rows(name, document) if key == stream]
            if name == "descriptor" and document["name"] == stream:
                hints = {key: hint["fields"] for key, hint in document["hints"].items()}
        return {key: [row[key] for row in rows] for key in rows[0]} if rows else {}, hints

    return run


def test_the_counter_gives_a_count_rate(play):
    rig = simulated_rig(f0=2, contrast=0)
    rig.counter.count_time.put("2s")
    data, hints = play(count([rig.counter], 2))
    assert hints == {"rig_counter": ["rig_counter_count_rate"]}
    np.testing.assert_allclose(data["rig_counter_count_rate"], 2 / 400e-9, rtol=0.01)
    assert rig.clock.now() == pytest.approx(2 * (2 + 0.1), rel=1e-4)
    with pytest.raises(ReadOnlyError):
        rig.counter.count_rate.put(1.0)


def test_the_pulser_says_what_it_has_played(play):
    rig = simulated_rig()
    data, hints = play(count([rig.pulser]))
    assert data == {"rig_pulser_cycle_time": [0.0], "rig_pulser_cycles_played": [0]}
    assert hints == {"rig_pulser": list(data)}
    rig.set(Batch([Shot(0, 0, "10us")], 1000)).wait()
    play(count([rig], 2))
    data, _ = play(count([rig.pulser]))
    assert data["rig_pulser_cycles_played"] == [2000]
    assert data["rig_pulser_cycle_time"] == [pytest.approx(14e-6)]


def test_a_rabi_scan_from_zero_says_what_to_do(play):
    rig = simulated_rig()
    with pytest.raises(InputError, match="Start a Rabi scan above zero"):
        play(scan([rig.probe], rig.plus.pi_time, 0, 200e-9, 3))
    assert rig.plus.pi_time.get() == 80e-9
    assert rig.simulator.outputs_off


@pytest.mark.parametrize(
    ("microwaves", "signal", "centre", "half_span"),
    [
        ("both", lambda rig: rig.plus.frequency, PLUS, 20e6),
        ("both", lambda rig: rig.minus.frequency, MINUS, 20e6),
        ("both", lambda rig: rig.sources["b"].frequency, MINUS, 20e6),
        ("alternating", lambda rig: rig.sources["a"].frequency, PLUS, 20e6),
        ("alternating", lambda rig: rig.sources["a"].frequency, MINUS, 20e6),
        ("both", lambda rig: rig.minus.pi_time, 80e-9, 75e-9),
        ("plus", lambda rig: rig.sources["a"].power, -10, 6),
    ],
)
def test_a_scan_of_the_tuning_shows_the_dip(play, microwaves, signal, centre, half_span):
    rig = simulated_rig(microwaves=microwaves, f0=2)
    signal = signal(rig)
    data, hints = play(scan([rig.probe], signal, centre - half_span, centre + half_span, 5))
    assert hints == {"probe": ["probe_signal"], signal.name: [signal.name]}
    assert data[signal.name] == pytest.approx(centre + np.linspace(-1, 1, 5) * half_span)
    assert np.argmin(data["probe_signal"]) == 2
    assert min(data["probe_signal"]) < 0.88 * min(data["probe_brightness"])
    assert rig.simulator.outputs_off


def test_a_scan_keeps_what_was_set_by_hand_and_nothing_that_a_plan_left(play):
    rig = simulated_rig(f0=2)
    play(bps.mv(rig.probe, Probe(1, frequency="3GHz", duration="70ns", repetitions=5000)))
    play(plans.calibrate_rabi(rig))
    data, _ = play(rel_scan([rig.probe], rig.plus.frequency, -1e6, 1e6, 2))
    assert data["probe_frequency"] == data["rig_plus_frequency"]
    assert (data["probe_duration"], data["probe_readouts"]) == ([70e-9] * 2, [5000] * 2)
    assert rig.plus.frequency.get() == PLUS


def test_a_plan_that_sets_the_probe_gets_what_it_set(play):
    rig = simulated_rig()

    @bpp.stage_decorator([rig])
    @bpp.run_decorator()
    def plan():
        yield from bps.mv(rig.probe, Probe(-1))
        yield from bps.mv(rig.plus.frequency, 3.6e9)
        yield from bps.trigger_and_read([rig.probe])

    assert play(plan())[0]["probe_frequency"] == [MINUS]


def test_live_tables_show_a_positioner_with_no_microwaves_after_a_frequency_scan(play, capsys):
    rig, table = simulated_rig(), BestEffortCallback()
    table.disable_plots()
    play(scan([rig.probe], rig.plus.frequency, 3.6e9, 3.7e9, 2), subscribers=[table])
    focus = scan([rig.probe, rig.counter], rig.positioners["x"], 0, 150e-9, 2)
    data, _ = play(focus, baseline=[rig], subscribers=[table])
    assert data["probe_transition"] == [0, 0]
    assert data["probe_signal"] == data["probe_brightness"]
    shown = capsys.readouterr()
    for text in ("3700000000", "0.00000015", "probe_signal", "rig_counter_count_rate"):
        assert text in shown.out
    assert not shown.err


MOVES = st.tuples(
    st.sampled_from(["source", "plus", "minus", "play plus", "play minus"]),
    st.sampled_from(["frequency", "power"]),
    st.floats(0, 1),
)


@given(microwaves=st.sampled_from(["both", "alternating"]), moves=st.lists(MOVES, max_size=6))
def test_sources_and_transitions_agree_with_what_is_played(microwaves, moves):
    rig = simulated_rig(microwaves=microwaves)
    source = rig.sources["a"]
    rig.stage()
    for who, key, fraction in moves:
        value = 2e9 + 2e9 * fraction if key == "frequency" else -30 * fraction
        if who.startswith("play"):
            state = 1 if who == "play plus" else -1
            rig.set(Batch([Shot(state, 0, 0.0)], 1)).wait()
            rig.trigger().wait()
            transition = rig.transitions[state]
            played = rig.simulator.tones[transition.source_key]
            assert played == transition.get()[:2] == transition.source.get()[1:]
            continue
        tones = dict(rig.simulator.tones)
        device = source if who == "source" else getattr(rig, who)
        getattr(device, key).set(value).wait()
        assert getattr(getattr(device, "source", source), key).get() == value
        assert value in [table[key] for table in rig.record()["transitions"].values()]
        assert rig.simulator.tones == tones


def test_a_source_of_two_transitions_retunes_the_nearer_and_levels_both():
    rig, seen = simulated_rig(microwaves="alternating"), []
    rig.sources["a"].frequency.subscribe(lambda value, **_: seen.append(value), run=False)
    rig.sources["a"].frequency.put("3.6GHz")
    rig.sources["a"].power.put(-20)
    assert (rig.plus.get()[:2], rig.minus.get()[:2]) == ((3.6e9, -20), (MINUS, -20))
    assert rig.sources["a"].frequency.get() == 3.6e9
    assert seen == [3.6e9]


def test_a_source_of_no_transition_cannot_be_tuned(tmp_path):
    text = (RIG_FILES / "simulated.toml").read_text(encoding="utf-8")
    (tmp_path / "rig.toml").write_text(text.replace('source = "b"', 'source = "a"'), "utf-8")
    with pytest.raises(InputError, match="no transition of the rig file uses this source"):
        load_rig(tmp_path / "rig.toml").sources["b"].frequency.set(2e9)


def test_the_ceiling_holds_on_every_path(play):
    rig = simulated_rig()
    source = rig.sources["a"]
    for too_much in [
        lambda: source.power.put(0.1, force=True),
        lambda: rig.plus.power.put("0.1dBm", force=True),
        lambda: rig.plus.put((PLUS, 0.1, 80e-9)),
        lambda: rig.plus.configure({"power": 0.1}),
        lambda: source.emit(PLUS, 0.1),
        lambda: play(bps.mvr(source.power, 11)),
        lambda: play(scan([rig.probe], source.power, -10, 10, 2)),
    ]:
        with pytest.raises(InputError, match="above max_power"):
            too_much()
        assert (source.power.get(), rig.plus.power.get()) == (-10, -10)
        assert rig.simulator.outputs_off or rig.simulator.levels is None


@pytest.mark.parametrize("end", ["abort", "halt", "stop"])
@pytest.mark.parametrize("part", ["rig", "probe", "counter"])
def test_outputs_are_off_however_a_scan_ends(engine, part, end):
    rig = simulated_rig(real_time=1, overhead=0, probe_overhead=0)
    rig.set(FIVE_MINUTES).wait()
    rig.probe.set(Probe(repetitions=10**8)).wait()
    rig.counter.count_time.put(300)

    def pause_in_mid_batch():
        while rig.simulator.levels is not None:
            time.sleep(0.005)
        engine.request_pause()

    threading.Thread(target=pause_in_mid_batch, daemon=True).start()
    detector = getattr(rig, part, rig)
    with pytest.raises(RunEngineInterrupted):
        engine(scan([detector], rig.sources["a"].frequency, 3.6e9, 3.7e9, 2))
    assert rig.simulator.outputs_off
    getattr(engine, end)()
    assert rig.simulator.outputs_off
    with pytest.raises(InstrumentError, match="no counts"):
        detector.read()


def test_parts_take_turns_however_long_each_plays(play, tmp_path):
    text = (RIG_FILES / "simulated.toml").read_text(encoding="utf-8")
    (tmp_path / "rig.toml").write_text(f'timeout = "20ms"\n{text}', "utf-8")
    rig = load_rig(tmp_path / "rig.toml", real_time=1)
    rig.counter.count_time.put(0.1)
    data, _ = play(count([rig, rig.counter]))
    assert data["counts"][0][0] > 100
    assert data["rig_counter_count_rate"][0] > 1e4


def test_two_rigs_share_a_run(play):
    one, two = simulated_rig(name="one", f0=1, contrast=0), simulated_rig(name="two", f0=2)
    detectors = [one, two, one.probe, two.probe, one.counter, two.counter]
    data, _ = play(scan(detectors, one.positioners["x"], 0, 0, two.positioners["x"], 0, 0, 1))
    assert data["one_counts"][0][0] == pytest.approx(10_000, rel=0.04)
    assert data["two_probe_signal"][0] > 1.8 * data["one_probe_signal"][0]


def test_a_batch_that_is_set_once_is_played_by_every_trigger_until_cleared(play):
    rig = simulated_rig()
    play(bps.mv(rig, FIVE_MINUTES))
    for _ in range(2):
        assert play(count([rig], 2))[0]["repetitions"] == [300_000] * 2
    rig.clear_batch()
    assert play(count([rig]))[0]["repetitions"] == [10_000]


@pytest.mark.parametrize(
    "plan",
    [
        lambda rig: count([det]),
        lambda rig: count([rig]),
        lambda rig: scan([rig.probe], rig.plus.frequency, 3.6e9, 3.7e9, 2),
        lambda rig: plans.relaxometry(rig, max_batches=2),
        lambda rig: plans.sweep(rig, "magnet", ["28mT"], max_batches=2, calibrate=[]),
        lambda rig: plans.calibrate_odmr(rig),
    ],
    ids=["other", "count", "scan", "relaxometry", "sweep", "odmr"],
)
def test_the_rig_as_a_baseline_plays_briefly(play, plan):
    rig = simulated_rig(f0=2)
    data, _ = play(plan(rig), "baseline", baseline=[rig])
    assert set(data["repetitions"]) == {10_000}
    np.testing.assert_allclose(data["counts"], 19_040, rtol=0.04)
    assert rig.simulator.outputs_off


def test_a_baseline_does_not_replay_an_aborted_batch(engine):
    rig, played = simulated_rig(), []
    rig.repetitions.subscribe(lambda value, **_: played.append(value), run=False)

    def fail(measurement):
        raise KeyError
        yield

    with suppress(KeyError):
        engine(SupplementalData(baseline=[rig])(plans.relaxometry(rig, between_batches=fail)))
    assert played[::2] == [10_000, 10_000]
    assert rig.simulator.outputs_off


@pytest.mark.slow
def test_stock_runs_and_baselines_open_in_the_catalog(tmp_path):
    rig, engine = simulated_rig(f0=2), RunEngine(context_managers=[])
    engine.preprocessors.append(SupplementalData(baseline=[rig]))
    with open_store(tmp_path) as store:
        store.attach(engine)
        (first,) = engine(scan([rig.probe, rig.counter], rig.plus.frequency, 3.6e9, 3.7e9, 2))
        (second,) = engine(plans.relaxometry(rig, max_batches=2))
        rig.set(Batch([Shot(0, 0, 0.0), Shot(1, 0, 0.0)], 1000)).wait()
        (third,) = engine(count([rig], 2))
        broker = store.broker
        assert list(broker[first].table()["rig_plus_frequency"]) == [3.6e9, 3.7e9]
        for uid in (first, second):
            counts = np.concatenate([*map(np.ravel, broker[uid].table("baseline")["counts"])])
            np.testing.assert_allclose(counts, [19_040] * 2, rtol=0.04)
        assert np.shape([*broker[third].table()["counts"]]) == (2, 2)
        assert len(store[second].batches()) == store[second].result().batches > 0
