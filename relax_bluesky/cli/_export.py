"""``relax-bluesky export``: a run as a counts table or netCDF."""

import argparse

from ._analyze import add_fit_options, fit_options
from ._display import print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a uid's start, a scan id, or last")
    parser.add_argument("file", metavar="FILE", help="NAME.csv for the counts table, or NAME.nc")
    add_fit_options(parser)


def main(args: argparse.Namespace) -> int:
    from ..analysis import export

    analysis = export(args.run, args.file, **fit_options(args))
    if args.json:
        print_json(analysis.as_dict() | {"file": args.file})
    else:
        print(f"wrote {args.file}: {analysis.batches} batches of {analysis.source}")
    return 0
