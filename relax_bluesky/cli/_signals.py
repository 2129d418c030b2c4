"""Ctrl-C and the termination signals, noted for a command to act on when that is safe."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def noting_signals(note: Callable[[int], None]) -> Iterator[None]:
    """Within the block, a signal that would end the program only calls `note` with its number."""
    names = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:  # nohup
        numbers = [number for number in numbers if number != signal.SIGHUP]
    before = {number: signal.signal(number, lambda got, _: note(got)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
