"""Work that browsers ask for, done once for all of them and within a share of one core."""

import asyncio
import queue
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

#: A job is repeated no sooner than this many times its cost, unless that is over the longest rest.
_REST_PER_SECOND, _LONGEST_REST = 10.0, 30.0
_REST_AFTER_FAILURE = 3.0
#: A job that nobody has asked for in this time is not started.
_FORGOTTEN = 90.0


@dataclass
class Outcome:
    """The last `value` that a job gave, for what `version`; and its `error`, if it has failed."""

    value: Any = None
    version: Hashable = None
    error: Exception | None = None
    asked: float = 0.0
    due: float = 0.0
    pending: "Future[None] | None" = None


class PacedThread:
    """Does jobs one at a time. Over any long time they take at most `share` of one core.

    Up to `burst` CPU seconds are saved up, so that someone who comes to look is served at once.
    The outcomes of the last `kept` jobs are remembered.
    """

    def __init__(self, share: float, burst: float, kept: int) -> None:
        self._share, self._burst, self._kept = share, burst, kept
        self._credit, self._counted = burst, time.monotonic()
        self._outcomes: OrderedDict[Hashable, Outcome] = OrderedDict()
        self._jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._pending: set[Future[None]] = set()
        self._closed = threading.Event()
        # A daemon, so that Ctrl-C does not wait for a long analysis. No job writes anything.
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    async def ask(
        self, key: Hashable, version: Hashable, job: Callable[[], Any], rest: float, patience: float
    ) -> Outcome:
        """The outcome of the `job` called `key`, waiting up to `patience` seconds for a new one.

        It is done again only for another `version`, and after at least `rest` seconds.
        """
        outcome = self._outcomes.setdefault(key, Outcome())
        self._outcomes.move_to_end(key)
        if len(self._outcomes) > self._kept:
            self._outcomes.popitem(last=False)[1].asked = -_FORGOTTEN
        outcome.asked = now = time.monotonic()
        pending = outcome.pending
        is_wanted = outcome.version != version and not self._closed.is_set()
        if pending is None and is_wanted and now >= outcome.due:
            pending = outcome.pending = Future()
            self._pending.add(pending)
            self._jobs.put((outcome, version, job, rest))
        if pending is not None:
            await asyncio.wait([asyncio.wrap_future(pending)], timeout=patience)
        return outcome

    def close(self) -> None:
        """Start no more jobs, and keep nobody waiting for one."""
        self._closed.set()
        self._jobs.put(None)
        for pending in self._pending.copy():
            self._release(pending)

    def join(self, seconds: float) -> None:
        self._thread.join(seconds)

    def _release(self, pending: "Future[None]") -> None:
        self._pending.discard(pending)
        with suppress(InvalidStateError):  # both threads may get here
            pending.set_result(None)

    def _work(self) -> None:
        while entry := self._jobs.get():
            outcome = entry[0]
            if time.monotonic() - outcome.asked < _FORGOTTEN and self._wait_for_credit():
                self._do(*entry)
            pending, outcome.pending = outcome.pending, None
            self._release(pending)

    def _wait_for_credit(self) -> bool:
        now = time.monotonic()
        self._credit = min(self._credit + self._share * (now - self._counted), self._burst)
        self._counted = now
        return not self._closed.wait(max(-self._credit, 0.0) / self._share)

    def _do(self, outcome: Outcome, version: Hashable, job: Callable[[], Any], rest: float) -> None:
        began = time.thread_time()
        try:
            outcome.value = job()
            outcome.version, outcome.error = version, None
        except Exception as error:
            outcome.error, rest = error, max(rest, _REST_AFTER_FAILURE)
        cost = time.thread_time() - began
        self._credit -= cost
        if rest:
            rest = max(rest, min(_REST_PER_SECOND * cost, _LONGEST_REST))
        outcome.due = time.monotonic() + rest
