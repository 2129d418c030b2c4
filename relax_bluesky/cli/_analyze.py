"""``relax-bluesky analyze``: stored runs, a counts table or a T1 curve."""

import argparse
from typing import TYPE_CHECKING, Any

from ..options import FIT_SETTINGS
from ..quantities import format_time
from ._display import batches_text, ending_text, print_json
from ._file_options import add_file_options
from ._flags import add_flags, given_flags

if TYPE_CHECKING:
    from ..analysis import Analysis


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources",
        nargs="+",
        metavar="RUN_OR_FILE",
        help="a uid's start, a scan id, last, or a file; several are combined into one result",
    )
    parser.add_argument("--plot", metavar="FILE", help="save a figure: PNG, PDF or SVG")
    add_fit_options(parser)
    add_file_options(parser)


def add_fit_options(parser: argparse.ArgumentParser) -> None:
    add_flags(parser, "in place of the run's own settings", FIT_SETTINGS)
    parser.add_argument("--batches", metavar="RANGE", help="only these, as in 5-20, 5- or 1-4,7")


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    return given_flags(args, ("store", "batches", *FIT_SETTINGS))


def main(args: argparse.Namespace) -> int:
    from ..analysis import analyze

    if args.plot:
        from ..analysis import figures

        figures.check_figure_path(args.plot)
    analysis = analyze(
        args.sources,
        unit=args.unit,
        columns=args.columns,
        decimal=args.decimal,
        **fit_options(args),
    )
    if args.plot:
        figures.save_figure(figures.plot_analysis(analysis), args.plot)
    if args.json:
        print_json(analysis.as_dict())
    else:
        print(analysis.estimate, *_provenance(analysis), sep="\n")
    return 0


def _provenance(analysis: "Analysis") -> list[str]:
    if analysis.agent is None:
        assert analysis.curve is not None
        what = f"{analysis.curve.label}, {len(analysis.curve.delays)} points"
        return [f"from        = {analysis.source}: {what}"]
    amount = batches_text(analysis)
    if analysis.lab_time is not None:
        amount += f" in {format_time(analysis.lab_time)}"
    if analysis.stop_reason:
        amount += f"; the run {ending_text(analysis)}"
    used = "{model}, {likelihood} likelihood, {prior} prior".format(**analysis.agent.settings)
    return [f"model       = {used}", f"from        = {analysis.source}: {amount}"]
