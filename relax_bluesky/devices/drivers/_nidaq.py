"""A counter on a National Instruments card, through NI-DAQmx.

The counter counts the detector's edges, pauses while the gate is shut, and is sampled as the
gate shuts. The samples are running totals, which wrap at 32 bits. Older cards refuse to pause
a sampled counter; they measure each gate's width instead, in ticks of the detector.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from .._instruments import Counter
from ._nidaq_task import BUFFER, NO_SUCH_SETTING, NiTask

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
