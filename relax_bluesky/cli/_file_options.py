"""The options of every command that reads an outside file."""

import argparse
from typing import Any

from ..options import CurveOptions, FileOptions
from ._flags import add_flags, given_flags

FILE_FLAGS = (*FileOptions.declared, *CurveOptions.declared)


def add_file_options(parser: argparse.ArgumentParser) -> None:
    add_flags(parser, "for a file that leaves something open", FileOptions.declared)
    add_flags(parser, "for a curve in a file", CurveOptions.declared)


def file_options(args: argparse.Namespace) -> dict[str, Any]:
    return given_flags(args, FILE_FLAGS)
