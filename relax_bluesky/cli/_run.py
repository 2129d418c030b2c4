"""``relax-bluesky run``: one adaptive measurement."""

import argparse
import sys
from typing import TYPE_CHECKING

from ._display import Progress, print_json, print_result
from ._execute import execute
from ._options import (
    add_agent_options,
    add_rig_options,
    agent_options,
    chosen_rig,
    resumed_rig,
    run_metadata,
)

if TYPE_CHECKING:
    from ..documents import Result
    from ..store import Store


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "With no options: a simulated NV centre at 3/ms and 1/ms, measured to 5%."
    parser.add_argument(
        "--resume", metavar="RUN", help="continue a run: a uid's start, a scan id, or last"
    )
    parser.add_argument("--sample", metavar="NAME", help="what is being measured, for the record")
    parser.add_argument("--plot", metavar="FILE", help="save a figure: PNG, PDF or SVG")
    add_rig_options(parser)
    add_agent_options(parser)


def main(args: argparse.Namespace) -> int:
    from ..store import open_store

    if args.plot:
        from ..analysis.figures import check_figure_path

        check_figure_path(args.plot)
    with open_store(args.store) as store:
        earlier = None if args.resume is None else store[args.resume]
        rig = chosen_rig(args) if earlier is None else resumed_rig(args, earlier.start)
        from ..plans import relaxometry

        plan = relaxometry(rig, **agent_options(args), resume=earlier, md=run_metadata(args))
        with Progress() as progress:
            outcome = execute(plan, rig, store, progress)
        for result in outcome.results:
            _report(result, store, args, simulated=rig.config.simulator is not None)
        status = outcome.status()
        if args.plot and outcome.results and outcome.results[0].batches:
            from ..analysis import analyze
            from ..analysis.figures import plot_analysis, save_figure

            save_figure(plot_analysis(analyze(store[outcome.uids[0]])), args.plot)
    return status or int(outcome.results[0].stop_reason == "no_contrast")


def _report(result: "Result", store: "Store", args: argparse.Namespace, simulated: bool) -> None:
    uid = str(result.uid)[:8]
    if args.json:
        print_json(result.as_dict())
    else:
        kind = "simulated run" if simulated else "run"
        print_result(result, f"stored as   = {kind} {uid} in {store.location}")
    sys.stdout.flush()
    if result.stop_reason in ("interrupted", "failed"):
        where = "" if args.store == "runs" else f" --store {store.location}"
        print(f"to go on: relax-bluesky run --resume {uid}{where}", file=sys.stderr)
