"""How far the tasks have come, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..quantities import format_time

_SECONDS_BETWEEN_LINES = 10.0


@contextmanager
def counting(title: str, done: int, total: int, shown: bool) -> Iterator[Callable[[], None]]:
    """Yields a function to call after each task. A terminal gets a bar, and a log a few lines."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(file=sys.stderr)
    if shown and done:
        print(f"{title}: {done} of {total} had finished before", file=sys.stderr, flush=True)
    if done == total or not shown:
        yield lambda: None
    elif console.is_terminal:
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(title, total=total, completed=done)
            yield lambda: bar.advance(task)
    else:
        yield _Lines(title, done, total)


class _Lines:
    def __init__(self, title: str, done: int, total: int) -> None:
        self._title, self._before, self._done, self._total = title, done, done, total
        self._start = self._printed = time.monotonic()
        self._print("")

    def __call__(self) -> None:
        self._done += 1
        now, left = time.monotonic(), self._total - self._done
        if not left or now - self._printed >= _SECONDS_BETWEEN_LINES:
            self._printed = now
            seconds = left * (now - self._start) / (self._done - self._before)
            self._print(f", about {format_time(max(round(seconds), 1))} to go" if left else "")

    def _print(self, more: str) -> None:
        print(f"{self._title}: {self._done} of {self._total}{more}", file=sys.stderr, flush=True)
