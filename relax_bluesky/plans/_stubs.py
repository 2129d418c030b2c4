"""Steps that survive a pause or a suspension at any moment.

On resuming, the RunEngine replays its messages since the last checkpoint, but not the plan's
code, and the message that was cut short gets None for an answer. So playing a batch is left to
be replayed, while recording one is never replayed and is done again only if it was cut short.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from bluesky import Msg
from bluesky import plan_stubs as bps
from bluesky.utils import FailedStatus, short_uid
from numpy.typing import NDArray

from ..documents import KEY, decode_batch, describe_values
from ..errors import InputError, InstrumentError
from ..physics import Batch

if TYPE_CHECKING:
    from ..devices import Rig

T = TypeVar("T")
Plan = Generator[Msg, Any, T]

# One thread, so that work which an abort left running ends before the next work on its agent.
_thread = ThreadPoolExecutor(1, thread_name_prefix="relax-bluesky compute")


def _is_news(record: logging.LogRecord) -> bool:
    """A pause or an abort makes Bluesky 1.16 cancel its wait for a status. When that status then
    ends, as ours must, Bluesky trips over the cancelled wait and asyncio logs a traceback."""
    tripped = record.exc_info and record.exc_info[0] is asyncio.InvalidStateError
    return not (tripped and "_status_object_completed" in record.getMessage())


logging.getLogger("asyncio").addFilter(_is_news)


def compute(work: Callable[[], T]) -> Plan[T]:
    """Call `work` off the RunEngine's event loop, once, and return what it returns."""
    future = _thread.submit(work)

    async def finished() -> None:
        await asyncio.gather(asyncio.shield(asyncio.wrap_future(future)), return_exceptions=True)

    yield Msg("wait_for", None, [finished])
    return future.result()


def is_rehearsal() -> Plan[bool]:
    """Whether the plan is only being listed, as by `summarize_plan`, so that no data will come."""
    return (yield Msg("rewindable", None, None)) is None


def _rewindable(plan: Plan[T], allowed: bool) -> Plan[T]:
    before = yield Msg("rewindable", None, None)
    if before in (allowed, None):
        return (yield from plan)
    try:
        yield Msg("rewindable", None, allowed)
        value = yield from plan
    except Exception:  # not `finally`: a halted plan may not yield
        yield Msg("rewindable", None, before)
        raise
    yield Msg("rewindable", None, before)
    return value


def acquire(rig: "Rig", batch: Batch) -> Plan[tuple[Batch, NDArray[np.float64]]]:
    """Play a batch, and return it as it was really played, with its counts. Records nothing.

    A batch that is cut short by a pause is played again from its start. A fault raises
    InstrumentError.
    """

    def play() -> Plan[Mapping[str, Any] | None]:
        yield from bps.checkpoint()
        group = short_uid("batch")
        yield Msg("set", rig, batch, group=group)
        yield Msg("wait", None, group=group)
        yield Msg("trigger", rig, group=group)
        yield Msg("wait", None, group=group)
        while (reading := (yield Msg("read", rig))) is None and not (yield from is_rehearsal()):
            pass
        return reading

    try:
        reading = yield from _rewindable(play(), True)
    except FailedStatus as failure:
        if isinstance(failure.__cause__, InstrumentError | InputError):
            raise failure.__cause__ from failure.__cause__.__cause__
        raise
    if reading is None:
        return batch, np.zeros(len(batch.shots))
    return decode_batch({key: entry["value"] for key, entry in reading.items()})


class Stream:
    """An event stream of values that a plan has in hand: ``yield from stream.record({...})``.

    Use one object for a stream throughout a run, with the same keys and types each time. `hinted`
    are the keys that live tables and plots show. If the values come from a `device`, its name,
    data keys and configuration go into the descriptor.
    """

    parent = None

    def __init__(self, name: str, *, hinted: Sequence[str] = (), device: Any = None) -> None:
        self.name = name if device is None else device.name
        self.hints = {"fields": list(hinted)}
        self._stream = name
        self._device = device
        self._values: Mapping[str, Any] = {}

    def __repr__(self) -> str:
        return f"<Stream {self._stream}>"

    def record(
        self, values: Mapping[str, Any], saving: Callable[[], object] | None = None
    ) -> Plan[None]:
        """Emit exactly one event. `saving` is called if, and only if, the event will be emitted."""
        self._values = values
        return (yield from _rewindable(self._emit(saving), False))

    def _emit(self, saving: Callable[[], object] | None) -> Plan[None]:
        while True:
            try:
                yield Msg("create", name=self._stream)
                whole = (yield Msg("read", self)) is not None or (yield from is_rehearsal())
                if whole and saving is not None:
                    saving()
            except Exception:
                yield Msg("drop")
                raise
            yield Msg("save" if whole else "drop")
            if whole:
                return

    def read(self) -> dict[str, Any]:
        now = time.time()
        return {key: {"value": value, "timestamp": now} for key, value in self._values.items()}

    def describe(self) -> dict[str, Any]:
        theirs = {} if self._device is None else self._device.describe()
        ours = {key: value for key, value in self._values.items() if key not in theirs}
        return describe_values(ours, KEY) | theirs

    def read_configuration(self) -> dict[str, Any]:
        return {} if self._device is None else dict(self._device.read_configuration())

    def describe_configuration(self) -> dict[str, Any]:
        keys = {} if self._device is None else self._device.describe_configuration()
        return {name: _with_valid_dtype(key) for name, key in keys.items()}


def _with_valid_dtype(key: Mapping[str, Any]) -> dict[str, Any]:
    """ophyd describes ``Signal(dtype=float)`` as "float64", where event-model demands "<f8"."""
    if dtype := key.get("dtype_numpy"):
        return {**key, "dtype_numpy": np.dtype(dtype).str if isinstance(dtype, str) else dtype}
    return dict(key)
