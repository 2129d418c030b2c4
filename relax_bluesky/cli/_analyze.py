"""``relax-bluesky analyze``, ``export`` and ``report``: results from stored runs and from files."""

import argparse
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..options import FIT_SETTINGS
from ._display import print_json
from ._file_options import add_source_options, source_options
from ._flags import add_flags, add_plot_option, check_plot, flag_of, given_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources",
        nargs="+",
        metavar="RUN_OR_FILE",
        help="a uid's start, a scan id, last, or a file. Runs and counts are combined into one "
        "result; T1 curves, a folder or a pattern give a table",
    )
    parser.epilog = "With a table, the status is 1 if any file could not be analysed."
    parser.add_argument("--table", metavar="FILE", help="analyse each file by itself; save as CSV")
    add_plot_option(parser)
    parser.add_argument(
        "--export", metavar="FILE", help="save a map as .nc or .tif, or counts as .csv or .nc"
    )
    add_fit_options(parser)
    add_source_options(parser)


def add_fit_options(parser: argparse.ArgumentParser) -> None:
    add_flags(parser, "in place of the run's own settings", FIT_SETTINGS)
    parser.add_argument("--batches", metavar="RANGE", help="only these, as in 5-20, 5- or 1-4,7")


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    return given_flags(args, ("store", "batches", *FIT_SETTINGS))


def main(args: argparse.Namespace) -> int:
    from ..analysis import analyze, are_separate, export

    check_plot(args)
    options = fit_options(args) | source_options(args)
    if args.table or are_separate(args.sources, options):
        return _each_file(args, options)
    analysis = (
        export(args.sources, args.export, **options)
        if args.export
        else analyze(args.sources, **options)
    )
    if args.plot:
        from ..analysis.figures import plot_analysis, save_figure

        save_figure(plot_analysis(analysis), args.plot)
    if args.json:
        print_json(analysis.as_dict())
    else:
        print(analysis)
    return 0


def _each_file(args: argparse.Namespace, options: dict[str, Any]) -> int:
    from ..analysis import analyze_files

    if args.export:
        raise InputError("--export writes one result; give it one file")
    table = show_table(args, partial(analyze_files, args.sources, **options))
    return int(bool(table.errors))


def show_table(args: argparse.Namespace, make: Callable[[], Any]) -> Any:
    """Check --plot and --table, then `make` the table of many files, print it and save it."""
    from ..analysis import check_table_path

    if args.plot:
        raise InputError("--plot draws one result; give it one file")
    if args.table:
        if not args.table.lower().endswith(".csv"):
            raise InputError(f"cannot save the table as {args.table}: end the name in .csv")
        check_table_path(args.table)
    table = make()
    if args.json:
        print_json(table.as_list())
    else:
        print(table)
    if args.table:
        table.save(args.table)
    return table


def add_export_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", metavar="RUN", help="a uid's start, a scan id, last, or a file with a stack")
    add("file", metavar="FILE", help="NAME.csv for counts, NAME.tif for a map, or NAME.nc")
    add_fit_options(parser)
    add_source_options(parser)


def export_main(args: argparse.Namespace) -> int:
    from ..analysis import export

    analysis = export(args.run, args.file, **fit_options(args), **source_options(args))
    if args.json:
        print_json(analysis.as_dict() | {"file": args.file})
    else:
        print(f"wrote {args.file}: {analysis._exported()}")
    return 0


def add_report_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a uid's start, a scan id, or last")
    parser.add_argument("file", metavar="FILE", help="NAME.html")
    parser.add_argument(
        "--point", action="store_true", help="if RUN is a part of a sweep, report only that run"
    )
    add_fit_options(parser)


def report_main(args: argparse.Namespace) -> int:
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
