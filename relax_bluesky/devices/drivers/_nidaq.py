"""A counter and a photodiode on a National Instruments card, through NI-DAQmx.

The counter counts the detector's edges, pauses while the gate is shut, and is sampled as the
gate shuts. The samples are running totals, which wrap at 32 bits. Older cards refuse to pause
a sampled counter; they measure each gate's width instead, in ticks of the detector.

An analog input takes point samples. Each gate's opening starts a burst of them, spread over the
gate. A card that cannot retrigger, or is too slow for two samples, takes one: the gate is then
the sample clock, and the conversion waits until the gate's middle. A pause trigger would give
each gate a varying number of samples, with nothing to tell whose they are.
"""

import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field

from ...core.errors import InputError, InstrumentError
from ...core.quantities import format_time
from ...physics import Array
from .._instruments import Counter
from .._sequence import Sequence
from ..detectors._detector import Tally
from ..detectors._photodiode import Photodiode
from ..rigfile._tables import Frequency
from ._connecting import import_client

BUFFER = 2**22  # samples that NI-DAQmx holds for us: 2 s at 2 MS/s
_CHUNK = 2**16  # samples in one read
NO_SUCH_SETTING = (-200452, -200197)


class NiTask:
    """The part of a driver that holds a task on the card of its `_channel`, like "Dev1/ctr0"."""

    _task: Any = None

    @property
    def _channel(self) -> str:
        raise NotImplementedError

    def open(self) -> str:
        self._daq = import_client("nidaqmx", "nidaq")
        self._readers = import_client("nidaqmx.stream_readers", "nidaq")
        name = self._channel.split("/")[0]
        self._card = import_client("nidaqmx.system", "nidaq").Device(name)
        return f"NI {self._card.product_type} {self._card.serial_num:X}"

    def close(self) -> None:
        self.off()

    def off(self) -> None:
        task, self._task = self._task, None
        if task is not None:
            task.close()

    def _new_task(self) -> None:
        self.off()
        self._task = self._daq.Task()

    def _chunks(self, per_gate: int = 1) -> Iterator[int]:
        """How many samples to read each time, to take all the whole gates that are waiting."""
        gates = self._task.in_stream.avail_samp_per_chan // per_gate
        most = max(_CHUNK // per_gate, 1)
        for first in range(0, gates, most):
            yield min(gates - first, most) * per_gate
        self._task.is_task_done()  # raises if the card has stopped on an overflow


_FASTEST = 1e6  # gates per second; only a hint, as the clock is external
_CANNOT_PAUSE = (-200145, -200906, *NO_SUCH_SETTING)


class NiDaq(NiTask, Counter):
    class Options(Counter.Options):
        counter: str = Field(pattern=r"^/?[^/]+/[^/]+$")
        detector: str
        gate: str

    _can_pause = True

    @property
    def _channel(self) -> str:
        return self.options.counter.lstrip("/")

    def lock_name(self) -> str:
        return f"the NI counter {self._channel}"

    def arm(self, gates: int, repetitions: int, width: int) -> None:
        self._sums = np.zeros(gates, dtype=np.int64)
        self._seen, self._total = 0, np.uint32(0)
        try:
            self._start()
        except self._daq.DaqError as error:
            if not self._can_pause or error.error_code not in _CANNOT_PAUSE:
                raise
            self._can_pause = False
            self._start()

    def _start(self) -> None:
        self._new_task()
        channel = self._count_edges() if self._can_pause else self._measure_widths()
        try:
            channel.ci_dup_count_prevention = True  # or older cards skip each empty gate
        except self._daq.DaqError as error:
            if error.error_code not in NO_SUCH_SETTING:
                raise
        self._task.in_stream.input_buf_size = BUFFER
        self._reader = self._readers.CounterReader(self._task.in_stream)
        self._task.start()

    def _count_edges(self) -> Any:
        constants, inverted = self._daq.constants, "gate" in self.active_low
        channel = self._task.ci_channels.add_ci_count_edges_chan(self.options.counter)
        channel.ci_count_edges_term = self.options.detector
        pause = self._task.triggers.pause_trigger
        pause.trig_type = constants.TriggerType.DIGITAL_LEVEL
        pause.dig_lvl_src = self.options.gate
        pause.dig_lvl_when = constants.Level.HIGH if inverted else constants.Level.LOW
        self._task.timing.cfg_samp_clk_timing(
            _FASTEST,
            source=self.options.gate,
            active_edge=constants.Edge.RISING if inverted else constants.Edge.FALLING,
            sample_mode=constants.AcquisitionType.CONTINUOUS,
        )
        return channel

    def _measure_widths(self) -> Any:
        constants, inverted = self._daq.constants, "gate" in self.active_low
        channel = self._task.ci_channels.add_ci_pulse_width_chan(
            self.options.counter,
            min_val=0,
            max_val=2**20,
            units=constants.TimeUnits.TICKS,
            starting_edge=constants.Edge.FALLING if inverted else constants.Edge.RISING,
        )
        channel.ci_pulse_width_term = self.options.gate
        channel.ci_ctr_timebase_src = self.options.detector
        self._task.timing.cfg_implicit_timing(constants.AcquisitionType.CONTINUOUS)
        return channel

    def gates_seen(self) -> int:
        gates = len(self._sums)
        for count in self._chunks():
            samples = np.empty(count, dtype=np.uint32)
            self._reader.read_many_sample_uint32(samples, len(samples), self.timeout)
            photons = np.diff(samples, prepend=self._total) if self._can_pause else samples
            places = np.arange(self._seen, self._seen + len(samples)) % gates
            self._sums += np.bincount(places, photons, gates).astype(np.int64)
            self._seen += len(samples)
            self._total = samples[-1]
        return self._seen

    def counts(self) -> NDArray[np.int64]:
        return self._sums


_CANNOT_RETRIGGER = (-201320, *NO_SUCH_SETTING)
_DELAY_TOO_SHORT = -200336
_TOO_FAST = "two gates came too close together for the card; check for ringing on the gate line"
_OVERFLOW = "samples came faster than the computer took them; lower counter.max_rate"
_CAUSES = {-200019: _TOO_FAST, -200279: _OVERFLOW, -200361: _OVERFLOW, -200010: _OVERFLOW}
_TERMINALS = {
    "differential": "DIFF",
    "rse": "RSE",
    "nrse": "NRSE",
    "pseudodifferential": "PSEUDO_DIFF",
}
_LAST_CODE = 0.999  # of the range: the highest code of some cards lies just within it
_PIPELINED = re.compile(r"-61(10|11|15|20)")  # a sample comes out only some clock edges later
_PAIRED = re.compile(r"USB-63[56]6|PXIe-6378")  # samples come out two at a time


def _rising(limits: tuple[float, float]) -> tuple[float, float]:
    if limits[0] >= limits[1]:
        raise InputError(f"give the lower limit and then the higher one, not {list(limits)}")
    return limits


_Limits = Annotated[tuple[float, float], AfterValidator(_rising)]


class NiDaqAnalog(NiTask, Photodiode):
    class Options(Photodiode.Options):
        input: str = Field(pattern=r"^/?[^/]+/[^/:,]+$")
        gate: str
        terminals: Literal["differential", "rse", "nrse", "pseudodifferential"]
        range_volts: _Limits = (-10.0, 10.0)
        amplifier_volts: _Limits | None = None
        max_rate: Frequency | None = None

    _card_range = (-np.inf, np.inf)
    _can_retrigger = True

    @property
    def _channel(self) -> str:
        return self.options.input.lstrip("/")

    def lock_name(self) -> str:
        return f"the analog inputs of the NI card {self._channel.split('/')[0]}"

    def open(self) -> str:
        identity = super().open()
        if _PIPELINED.search(model := self._card.product_type):
            raise InputError(
                f"the {model} has a pipelined converter, which never gives the last gates of a "
                "batch, and whose samples decay during a long delay; use an X or M Series card"
            )
        self._top_rate = min(self._card.ai_max_single_chan_rate, self.options.max_rate or np.inf)
        self._new_input()  # so that a wrong key shows now
        return identity

    @property
    def signal_range(self) -> tuple[float, float]:
        low, high = self.options.amplifier_volts or (-np.inf, np.inf)
        return max(low, self._card_range[0]), min(high, self._card_range[1])

    def _add_input(self, name: str) -> Any:
        low, high = self.options.range_volts
        terminals = self._daq.constants.TerminalConfiguration[_TERMINALS[self.options.terminals]]
        return self._task.ai_channels.add_ai_voltage_chan(
            name, terminal_config=terminals, min_val=low, max_val=high
        )

    def _new_input(self) -> None:
        """A task with the input. The card takes the smallest range that holds `range_volts`."""
        self._new_task()
        channel = self._add_input(self.options.input)
        low, high = channel.ai_rng_low, channel.ai_rng_high
        margin = (1 - _LAST_CODE) * (high - low) / 2
        self._card_range = (low + margin, high - margin)

    def _rig_tally(self, sequence: Sequence) -> Tally:
        opens = sequence.pulses["gate"][:, 0]
        closest = np.diff(opens, append=opens[0] + sequence.period).min() / 1e9
        if closest < 1 / self._top_rate:  # some cards would skip such a gate in silence
            raise InputError(
                f"two gates are {format_time(closest)} apart, but the card needs "
                f"{format_time(1 / self._top_rate)} for a sample; lengthen timing.laser"
            )
        return super()._rig_tally(sequence)

    def begin(self, gates: int, repetitions: int, width: int) -> None:
        seconds = width / 1e9
        samples = min(int(seconds * self._top_rate + 1e-6), BUFFER // 8)
        if samples > 1 and self._can_retrigger:
            try:
                self._start_bursts(samples, seconds)
                return
            except self._daq.DaqError as error:
                if error.error_code not in _CANNOT_RETRIGGER:
                    raise
                self._can_retrigger = False
        opens, closes = self._edges()
        try:
            self._start_single(opens, delay=seconds / 2)
        except self._daq.DaqError as error:
            if error.error_code == _DELAY_TOO_SHORT:
                raise InputError(
                    f"a gate of {format_time(seconds)} is too short for the card to take a sample "
                    "at its middle; an M Series card needs about 300 ns"
                ) from error
            if error.error_code not in NO_SUCH_SETTING:
                raise
            self._start_single(closes)  # at the opening there is no light yet

    def _edges(self) -> tuple[Any, Any]:
        """The edges at which the gate opens and closes."""
        edge = self._daq.constants.Edge
        if "gate" in self.active_low:
            return edge.FALLING, edge.RISING
        return edge.RISING, edge.FALLING

    def _start_bursts(self, samples: int, seconds: float) -> None:
        self._new_input()
        constants, timing = self._daq.constants, self._task.timing
        timing.cfg_samp_clk_timing(
            min(samples / seconds, self._top_rate),
            sample_mode=constants.AcquisitionType.FINITE,
            samps_per_chan=samples,
        )
        trigger = self._task.triggers.start_trigger
        trigger.cfg_dig_edge_start_trig(self.options.gate, self._edges()[0])
        trigger.retriggerable = True
        burst = (samples - 1) / timing.samp_clk_rate  # the card rounds the rate
        trigger.delay_units = constants.DigitalWidthUnits.SECONDS
        trigger.delay = (seconds - burst) / 2
        self._start(samples)

    def _start_single(self, edge: Any, delay: float = 0.0) -> None:
        self._new_input()
        if _PAIRED.search(self._card.product_type):
            # A second input gives each sample a partner. For a burst, NI-DAQmx does that itself.
            card, own = self._channel.split("/")
            self._add_input(f"{card}/ai1" if own.lower() == "ai0" else f"{card}/ai0")
        constants, timing = self._daq.constants, self._task.timing
        timing.cfg_samp_clk_timing(
            self._top_rate / (1 + delay * self._top_rate),  # its period must hold the delay
            source=self.options.gate,
            active_edge=edge,
            sample_mode=constants.AcquisitionType.CONTINUOUS,
        )
        if delay:
            timing.delay_from_samp_clk_delay_units = constants.DigitalWidthUnits.SECONDS
            timing.delay_from_samp_clk_delay = delay
        self._start(1)

    def _start(self, per_gate: int) -> None:
        self._per_gate, self._inputs = per_gate, self._task.in_stream.num_chans
        self._task.in_stream.input_buf_size = BUFFER - BUFFER % (2 * per_gate)
        self._reader = self._readers.AnalogMultiChannelReader(self._task.in_stream)
        self._task.start()

    def new_gates(self) -> Iterator[Array]:
        try:
            for count in self._chunks(self._per_gate):
                volts = np.empty((self._inputs, count))
                self._reader.read_many_sample(volts, count, self.timeout)
                yield volts[0].reshape(-1, self._per_gate)
        except self._daq.DaqError as error:
            if error.error_code not in _CAUSES:
                raise
            cause = _CAUSES[error.error_code]
            raise InstrumentError(f"{cause} (NI-DAQmx error {error.error_code})") from error
