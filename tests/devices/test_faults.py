"""Faults of instruments, and those that labs have met in other software's drivers."""

import sys
import threading
import time
import tracemalloc

import numpy as np
import pytest
from bluesky import RunEngine, RunEngineInterrupted

from relax_bluesky import Batch, InputError, InstrumentError, Shot
from relax_bluesky.devices import Probe, simulated_rig
from relax_bluesky.plans import relaxometry

from .common import ALL_LOW, BLASTER, IMPATIENT, TAGGER, dialect, failure, play, run
from .emulators.lab import Lab

SHOTS = [Shot(0, 0, 0.0), Shot(1, 0, 1e-5)]
COUNTERS = pytest.mark.parametrize("counter", [{}, TAGGER], ids=["nidaq", "timetagger"])


@COUNTERS
@pytest.mark.parametrize("extra", [-1, 1])
def test_a_batch_with_a_gate_too_few_or_too_many_is_discarded(counter, extra):
    with Lab(BLASTER, counter | ALL_LOW | IMPATIENT) as lab:
        lab.rig.sources["srs"].timeout = 10  # only the wait for gates is to run out
        play(lab.rig, SHOTS, 100)
        lab.counter.extra_gates = extra
        assert f"saw {200 + extra} gates where 200 were played" in failure(lab.rig, SHOTS)
        with pytest.raises(InstrumentError, match="no counts"):
            lab.rig.read()
        assert lab.bench.outputs_off
        lab.counter.extra_gates = 0
        assert play(lab.rig, SHOTS, 10_000).min() > 100


def test_a_lost_sync_pulse_or_an_overflow_discards_the_batch():
    with Lab(BLASTER, TAGGER) as lab:
        lab.counter.extra_syncs = -1
        assert "3 sync pulses where 200 and 4" in failure(lab.rig, SHOTS)
        lab.counter.extra_syncs, lab.counter.overflows_per_batch = 0, 1
        assert "overflowed" in failure(lab.rig, SHOTS)


def test_a_card_that_overruns_its_buffer_discards_the_batch():
    with Lab(BLASTER) as lab:
        lab.counter.burst = 2**23
        assert "not able to keep up" in failure(lab.rig, SHOTS * 3, 10**6)
        assert lab.counter.tasks == 0


def test_the_counter_is_not_read_before_the_last_gate_nor_restarted_by_reading():
    with Lab(BLASTER, f0=1000) as lab:
        whole = play(lab.rig, SHOTS, 50)
        lab.counter.burst = 7  # samples trickle in long after the pulser has finished
        np.testing.assert_allclose(play(lab.rig, SHOTS, 50), whole, rtol=0.03)


def test_running_totals_may_wrap_at_32_bits():
    with Lab(BLASTER, f0=1e6, contrast=0) as lab:
        np.testing.assert_allclose(play(lab.rig, SHOTS, 10_000), 1e10, rtol=1e-4)


@pytest.mark.parametrize("series", ["M", "621x"])
def test_older_cards_keep_their_empty_gates(series):
    with Lab(BLASTER, series=series, f0=0.006, contrast=0) as lab:
        np.testing.assert_allclose(play(lab.rig, SHOTS, 100_000), 600, atol=100)


def test_ten_million_gates_take_bounded_memory():
    with Lab(BLASTER, contrast=0) as lab:
        lab.rig.stage()
        tracemalloc.start()
        counts = play(lab.rig, [Shot(0, 0, 0.0, repeats=4), Shot(0, 0, 0.0)], 2 * 10**6)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert [runs for _, runs in lab.pulser.outputs.played] == [2**20 - 1, 2 * 10**6 - 2**20 + 1]
    np.testing.assert_allclose(counts, [160_000, 40_000], rtol=0.02)
    assert peak < 10e6  # the samples alone are 40 MB


@COUNTERS
def test_the_counting_window_does_not_grow_with_the_delay(counter):
    with Lab(BLASTER, counter, f0=0, background=100) as lab:
        counts = play(lab.rig, [Shot(0, 0, delay) for delay in (0, 1e-5, 1e-2)], 1000)
    np.testing.assert_allclose(counts, 1e5, rtol=0.015)


