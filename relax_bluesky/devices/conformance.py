"""Tests that any rig must pass, whoever wrote its drivers. They switch the laser on.

Put this in a file such as ``test_my_rig.py``, and run pytest on it::

    from relax_bluesky.devices.conformance import Conformance

    class TestMyRig(Conformance):
        rig_file = "devices/my_rig.toml"

They play for up to a minute, and need an NV centre in focus with its transitions calibrated.
"""

import time
from collections.abc import Callable
from math import sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..documents import decode_batch
from ..errors import InputError, InstrumentError
from ..physics import Batch, Shot
from ._load import load_rig
from ._rig import Rig

_PLAIN = Shot(0, 0, 0.0)


class Conformance:
    """Subclass this, with a name that starts with Test, and set `rig_file`."""

    rig_file: str
    readouts = 300_000
    """Enough to see the contrast at 0.02 photons a readout. A dimmer sample needs more."""

    def make_rig(self) -> Rig:
        rig = load_rig(self.rig_file)
        # A simulated batch must last long enough to be stopped.
        return rig if rig.simulator is None else load_rig(self.rig_file, real_time=1e-4)

    def outputs_off(self) -> bool | None:
        """Override this if you can watch laser and microwaves. None means that nobody does."""
        return None if self.rig.simulator is None else self.rig.simulator.outputs_off

    def setup_method(self) -> None:
        self.rig = self.make_rig()
        self.rig.stage()

    def teardown_method(self) -> None:
        self.rig.close()

    def play(self, shots: list[Shot], repetitions: int) -> tuple[Batch, NDArray[np.float64]]:
        """Play `repetitions` of these `shots`. Returns the batch really played, and its counts."""
        self.rig.set(Batch(shots, repetitions)).wait()
        self.rig.trigger().wait()
        prefix, reading = f"{self.rig.name}_", self.rig.read()
        return decode_batch({key.removeprefix(prefix): reading[key]["value"] for key in reading})

    def expect_off(self, when: str) -> None:
        """Fail if an output is on. `when` ends the message."""
        assert self.outputs_off() is not False, f"an output is on {when}"

    def start_a_long_batch(self) -> Any:
        state = next(iter(self.rig.transitions), 0)
        self.rig.set(Batch([Shot(state, 0, 1.0)], 100_000)).wait()
        status = self.rig.trigger()
        time.sleep(0.05)
        assert not status.done, f"a batch that takes a day ended at once: {status.exception()}"
        return status

    def test_every_instrument_names_itself_and_reconnects(self) -> None:
        before = self.rig.connect()
        assert all(before.values()), f"an instrument has no identity: {before}"
        self.expect_off("after staging")
        self.rig.close()
        self.expect_off("after closing")
        assert self.rig.connect() == before, "the identities changed"
        assert set(self.rig.read_configuration()) == set(self.rig.describe_configuration())

    def test_the_batch_read_is_the_batch_played(self) -> None:
        shots = [Shot(0, 0, 1.23456789e-5, repeats=3), _PLAIN]
        played, _ = self.play(shots, 7)
        assert played == self.rig.compile(Batch(shots, 7)).batch, f"it played {played}"
        assert set(self.rig.read()) == set(self.rig.describe())
        assert self.rig.read() == self.rig.read(), "reading changed the counts"

    def test_each_count_belongs_to_its_shot(self) -> None:
        for state in self.rig.transitions:
            _, (first, flipped, last) = self.play(
                [_PLAIN, Shot(0, state, 0), _PLAIN], self.readouts
            )
            noise = sqrt(first + last)
            assert abs(first - last) < 5 * noise, f"equal shots gave {first} and {last} photons"
            assert flipped < min(first, last) - 2 * noise, f"no dip in {first, flipped, last}"

    def test_counts_follow_the_readouts_and_not_the_delay(self) -> None:
        shots = [_PLAIN, Shot(0, 0, 0.0, repeats=2), Shot(0, 0, 20e-6)]
        _, (once, twice, delayed) = self.play(shots, self.readouts // 3)
        assert once > 0, "no photons were counted"
        assert abs(twice - 2 * once) < 5 * sqrt(6 * once), f"{twice} is not twice {once}"
        assert delayed < 1.2 * once + 5 * sqrt(2 * once), f"a delay turned {once} into {delayed}"

    def test_each_trigger_counts_afresh(self) -> None:
        _, (first,) = self.play([_PLAIN], self.readouts // 3)
        self.rig.trigger().wait()
        (second,) = self.rig.counts.get()
        assert abs(second - first) < 0.2 * first + 5 * sqrt(2 * first), f"{first}, then {second}"

    def test_one_repetition_of_a_delay_beyond_32_bits(self) -> None:
        played, _ = self.play([_PLAIN, Shot(0, 0, 9.0)], 1)
        assert abs(played.shots[1].delay - 9.0) < 1e-6, f"it played {played}"

    def test_repetitions_beyond_20_bits(self) -> None:
        _, (few,) = self.play([_PLAIN], 2**17)
        _, (many,) = self.play([_PLAIN], 2**20 + 2**17)
        assert abs(many / 9 - few) < 0.2 * few + 5 * sqrt(few), f"{many} is not 9 times {few}"

    def test_the_counter_reports_the_gates_that_it_saw(self) -> None:
        pulser, counter = self.rig.pulser, self.rig.counter
        sequence = self.rig.compile(Batch([_PLAIN, _PLAIN], 1))
        steps = sequence.steps(pulser.options.channels, pulser.options.active_low)
        pulser.load(pulser.options.with_held(steps), 50)
        counter.arm(2, 100, round(self.rig.config.timing.gate * 1e9))
        assert counter.gates_seen() == 0, "it saw gates before the pulser started"
        pulser.start()
        deadline = time.monotonic() + self.rig.config.timeout
        while not (pulser.finished() and counter.gates_seen() >= 100):
            assert time.monotonic() < deadline, f"it saw {counter.gates_seen()} of 100 gates"
            time.sleep(0.01)
        assert counter.gates_seen() == 100, f"it saw {counter.gates_seen()} gates, not 100"

    def test_stop_ends_a_batch_and_leaves_no_counts(self) -> None:
        status = self.start_a_long_batch()
        self.rig.stop()
        assert isinstance(status.exception(timeout=0), InstrumentError)
        self.expect_off("after stop")
        assert _raises(InstrumentError, self.rig.read), "a stopped batch gave counts"
        self.play([_PLAIN], 10)

    def test_pause_and_unstage_end_a_batch(self) -> None:
        for end in (self.rig.pause, self.rig.unstage):
            status = self.start_a_long_batch()
            end()
            assert status.success, f"{end.__name__} left the batch running or failed"
            self.expect_off(f"after {end.__name__}")
            self.play([_PLAIN], 10)

    def test_nothing_exceeds_the_power_ceiling(self) -> None:
        for transition in self.rig.transitions.values():
            source, frequency = transition.source, transition.frequency.get()
            over = source.options.max_power + 0.1
            assert _raises(InputError, transition.power.set, over), "a signal took too much"
            assert _raises(InputError, source.emit, frequency, over), "a source took too much"
        self.expect_off("after refused requests")


def _raises(kind: type[Exception], function: Callable[..., object], *args: float) -> bool:
    try:
        function(*args)
    except kind:
        return True
    return False
