"""Tells apart any two versions of the code that a task runs, released or not."""

import hashlib
from pathlib import Path

from .. import __version__

_FOLDERS = (
    ".",
    "options",
    "physics",
    "inference",
    "strategies",
    "maps",
    "analysis/files",
    "studies",
)


def _fingerprint() -> str:
    package, digest = Path(__file__).parents[1], hashlib.sha256(__version__.encode())
    for folder in _FOLDERS:
        for path in sorted((package / folder).glob("*.py"), key=lambda path: path.name):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


CODE = _fingerprint()
