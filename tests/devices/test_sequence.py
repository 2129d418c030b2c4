"""Compiled sequences, read back edge by edge."""

from bisect import bisect

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relax_bluesky import Agent, Batch, InputError, Shot
from relax_bluesky.devices import PulserLimits, Timing, compile_batch

CHANNELS = {"laser": 0, "gate": 1, "sync": 2, "plus": 3, "minus": 4}
states = st.sampled_from([-1, 0, 1])
delays = st.floats(0, 1.5e-6) | st.floats(0, 20)
batches = st.builds(
    Batch,
    st.lists(st.builds(Shot, states, states, delays, st.integers(1, 3)), min_size=1, max_size=5),
    st.integers(1, 8) | st.integers(1, 10**9),
)
timings = st.builds(
    Timing,
    laser=st.floats(1e-6, 5e-6),
    gate=st.floats(1e-7, 7e-7),
    pulse_gap=st.floats(1e-9, 2e-6),
    guard=st.floats(1e-9, 1e-7),
    laser_lag=st.floats(0, 1e-6),
    microwave_lag=st.floats(0, 1e-7),
)
pi_times = st.fixed_dictionaries({1: st.floats(1e-9, 3e-7), -1: st.floats(1e-9, 3e-7)})
limits = st.sampled_from(
    [
        PulserLimits(shortest_pulse=3, cycle_multiple=8),
        PulserLimits(clock=2, shortest_step=10),
        PulserLimits(clock=10, shortest_step=50),
    ]
)


def pulses(steps, channel, cycles=3):
    """Rows of (on, off) when the steps are played several times over, from low to low."""
    high = np.tile(np.array(steps.levels) >> channel & 1, cycles)
    times = np.append(0, np.cumsum(np.tile(steps.durations, cycles)))
    return times[np.flatnonzero(np.diff(high, prepend=0, append=0))].reshape(-1, 2)


@settings(max_examples=150)
@given(batches, timings, pi_times, limits)
def test_every_shot_is_the_same_apart_from_its_delay(batch, timing, pi_times, limits):
    sequence = compile_batch(batch, timing, pi_times, limits)
    steps, played, grid = sequence.steps(CHANNELS), sequence.batch, limits.shortest_step
    assert sum(steps.durations) == sequence.period
    assert sequence.period % limits.cycle_multiple == 0
    assert min(steps.durations) >= grid
    assert not any(duration % limits.clock for duration in steps.durations)
    factor = played.shots[0].repeats // batch.shots[0].repeats
    assert 0.98 * batch.repetitions <= factor * played.repetitions <= batch.repetitions
    growth = [
        shot.delay - asked.delay for asked, shot in zip(batch.shots, played.shots, strict=True)
    ]
    assert np.ptp(growth) <= 7 * grid * 1e-9 and max(growth) <= 690e-9 + 7 * grid * 1e-9
    for asked, shot in zip(batch.shots, played.shots, strict=True):
        assert (asked.signal, factor * asked.repeats) == (shot.signal, shot.repeats)
    light = pulses(steps, 0) + round(timing.laser_lag * 1e9 / grid) * grid
    lag = round(timing.microwave_lag * 1e9 / grid) * grid
    flips = sorted((*row, s) for s, c in ((1, 3), (-1, 4)) for row in pulses(steps, c) + lag)
    count = len(sequence.order)
    gates = pulses(steps, 1)
    assert len(gates) == 3 * count
    assert len(set(gates[:, 1] - gates[:, 0])) == 1
    extra = [[] for _ in played.shots]
    offsets = {"prepare": set(), "read": set()}
    for (opens, closes), index in zip(gates[count : 2 * count], sequence.order, strict=True):
        shot, (which,) = played.shots[index], np.flatnonzero(light[:, 0] == opens)
        assert light[which, 1] > closes
        dark = light[which - 1, 1]
        extra[index].append(opens - dark - round((shot.delay + sequence.dead_time) * 1e9))
        inside = flips[bisect(flips, (dark,)) : bisect(flips, (opens,))]
        assert all(dark < on and off < opens for on, off, _ in inside)
        assert [flip[2] for flip in inside] == [s for s in (shot.prepare, shot.read) if s]
        assert all(off - on == round(sequence.pi_times[s] * 1e9) for on, off, s in inside)
        offsets["prepare"] |= {inside[0][1] - dark} if shot.prepare else set()
        offsets["read"] |= {opens - inside[-1][0]} if shot.read else set()
    assert all(len(values) <= 1 for values in offsets.values())
    for shot, gaps in zip(played.shots, extra, strict=True):
        if shot.prepare and shot.prepare == shot.read:  # its gaps are spread around the delay
            assert abs(np.mean(gaps)) <= 6 * grid
        else:
            assert not any(gaps)


