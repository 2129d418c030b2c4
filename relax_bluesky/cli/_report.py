"""``relax-bluesky report``: a run or a sweep as one HTML file."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ._analyze import add_fit_options, fit_options
from ._display import print_json
from ._flags import flag_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a uid's start, a scan id, or last")
    parser.add_argument("file", metavar="FILE", help="NAME.html")
    parser.add_argument(
        "--point", action="store_true", help="if RUN is a part of a sweep, report only that run"
    )
    add_fit_options(parser)


def main(args: argparse.Namespace) -> int:
    from ..store import WatchedStore, open_store
    from ..web import write_report

    options = fit_options(args)
    store, path = WatchedStore(open_store(options.pop("store"))), Path(args.file).expanduser()
    flags = _as_typed(options)
    written = write_report(store, args.run, path, alone=args.point, options=options, flags=flags)
    if args.json:
        print_json(written | {"file": args.file})
    else:
        what = "sweep" if written["kind"] == "sweep" else "run"
        print(f"wrote {args.file}: the report of {what} {written['uid'][:8]}")
    return 0


def _as_typed(options: Mapping[str, Any]) -> list[str]:
    words = []
    for name, value in options.items():
        if isinstance(value, bool):
            words.append(flag_of(name if value else f"no_{name}"))
        else:
            words += [flag_of(name), ",".join(value) if isinstance(value, list) else str(value)]
    return words