@pytest.mark.parametrize("clock", ["100MHz", "300MHz", "400MHz", "500MHz"])
def test_a_long_last_delay_is_split_and_the_last_pulse_is_played(clock):
    batch = Batch([Shot(0, 0, 1.234567e-6), Shot(1, 1, 100.0)], 2)
    with Lab(BLASTER, {"500MHz": clock}) as lab:
        play(lab.rig, batch.shots, 2)
        ((steps, _),) = lab.pulser.outputs.played
        sequence, recorded = lab.rig.compile(batch), lab.rig.read()["delay"]["value"]
    ends, laser = np.cumsum(steps.durations), np.array(steps.levels) & 1
    rises, falls = (ends[:-1][np.diff(laser) == sign] for sign in (1, -1))
    np.testing.assert_allclose((rises - falls) / 1e9 - sequence.dead_time, recorded, atol=1e-10)
    assert recorded[0] != batch.shots[0].delay
    assert ends[-1] == sequence.period
    assert sum(level >> 1 & 1 for level in steps.levels[-2:]) == 1  # the last gate, and its end


def test_a_cycle_too_long_for_the_memory_is_refused_before_anything_is_sent():
    with Lab(BLASTER) as lab:
        with pytest.raises(InputError, match="but the pulser holds 4090"):
            lab.rig.set(Batch([Shot(1, 1, 1e-5, repeats=600)], 1))
        assert not lab.pulser.program


@pytest.mark.parametrize("end", ["abort", "halt", "stop"])
def test_active_low_lines_are_off_while_idle_paused_and_after_an_abort(end):
    with Lab(BLASTER, ALL_LOW, real_time=1) as lab:
        engine = RunEngine(context_managers=[])
        assert not lab.bench.outputs_off  # as found: every line low, and the source on

        def pause_in_mid_batch():
            while not lab.pulser.outputs.played:
                time.sleep(0.005)
            engine.request_pause()

        threading.Thread(target=pause_in_mid_batch, daemon=True).start()
        with pytest.raises(RunEngineInterrupted):
            engine(relaxometry(lab.rig, strategy="nob", repetitions=10**6))
        assert lab.bench.outputs_off
        getattr(engine, end)()
        assert lab.bench.outputs_off
        assert lab.bench.levels == 0b111


def test_start_up_time_is_not_booked_as_measuring_time():
    batch = Batch(SHOTS, 100_000)
    quick, slow = (simulated_rig(overhead=overhead, f0=100) for overhead in (0, 50))
    np.testing.assert_allclose(*(play(rig, SHOTS, 100_000) for rig in (quick, slow)), rtol=2e-3)
    assert quick.clock.now() == pytest.approx(
        batch.duration(quick.agent_settings()["shot_overhead"])
    )
    assert slow.clock.now() == pytest.approx(quick.clock.now() + 50)
    read = {key: reading["value"] for key, reading in slow.read().items()}
    assert [read["repetitions"] * repeats for repeats in read["repeats"]] == [100_000] * 2


def test_the_time_out_follows_the_length_of_the_batch():
    with Lab(BLASTER, TAGGER | IMPATIENT, real_time=1) as lab:
        play(lab.rig, [Shot(0, 0, 0.5)], 1)
        lab.bench.clock._real_time = 1000
        assert "has not finished a sequence of 100 ms" in failure(lab.rig, [Shot(0, 0, 0.1)], 1)
        assert lab.bench.outputs_off


@pytest.mark.parametrize("fault", ["silent", "unplugged"])
def test_a_lost_source_ends_the_run_with_the_laser_off_and_its_batches_kept(fault):
    with Lab(BLASTER, {'timeout = "10s"': 'timeout = "1s"'} | ALL_LOW) as lab:
        source = lab.sources["srs"]

        def fail(name, document):
            if name == "event" and document["data"].get("batch") == 2:
                source.silent = True
                if fault == "unplugged":
                    source.server.unplug()

        error, batches = run(relaxometry(lab.rig, max_batches=5, retries=0), fail)
        assert isinstance(error, InstrumentError)
        assert "sources.srs (scpi)" in str(error)
        assert "sources.srs could not be switched off: check it by hand" in str(error)
        assert len(batches) == 2
        assert lab.bench.levels == 0b111

        source.silent, source.server.plugged_in = False, True
        lab.rig.stop()
        assert lab.bench.outputs_off