@given(batches, timings, limits)
def test_a_pulse_changes_no_other_edge(batch, timing, limits):
    delay = batch.shots[0].delay  # with several, the order would follow the pulses
    batch = Batch([Shot(s.prepare, s.read, delay, s.repeats) for s in batch.shots], 1)
    bare = Batch([Shot(0, 0, delay, shot.repeats) for shot in batch.shots], 1)
    one, other = (compile_batch(b, timing, {1: 42e-9, -1: 66e-9}, limits) for b in (batch, bare))
    for line in ("laser", "gate", "sync"):
        np.testing.assert_array_equal(one.pulses[line], other.pulses[line])


@pytest.mark.parametrize("lag", [0, 700e-9, 2.5e-6, 3.1e-6])
def test_the_last_laser_pulse_does_not_spill_into_the_next_cycle(lag):
    sequence = compile_batch(Batch([Shot(1, 0, 0), Shot(0, 1, 0)], 1), Timing(laser_lag=lag))
    assert all(((r >= 0) & (r <= sequence.period)).all() for r in sequence.pulses.values())
    light = pulses(sequence.steps(CHANNELS), 0)[1:-1]
    assert set(light[:, 1] - light[:, 0]) == {2800}
    once = pulses(sequence.steps(CHANNELS), 0, cycles=1) + round(lag * 1e9)
    assert once[-1, 1] > sequence.pulses["gate"][-1, 1]  # even the very last readout is lit


def test_at_one_delay_repeats_are_spread_through_the_cycle():
    batch = Batch([Shot(0, 1, 0), Shot(0, 0, 0, repeats=4), Shot(1, 0, 0, repeats=2)], 1)
    assert compile_batch(batch).order.tolist() == [1, 2, 1, 0, 1, 2, 1]


@pytest.mark.parametrize(
    ("repeats", "detunings", "left"),
    [
        (16, [1.515e6, 2.16e6, 3.03e6, 4.32e6], 0.01),
        (4, [1.515e6, 2.16e6], 0.01),
        (7, [1.515e6, 2.16e6, 3.03e6], 0.075),
        (50, [1.515e6, 2.16e6, 3.03e6], 0.013),
    ],
)
def test_the_gaps_between_two_pulses_cancel_a_hyperfine_fringe(repeats, detunings, left):
    sequence = compile_batch(Batch([Shot(1, 1, 0, repeats), Shot(0, 0, 1e-4)], 1))
    first, second = sequence.pulses["plus"].reshape(-1, 2, 2).transpose(1, 0, 2)
    gaps = (second[:, 0] - first[:, 1]) / 1e9
    assert gaps.min() >= 20e-9
    assert abs(np.exp(2j * np.pi * np.outer(detunings, gaps)).mean(axis=1)).max() < left


@pytest.mark.parametrize("strategy", ["optimal", "nob", "nap"])
def test_what_an_agent_suggests_is_played_as_it_is_and_fits_a_pulseblaster(strategy):
    batch = Agent(strategy).suggest()
    sequence = compile_batch(batch, Timing(pulse_gap="700ns", laser_lag="700ns"))
    assert sequence.batch.readouts.tolist() == batch.readouts.tolist()
    assert sequence.batch.repetitions == batch.repetitions
    assert len(sequence.steps(CHANNELS).durations) <= 4090


def test_active_low_lines_are_inverted():
    sequence = compile_batch(Batch([Shot(1, -1, 1e-6)], 1))
    plain, inverted = sequence.steps(CHANNELS), sequence.steps(CHANNELS, ["laser", "minus"])
    assert [levels ^ 0b10001 for levels in plain.levels] == inverted.levels


@pytest.mark.parametrize(
    ("shot", "message"),
    [
        (Shot(-1, 0, 0), "needs the minus transition"),
        (Shot(0, 0, 1e300), "they are in seconds"),
        (Shot(0, 0, 0, repeats=10**12), "does not fit"),
    ],
)
def test_what_cannot_be_played_is_refused(shot, message):
    with pytest.raises(InputError, match=message):
        compile_batch(Batch([shot], 1), pi_times={1: "50ns"})
