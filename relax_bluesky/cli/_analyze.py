"""``relax-bluesky analyze``: stored runs, a counts table, a T1 curve or a stack of images."""

import argparse
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..options import FIT_SETTINGS
from ..quantities import format_time
from ._display import batches_text, ending_text, print_json
from ._file_options import add_source_options, source_options
from ._flags import add_flags, given_flags

if TYPE_CHECKING:
    from ..analysis import Analysis, MapAnalysis

_REFERENCES: dict[str | None, str] = {
    "divide": "divided by, as for an all-optical curve",
    "subtract": "subtracted, as for traces with and without a pi pulse",
}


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
    parser.add_argument("--plot", metavar="FILE", help="save a figure: PNG, PDF or SVG")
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
    from ..analysis import MapAnalysis, analyze, are_separate, export

    if args.plot:
        from ..analysis import figures

        figures.check_figure_path(args.plot)
    options = fit_options(args) | source_options(args)
    if args.table or are_separate(args.sources, args.decimal):
        return _each_file(args, options)
    analysis = (
        export(args.sources, args.export, **options)
        if args.export
        else analyze(args.sources, **options)
    )
    if args.plot:
        figures.save_figure(figures.plot_analysis(analysis), args.plot)
    if args.json:
        print_json(analysis.as_dict())
    else:
        told = (
            _map_provenance(analysis)
            if isinstance(analysis, MapAnalysis)
            else _provenance(analysis)
        )
        named = [f"sample      = {analysis.sample}"] if analysis.sample else []
        print(analysis, *named, *told, sep="\n")
    return 0


def _each_file(args: argparse.Namespace, options: dict[str, Any]) -> int:
    from ..analysis import analyze_files, check_table_path

    if args.plot:
        raise InputError("--plot draws one result; give it one file")
    if args.export:
        raise InputError("--export writes one result; give it one file")
    if args.table:
        if not args.table.lower().endswith(".csv"):
            raise InputError(f"cannot save the table as {args.table}: end the name in .csv")
        check_table_path(args.table)
    table = analyze_files(args.sources, **options)
    print_json(table.as_list()) if args.json else print(table)
    if args.table:
        table.save(args.table)
    return int(bool(table.errors))


def _provenance(analysis: "Analysis") -> list[str]:
    if analysis.agent is None:
        assert analysis.curve is not None
        what = f"{analysis.curve.label}, {len(analysis.curve.delays)} points"
        if left_out := len(analysis.curve.left_out_numbers):
            what += f" ({left_out} more left out)"
        return [f"from        = {analysis.source}: {what}", *_reference(analysis.curve.reference)]
    used = "{model}, {likelihood} likelihood, {prior} prior".format(**analysis.agent.settings)
    return [f"model       = {used}", _batches(analysis)]


def _map_provenance(analysis: "MapAnalysis") -> list[str]:
    if not (stack := analysis.stack):
        return [_batches(analysis)]
    shortest, longest = format_time(stack.delays.min()), format_time(stack.delays.max())
    lines = [
        f"from        = {analysis.source}: {stack.origin}, {shortest} to {longest}",
        f"axes        = {', '.join(f'{name} ({size})' for name, size in stack.axes)}; "
        "--axes changes that",
    ]
    if level := analysis.settings["saturation"]:
        lines.append(f"saturation  = from {level:g} on; --saturation changes that")
    return [*lines, *_reference(stack.reference)]


def _reference(used: str | None) -> list[str]:
    how = _REFERENCES.get(used)
    return [f"reference   = {how}; --reference changes that"] if how else []


def _batches(analysis: "Analysis") -> str:
    amount = batches_text(analysis)
    if analysis.lab_time is not None:
        amount += f" in {format_time(analysis.lab_time)}"
    if analysis.stop_reason:
        amount += f"; the run {ending_text(analysis)}"
    return f"from        = {analysis.source}: {amount}"
