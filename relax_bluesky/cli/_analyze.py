"""``relax-bluesky analyze``: stored runs, a counts table or a T1 curve."""

import argparse
from typing import TYPE_CHECKING, Any

from ..quantities import format_time
from ._display import STOP_REASONS, print_json
from ._file_options import add_file_options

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
    group = parser.add_argument_group("in place of the run's own settings")
    group.add_argument("--model", help="two-rate, three-rate or single-rate")
    group.add_argument("--likelihood", help="counts, or ratio: the paper's")
    group.add_argument("--prior", help="log-uniform, or uniform: the paper's")
    group.add_argument("--rate-bounds", nargs=2, metavar=("LOW", "HIGH"), help="as in 10/s 300/ms")
    group.add_argument(
        "--stretch",
        action=argparse.BooleanOptionalAction,
        help="single-rate: fit a stretch exponent too",
    )
    group.add_argument("--batches", metavar="RANGE", help="only these, as in 5-20, 5- or 1-4,7")


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    names = ("store", "model", "likelihood", "prior", "rate_bounds", "stretch", "batches")
    return {name: getattr(args, name) for name in names}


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
    amount = f"{analysis.batches} batch{'es' * (analysis.batches != 1)}"
    if analysis.lab_time is not None:
        amount += f" in {format_time(analysis.lab_time)}"
    if reason := analysis.stop_reason:
        why = STOP_REASONS.get(reason)
        amount += f"; the run stopped because {why}" if why else f"; the run is {reason}"
    used = "{model}, {likelihood} likelihood, {prior} prior".format(**analysis.agent.settings)
    return [f"model       = {used}", f"from        = {analysis.source}: {amount}"]
