"""Runs a plan for a command: stored, and ended safely by Ctrl-C or a termination signal."""

import logging
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import dataclass, field
from io import StringIO
from typing import TYPE_CHECKING, Any, cast

if TYPE_CHECKING:
    from bluesky.run_engine import RunEngine, RunEngineResult

    from ..devices import Rig
    from ..documents import Result
    from ..store import Store

Subscriber = Callable[[str, Mapping[str, Any]], object]

logger = logging.getLogger("relax_bluesky")


@dataclass
class Outcome:
    """What came of a plan, however it ended. Print what there is, then return `status()`."""

    value: Any = None  #: what the plan returned, if it ran to its end
    uids: list[str] = field(default_factory=list)
    results: list["Result"] = field(default_factory=list)  #: one for each event of that stream
    error: Exception | None = None
    signal: int | None = None

    def status(self) -> int:
        """Raise what the plan raised; or return 0, or 128 plus the signal that ended it."""
        if self.error is not None:
            raise self.error
        return 0 if self.signal is None else 128 + self.signal


def execute(plan: Any, rig: "Rig", store: "Store", *subscribers: Subscriber) -> Outcome:
    """Run `plan` into `store`, and close the rig. A subscriber that fails is dropped."""
    from bluesky import RunEngine
    from bluesky.utils import DuringTask, RunEngineInterrupted

    for name in ("bluesky", "ophyd"):  # they log a traceback of each error that we report
        logging.getLogger(name).addHandler(logging.NullHandler())
    outcome = Outcome()
    RE = RunEngine(context_managers=[], call_returns_result=True, during_task=DuringTask())
    RE.subscribe(_collector(outcome))  # before the store, whose failure hides a document
    store.attach(RE)
    for subscriber in subscribers:
        RE.subscribe(_guarded(subscriber))
    with _abort_on_signals(RE, outcome), redirect_stdout(StringIO()):  # the RunEngine's chatter
        try:
            outcome.value = cast("RunEngineResult", RE(plan)).plan_result
        except RunEngineInterrupted:
            pass
        except Exception as error:
            outcome.error = error
        try:
            rig.close()
        except Exception as error:
            outcome.error = outcome.error or error
    return outcome


def _collector(outcome: Outcome) -> Subscriber:
    from ..documents import RESULT, Streams, decode_result

    streams = Streams()

    def collect(name: str, document: Mapping[str, Any]) -> None:
        if name == "start":
            outcome.uids.append(document["uid"])
        for stream, data in streams.rows(name, document):
            if stream == RESULT and "estimate" in data:
                outcome.results.append(decode_result(data, outcome.uids[-1]))

    return collect


def _guarded(subscriber: Subscriber) -> Subscriber:
    failed = False

    def call(name: str, document: Mapping[str, Any]) -> None:
        nonlocal failed
        try:
            if not failed:
                subscriber(name, document)
        except Exception as error:
            failed = True
            logger.warning("the display failed (%r); the measurement goes on", error)

    return call


@contextmanager
def _abort_on_signals(RE: "RunEngine", outcome: Outcome) -> Iterator[None]:
    """The first signal aborts the plan. Later ones are ignored: they would cut the clean-up."""
    over = threading.Event()

    def abort() -> None:
        while not over.is_set():
            if RE.state == "running":
                with suppress(Exception):  # the plan has ended by itself just now
                    RE.abort("interrupted by a signal")
                return
            over.wait(0.01)

    def handle(number: int, frame: object) -> None:
        if outcome.signal is None:
            outcome.signal = number
            threading.Thread(target=abort, daemon=True).start()

    names = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:  # nohup
        numbers = [number for number in numbers if number != signal.SIGHUP]
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        over.set()
        for number, handler in before.items():
            signal.signal(number, handler)
