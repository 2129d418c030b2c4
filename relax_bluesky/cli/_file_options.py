"""The options of every command that reads an outside file."""

import argparse
from typing import Any

from ..options import CurveOptions, DecayOptions, FileOptions, Options, ResultOptions, StackOptions
from ._flags import add_flags, given_flags, whole_number

FILE_FLAGS = (*FileOptions.declared, *CurveOptions.declared)


def add_file_options(parser: argparse.ArgumentParser, curve: type[Options] = CurveOptions) -> None:
    add_flags(parser, "for a file that leaves something open", FileOptions.declared)
    add_flags(parser, "for a curve in a file", curve.declared)


def file_options(args: argparse.Namespace) -> dict[str, Any]:
    return given_flags(args, FILE_FLAGS)


def add_worker_options(group: "argparse._ArgumentGroup", default: str) -> None:
    """Add --workers, with its `default` in words, and --cluster."""
    add = group.add_argument
    add("--workers", type=whole_number, metavar="N", help=f"local processes (default: {default})")
    add("--cluster", metavar="ADDRESS", help="a Dask scheduler, such as tcp://127.0.0.1:8786")


def add_source_options(parser: argparse.ArgumentParser) -> None:
    """All that `analyze` takes about its source and its result, stacks of images included."""
    add_flags(parser, "for the result", ResultOptions.declared)
    add_file_options(parser, DecayOptions)
    add_flags(parser, "for a stack of images in a file", StackOptions.declared)
    where = parser.add_argument_group("where a stack is fitted")
    add_worker_options(where, "one a core, for a large stack")


def source_options(args: argparse.Namespace) -> dict[str, Any]:
    from ..executor import Executor

    tables = (FileOptions, DecayOptions, StackOptions, ResultOptions)
    given = given_flags(args, [name for table in tables for name in table.declared])
    return given | {"executor": Executor(workers=args.workers, cluster=args.cluster)}
