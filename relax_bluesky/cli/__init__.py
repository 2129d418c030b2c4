"""The ``relax-bluesky`` command: argument parsing and printing, no logic."""

from ._main import main

__all__ = ["main"]
