"""Plays a sequence on a rig's instruments, in the order that is safe, and checks the result."""

import atexit
import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, InstrumentError
from ..quantities import format_time
from ._instruments import Counter, Instrument, Pulser, Source
from ._sequence import Sequence, Steps
from ._worker import Job, Returned

log = logging.getLogger("relax_bluesky.devices")
_POLL = 0.01  # s


@dataclass(frozen=True, eq=False)
class Program:
    """A sequence made ready for one rig. `tones` is (Hz, dBm) for each source that it needs."""

    sequence: Sequence
    steps: Steps
    tones: Mapping[str, tuple[float, float]]

    @property
    def duration(self) -> float:
        return self.sequence.period * self.sequence.batch.repetitions / 1e9


class Player:
    """Knows which instruments are connected, and what each has been told."""

    def __init__(
        self, pulser: Pulser, counter: Counter, sources: Mapping[str, Source], timeout: float
    ) -> None:
        self._pulser, self._counter, self._sources = pulser, counter, sources
        self._timeout = timeout
        # The pulser leads: its idle levels darken the laser and open the microwave switches.
        self.instruments: dict[str, Instrument] = {
            "pulser": pulser,
            **{f"sources.{name}": source for name, source in sources.items()},
            "counter": counter,
        }
        self._open: set[str] = set()
        self._suspect: set[str] = set()  # lost while an output may have been on
        self._loaded: tuple[Program, int] | None = None

    @contextmanager
    def _using(self, key: str) -> Iterator[None]:
        """Name the instrument in any error that it raises."""
        try:
            yield
        except Exception as error:
            kind = InputError if isinstance(error, InputError) else InstrumentError
            ours = isinstance(error, InputError | InstrumentError)
            cause = str(error) if ours else f"{type(error).__name__}: {error}".rstrip(": ")
            raise kind(f"{key} ({self.instruments[key].options.driver}): {cause}") from error

    def connect(self, *keys: str) -> None:
        """Connect to the instruments named, or to all, and leave those new ones off."""
        for key in keys or self.instruments:
            if key in self._open:
                continue
            instrument = self.instruments[key]
            try:
                with self._using(key):
                    instrument.identity.put(instrument.open())
                    instrument.off()
            except Exception:
                self._drop(key)
                raise
            if self._pulser.options.driver != "simulated":
                atexit.unregister(self.close)
                atexit.register(self.close)
            self._open.add(key)
            self._suspect.discard(key)

    def _drop(self, key: str) -> None:
        self._open.discard(key)
        with suppress(Exception):  # a broken connection may not even close
            self.instruments[key].close()

    def off(self) -> list[str]:
        """Switch off all that can be reached, and say what cannot."""
        self._loaded = None
        problems = []
        for key, instrument in self.instruments.items():
            if key in self._open:
                try:
                    instrument.off()
                except Exception:
                    self._drop(key)
                    self._suspect.add(key)
            if key in self._suspect:
                try:
                    self.connect(key)
                except Exception as error:
                    if key != "counter":
                        problems.append(f"{key} could not be switched off: check it by hand")
                        log.error("%s (%s)", problems[-1], error)
        return problems

    def close(self) -> list[str]:
        """Switch off and disconnect."""
        problems = self.off()
        for key in list(self._open):
            self._drop(key)
        atexit.unregister(self.close)
        return problems

    def recover(self, error: Exception) -> Exception:
        """After `error`, make things safe and start afresh. Returns the error to report."""
        if isinstance(error, Returned):
            self._suspect.update(self.instruments)
        problems = self.close()
        if not problems and isinstance(error, InputError | InstrumentError):
            return error
        failure = InstrumentError("; ".join([str(error) or type(error).__name__, *problems]))
        failure.__cause__ = error
        return failure

    def load(self, program: Program, repetitions: int | None = None) -> None:
        """Connect, and upload as much of `program` as the pulser can play in one go."""
        self.connect()
        repetitions = repetitions or self._goes(program)[0]
        if self._loaded != (program, repetitions):
            with self._using("pulser"):
                self._pulser.load(program.steps, repetitions)
            self._loaded = (program, repetitions)

    def _goes(self, program: Program) -> list[int]:
        most = self._pulser.limits.repetitions
        whole, rest = divmod(program.sequence.batch.repetitions, most)
        return [most] * whole + [rest] * bool(rest)

    def time_limit(self, program: Program) -> float:
        """When to give up on a call that ignores its own time-out."""
        calls = 2 * len(self.instruments) + 3 * len(self._goes(program))
        return 1.1 * program.duration + calls * self._timeout

    def play(self, program: Program, job: Job) -> NDArray[np.int64]:
        """One count for each shot of the program's batch."""
        self.connect()
        for name, tone in program.tones.items():  # every time: a source may have died since
            job.sleep()
            with self._using(f"sources.{name}"):
                self._sources[name].emit(*tone)
        sequence = program.sequence
        counts = np.zeros(len(sequence.batch.shots), dtype=np.int64)
        for repetitions in self._goes(program):
            job.sleep()
            self.load(program, repetitions)
            np.add.at(counts, sequence.order, self._play_once(sequence, repetitions, job))
        return counts

    def _play_once(self, sequence: Sequence, repetitions: int, job: Job) -> NDArray[np.int64]:
        gates, (opens, closes) = len(sequence.order), sequence.pulses["gate"][0]
        expected, duration = gates * repetitions, sequence.period * repetitions / 1e9
        with self._using("counter"):
            self._counter.arm(gates, repetitions, int(closes - opens))
        job.sleep()
        self._loaded = None
        with self._using("pulser"):
            self._pulser.start()
        deadline, finished = time.monotonic() + 1.05 * duration + self._timeout, False
        while True:
            late = time.monotonic() > deadline  # judged first: a stalled PC is no silent pulser
            with self._using("pulser"):
                if not finished and self._pulser.finished():
                    finished, late, deadline = True, False, time.monotonic() + self._timeout
                elif not finished and late:
                    raise InstrumentError(
                        f"it has not finished a sequence of {format_time(duration)}, "
                        f"{format_time(self._timeout)} after it should have"
                    )
            with self._using("counter"):
                seen = self._counter.gates_seen()
                if seen > expected or (late and seen < expected):
                    cause = "for ringing on" if seen > expected else "the cable and the level of"
                    raise InstrumentError(
                        f"it saw {seen} gates where {expected} were played, so the batch is "
                        f"discarded; check {cause} the gate line"
                    )
                if finished and seen == expected:
                    counts = np.array(self._counter.counts())
                    self._counter.off()
                    if counts.shape != (gates,) or counts.dtype.kind not in "iu" or min(counts) < 0:
                        raise InstrumentError(f"expected {gates} whole counts, got {counts!r}")
                    return counts.astype(np.int64)
            job.sleep(_POLL)
