"""What the drivers for National Instruments cards share: one NI-DAQmx task, read in chunks."""

from collections.abc import Iterator
from typing import Any

from ._vendor import import_client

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

    def off(self) -> None:
        self._close_task()

    def close(self) -> None:
        self._close_task()

    def _close_task(self) -> None:
        task, self._task = self._task, None
        if task is not None:
            task.close()

    def _new_task(self) -> None:
        self._close_task()
        self._task = self._daq.Task()

    def _chunks(self, per_gate: int = 1) -> Iterator[int]:
        """How many samples to read each time, to take all the whole gates that are waiting."""
        gates = self._task.in_stream.avail_samp_per_chan // per_gate
        most = max(_CHUNK // per_gate, 1)
        for first in range(0, gates, most):
            yield min(gates - first, most) * per_gate
        self._task.is_task_done()  # raises if the card has stopped on an overflow