def test_a_broken_connection_is_made_again_and_the_run_goes_on():
    with Lab(BLASTER, {'timeout = "10s"': 'timeout = "1s"'}) as lab:
        server, faults = lab.sources["srs"].server, []

        def glitch(name, document):
            if name == "event" and "message" in document["data"]:
                faults.append(document["data"])
            elif name == "event" and document["data"].get("batch") == 2:
                server.unplug()
                server.plugged_in = True

        result, batches = run(relaxometry(lab.rig, max_batches=4), glitch)
    assert (result.stop_reason, len(batches), len(faults)) == ("max_batches", 4, 1)


def test_a_generator_gets_every_digit_and_may_neither_refuse_nor_clip():
    with Lab(BLASTER) as lab:
        source = lab.sources["srs"]
        lab.rig.plus.frequency.put(3_654_700_123.5)
        play(lab.rig, SHOTS, 1)
        assert source.state["frequency"] == 3_654_700_123.5
        source.lowest_power, source.powers_emitted = 0.0, []
        assert "but reports 3654700124 Hz and 0 dBm" in failure(lab.rig, SHOTS)
        assert source.powers_emitted == []
    with Lab(BLASTER, dialect("keysight")) as lab:
        lab.rig.plus.frequency.put("7GHz")  # another model could
        assert "the error -222" in failure(lab.rig, SHOTS)


@pytest.mark.parametrize(
    ("flag", "value", "message"),
    [("locks", False, "not lock"), ("levels", False, "cannot level"), ("silent", True, "Timeout")],
)
def test_a_synthesiser_that_is_unlocked_unlevelled_or_silent(flag, value, message):
    with Lab(BLASTER, TAGGER | IMPATIENT) as lab:
        lab.rig.stage()
        setattr(lab.sources["srs"], flag, value)
        assert message in failure(lab.rig, SHOTS)
        assert lab.bench.outputs_off


def test_a_driver_that_hangs_is_given_up_and_cannot_leave_the_laser_on():
    with Lab(BLASTER, TAGGER | {'timeout = "10s"': 'timeout = "0.2s"'}, real_time=1) as lab:
        lab.rig.stage()
        release, start = threading.Event(), lab.rig.pulser.start
        lab.rig.pulser.start = lambda: (release.wait(60), start_anyway())

        def start_anyway():
            lab.pulser.pb_init()
            start()

        assert "a driver has hung" in failure(lab.rig, SHOTS)
        assert lab.bench.outputs_off
        lab.bench.clock._real_time = 1e6
        release.set()
        with lab.rig._rig_sequencer._worker._busy:
            assert lab.pulser.outputs.played
            assert lab.bench.outputs_off


@pytest.mark.parametrize(
    ("module", "extra", "edits"),
    [
        ("spinapi", "pulseblaster", {}),
        ("pyvisa", "visa", {}),
        ("nidaqmx", "nidaq", {}),
        ("windfreak", "windfreak", TAGGER),
        ("Swabian.TimeTagger", "timetagger", TAGGER),
    ],
)
def test_a_missing_client_names_its_extra(module, extra, edits):
    with Lab(BLASTER, edits) as lab, pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, module, None)
        with pytest.raises(InputError, match=rf"relax-bluesky\[{extra}\]"):
            lab.rig.stage()


def test_a_probe_cannot_exceed_the_ceiling():
    with Lab(BLASTER) as lab:
        with pytest.raises(InputError, match="above max_power, -5 dBm"):
            lab.rig.probe.set(Probe(1, power="-4.9dBm"))
        lab.rig.probe.set(Probe(1, power="-5dBm", repetitions=10)).wait()
        lab.rig.probe.trigger().wait()
        assert max(lab.sources["srs"].powers_emitted) == -5
        assert lab.bench.outputs_off  # it was not staged
