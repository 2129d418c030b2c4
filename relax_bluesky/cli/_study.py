"""``relax-bluesky study NAME``: simulations, and the reanalysis of many runs."""

import argparse
import sys
from pathlib import Path
from typing import Any

from ._analyze import add_fit_options, fit_options
from ._display import print_json
from ._flags import whole_number

#: Each option's metavar and help. It is passed on under its own name, and only if it was given.
_OPTIONS = {
    "gamma_plus": ("RATE", "the true rate 0 <-> +1, such as 3/ms"),
    "gamma_minus": ("RATE", "the true rate 0 <-> -1, such as 1/ms"),
    "gamma_dq": ("RATE", "the true rate +1 <-> -1 (default: 0/ms)"),
    "t1": ("TIME", "in place of the two rates: one T1, such as 2ms"),
    "precision": ("PERCENT", "the relative standard deviation of each rate to stop at"),
    "f0": ("PHOTONS", "photons per readout of state 0 (default: 0.02)"),
    "contrast": ("PERCENT", "how much dimmer states +1 and -1 are (default: 24%)"),
    "alpha": ("PERCENT", "the population of state 0 after pumping (default: 80%)"),
    "eta": ("PERCENT", "the chance that a pi pulse fails (default: 5%)"),
    "background": ("PHOTONS", "other photons per readout (default: 0)"),
    "rig": ("FILE", "take the timing and microwaves from a rig file; nothing is connected to"),
    "overhead": ("TIME", "the time lost per batch, such as 1s"),
    "shot_overhead": ("TIME", "the time a shot takes besides its delay, such as 4us"),
    "max_batch_time": ("TIME", "the longest batch (default: 5min)"),
    "microwaves": ("WHICH", "both (default), alternating, plus, minus or none"),
    "model": ("NAME", "two-rate, three-rate or single-rate"),
    "target": ("NAME", "aim at one parameter only, such as gamma_minus"),
    "strategy": ("NAME", "optimal (default), nob, obe, nap or optbayesexpt"),
    "strategies": ("NAME,...", "the strategies to compare, such as nob,optimal"),
    "likelihood": ("NAME", "counts, or ratio as in the paper"),
    "repetitions": ("R", "a fixed number of cycles a batch, such as 1e6"),
    "iterations": ("N", "batches per trial"),
    "particles": ("N", "obe: the size of the particle cloud (default: 1e5)"),
    "trials": ("N", "simulated measurements per case"),
}
_TYPES: dict[str, Any] = {"PHOTONS": float, "N": whole_number, "R": whole_number}
_RATES = "gamma_plus gamma_minus"
#: Each study's summary and options.
_STUDIES = {
    "cost": (
        "the model curves, and the cost surface with its minimum (Fig. 1c, d)",
        f"{_RATES} shot_overhead",
    ),
    "protocols": (
        "all 36 four-signal pairs, ranked beside the best drift-proof cycle (Fig. 1e)",
        "shot_overhead",
    ),
    "convergence": (
        "delays, estimates and cost per iteration (Fig. 2)",
        f"{_RATES} strategies iterations particles trials",
    ),
    "speedup": (
        "each strategy against the non-adaptive sweep (Fig. 5), or with both rates one case",
        f"{_RATES} strategies likelihood overhead shot_overhead trials",
    ),
    "bias": ("the ratio estimator's bias against R, and what it does to the rates", "trials"),
    "coverage": (
        "z-scores and interval coverage, with and without drift",
        f"strategy model likelihood precision repetitions max_batch_time {_RATES} trials",
    ),
    "forecast": (
        "how long each strategy would take on your NV centre and rig",
        f"{_RATES} gamma_dq t1 precision f0 contrast alpha eta background rig overhead "
        "shot_overhead max_batch_time microwaves model target strategies trials",
    ),
    "reanalyze": ("analyse many stored runs, each by itself", ""),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    studies = parser.add_subparsers(dest="study", metavar="NAME", required=True)
    for name, (summary, options) in _STUDIES.items():
        study = studies.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        for option in options.split():
            metavar, text = _OPTIONS[option]
            flag, kind = f"--{option.replace('_', '-')}", _TYPES.get(metavar, str)
            study.add_argument(flag, metavar=metavar, type=kind, help=text.replace("%", "%%"))
        if name == "reanalyze":
            study.add_argument("runs", nargs="*", metavar="RUN", help="default: every run")
            add_fit_options(study)
        else:
            study.add_argument("--full", action="store_true", help="full size, not the quick one")
            study.add_argument(
                "--seed", type=whole_number, default=0, metavar="N", help="seeds any trials"
            )
        _add_common_options(study, uses_store=name == "reanalyze")


def _add_common_options(parser: argparse.ArgumentParser, uses_store: bool) -> None:
    add = parser.add_argument_group("where it runs, and what it writes").add_argument
    add("--workers", type=whole_number, metavar="N", help="local processes (default: one a core)")
    add("--cluster", metavar="ADDRESS", help="a Dask scheduler, such as tcp://127.0.0.1:8786")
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
    names = _STUDIES[args.study][1].split()
    keywords = {name: value for name in names if (value := getattr(args, name)) is not None}
    if "rig" in keywords:
        from ..devices import load_rig

        keywords["rig"] = load_rig(args.rig)
    if "trials" in names:
        keywords["seed"] = args.seed
    return keywords | {"full": args.full} | ({} if args.study == "cost" else {"executor": executor})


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
