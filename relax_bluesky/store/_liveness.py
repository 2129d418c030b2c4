"""Tells a live journal from a killed one, without writing to the store."""

import sys
from pathlib import Path
from typing import BinaryIO


def has_writer(journal: Path) -> bool | None:
    """Whether a live process holds the lock beside a `journal`; None if there is no telling.

    A writer takes its lock before its journal exists, so it never waits for this test.
    """
    try:
        lock = journal.with_suffix(".lock").open("rb", buffering=0)
    except FileNotFoundError:
        return False
    except OSError:
        return None
    with lock:
        try:
            _try_lock(lock)
        except (BlockingIOError, PermissionError):
            return True
        except OSError:  # the file system has no locks
            return None
    return False


def _try_lock(file: BinaryIO) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)  # closing the file releases it
