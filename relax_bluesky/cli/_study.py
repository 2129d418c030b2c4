"""``relax-bluesky study NAME``: simulations, and the reanalysis of many runs."""

import argparse
import sys
from pathlib import Path
from typing import Any

from ..options import STUDY_OPTIONS
from ._analyze import add_fit_options, fit_options
from ._display import print_json
from ._file_options import add_worker_options
from ._flags import add_flags, given_flags, whole_number

_STUDIES = {
    "cost": "the model curves, and the cost surface with its minimum (Fig. 1c, d)",
    "protocols": "all 36 four-signal pairs, ranked beside the best drift-proof cycle (Fig. 1e)",
    "convergence": "delays, estimates and cost per iteration (Fig. 2)",
    "speedup": "each strategy against the non-adaptive sweep (Fig. 5), or with both rates one case",
    "bias": "the ratio estimator's bias against R, and what it does to the rates",
    "coverage": "z-scores and interval coverage, with and without drift",
    "forecast": "how long each strategy would take on your NV centre and rig",
    "reanalyze": "analyse many stored runs, each by itself",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    studies = parser.add_subparsers(dest="study", metavar="NAME", required=True)
    for name, summary in _STUDIES.items():
        study = studies.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == "reanalyze":
            study.add_argument("runs", nargs="*", metavar="RUN", help="default: every run")
            add_fit_options(study)
        else:
            add_flags(study, "what it simulates", STUDY_OPTIONS[name])
            if "seed" not in STUDY_OPTIONS[name]:  # it draws no random numbers
                study.add_argument("--seed", type=whole_number, help=argparse.SUPPRESS)
        _add_common_options(study, uses_store=name == "reanalyze")


def _add_common_options(parser: argparse.ArgumentParser, uses_store: bool) -> None:
    group = parser.add_argument_group("where it runs, and what it writes")
    add_worker_options(group, "one a core")
    add = group.add_argument
    add(
        "--out",
        default="studies",
        metavar="DIR",
        help="for the tables, the figure and finished trials (default: studies)",
    )
    add("--plot", metavar="FILE", help="save the figure here too: PNG, PDF or SVG")
    # These two may come before the study's name or after it.
    store_help = "where runs are kept (default: runs)" if uses_store else argparse.SUPPRESS
    add("--store", default=argparse.SUPPRESS, metavar="DIR", help=store_help)
    add("--json", default=argparse.SUPPRESS, action="store_true", help="print one JSON value")


def _keywords(args: argparse.Namespace) -> dict[str, Any]:
    from ..studies import Executor

    executor = Executor(workers=args.workers, cluster=args.cluster, folder=args.out)
    if args.study == "reanalyze":
        return {"runs": args.runs or None, **fit_options(args), "executor": executor}
    args.executor = executor
    keywords = given_flags(args, STUDY_OPTIONS[args.study])
    if "rig" in keywords:
        from ..devices import load_rig

        keywords["rig"] = load_rig(args.rig)
    return keywords


def main(args: argparse.Namespace) -> int:
    from .. import studies
    from ..analysis.figures import check_figure_path, save_figure

    if args.plot:
        check_figure_path(args.plot)
    report = getattr(studies, args.study)(**_keywords(args))
    if not args.json:
        print(report, flush=True)
    paths = report.save(args.out)
    if args.plot:
        save_figure(report.figure(), args.plot)
    if not args.json:
        print(f"\nwrote {', '.join(path.name for path in paths)} in {Path(args.out)}")
    elif args.study == "speedup" and args.gamma_plus:
        print_json({"speedup": {r["strategy"]: r["speedup"] for r in report.tables["factors"]}})
        for text in report.warnings:
            print(f"warning: {text}", file=sys.stderr)
    else:
        print_json(report.as_dict())
    return 0
