"""``relax-bluesky runs``: list a store."""

import argparse
import sys
from datetime import datetime
from typing import Any

from ..quantities import format_time
from ..text import printable
from ._display import estimates_text, print_json

_HEADINGS = (
    "scan",
    "uid",
    "started",
    "plan",
    "rig",
    "sample",
    "batches",
    "lab time",
    "stop",
    "result",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Runs are listed oldest first."


def main(args: argparse.Namespace) -> int:
    from ..store import open_store

    with open_store(args.store) as store:
        rows = [run.summary() for run in store.runs()]
    for row in rows:
        if row["stop_reason"] == "unreadable":
            print(f"relax-bluesky runs: warning: {row['warnings'][0]}", file=sys.stderr)
    if args.json:
        print_json(rows)
    elif rows:
        _print_table(rows)
    else:
        print(f"there are no runs in {store.location}")
    return 0


def _print_table(rows: list[dict[str, Any]]) -> None:
    table = [_HEADINGS, *map(_cells, rows)]
    shown = [column for column in zip(*table, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in shown]
    for cells in zip(*shown, strict=True):
        print("  ".join(map(str.ljust, cells, widths)).rstrip())


def _one_line(name: object) -> str:
    """As it will be printed, so that the columns stay in line."""
    return printable(" ".join(str(name or "").split()))


def _cells(row: dict[str, Any]) -> tuple[str, ...]:
    notes = [estimates_text(row)]
    if row["resumes"]:
        notes.append(f"(resumes {row['resumes'][:8]})")
    if (count := len(row["warnings"])) and row["stop_reason"] != "unreadable":
        notes.append(f"({count} warning{'s' * (count > 1)})")
    return (
        "" if row["scan_id"] is None else str(row["scan_id"]),
        row["uid"][:8],
        "" if row["time"] is None else f"{datetime.fromtimestamp(row['time']):%Y-%m-%d %H:%M}",
        _one_line(row["plan_name"]),
        _one_line(row["rig"]),
        _one_line(row["sample"])[:30],
        "" if row["batches"] is None else str(row["batches"]),
        "" if row["lab_time"] is None else format_time(row["lab_time"]),
        row["stop_reason"],
        "  ".join(notes).strip(),
    )
