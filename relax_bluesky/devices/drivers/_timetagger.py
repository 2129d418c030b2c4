"""Swabian Instruments Time Tagger.

One histogram of one bin for each gate of the cycle sums the photons, so memory does not grow.
Gates and sync pulses are counted beside it: its own count of cycles lags by one edge.
"""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from ...errors import InstrumentError
from .._instruments import Counter
from .._tables import Whole
from ._vendor import import_client


class TimeTagger(Counter):
    class Options(Counter.Options):
        detector: Whole = Field(ge=1)
        gate: Whole = Field(ge=1)
        sync: Whole = Field(ge=1)
        serial: str = ""
        trigger_volts: float = Field(0.5, ge=-2.5, le=2.5)

        @model_validator(mode="after")
        def _three_inputs(self) -> Self:
            if len({self.detector, self.gate, self.sync}) < 3:
                raise ValueError("detector, gate and sync must be three different inputs")
            return self

    needs_sync = True
    _tagger: Any = None
    _measurements: tuple[Any, ...] = ()

    def open(self) -> str:
        self._api = import_client("Swabian.TimeTagger", "timetagger")
        self._tagger = self._api.createTimeTagger(self.options.serial)
        for channel in (self.options.detector, self.options.gate, self.options.sync):
            self._tagger.setTriggerLevel(channel, self.options.trigger_volts)
        return f"{self._tagger.getModel()} {self._tagger.getSerial()}"

    def close(self) -> None:
        tagger, self._tagger, self._measurements = self._tagger, None, ()
        if tagger is not None:
            self._api.freeTimeTagger(tagger)

    def off(self) -> None:
        measurements, self._measurements = self._measurements, ()
        for measurement in measurements:
            measurement.stop()

    def arm(self, gates: int, repetitions: int, width: int) -> None:
        self.off()
        gate, sync = (
            self._tagger.getInvertedChannel(channel) if line in self.active_low else channel
            for line, channel in (("gate", self.options.gate), ("sync", self.options.sync))
        )
        histograms = self._api.TimeDifferences(
            self._tagger, self.options.detector, gate, gate, sync, width * 1000, 1, gates
        )
        self._measurements = (histograms, self._api.Countrate(self._tagger, [gate, sync]))
        self._expected = [gates * repetitions, repetitions]
        self._catch_up()
        self._tagger.getOverflowsAndClear()

    def gates_seen(self) -> int:
        self._refuse_overflow()
        return int(self._measurements[1].getCountsTotal()[0])

    def counts(self) -> NDArray[np.int64]:
        self._catch_up()
        self._refuse_overflow()
        histograms, edges = self._measurements
        gates, syncs = map(int, edges.getCountsTotal())
        if [gates, syncs] != self._expected:
            raise InstrumentError(
                f"it saw {gates} gates and {syncs} sync pulses where {self._expected[0]} and "
                f"{self._expected[1]} were played, so the batch is discarded; check both lines"
            )
        return np.asarray(histograms.getData(), dtype=np.int64)[:, 0]

    def _catch_up(self) -> None:
        """Wait until the settings have reached the hardware, and its tags have reached us."""
        if not self._tagger.sync(int(self.timeout * 1000)):
            raise InstrumentError("it has stopped sending tags")

    def _refuse_overflow(self) -> None:
        if self._tagger.getOverflowsAndClear():
            raise InstrumentError("its buffer overflowed, so the batch is discarded")
