"""The options that the measuring commands share, and what they stand for."""

import argparse
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..quantities import parse_positive

if TYPE_CHECKING:
    from ..devices import Rig

_RATES = ("gamma_plus", "gamma_minus", "gamma_dq")


def whole_number(text: str) -> int:
    """An int, also when it is written like 1e6."""
    try:
        if float(text).is_integer():
            return int(text) if text.isdecimal() else int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def _listed(text: str) -> list[str]:
    return text.split(",")


def _named(text: str) -> dict[str, str]:
    pairs = [item.partition("=") for item in text.split(",")]
    if not all(value for _, _, value in pairs):
        raise argparse.ArgumentTypeError(f"write {text!r} like gamma_plus=3/ms,gamma_minus=1/ms")
    return {name.strip().replace("-", "_"): value for name, _, value in pairs}


def _option(metavar: str, text: str, **more: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": text.replace("%", "%%"), **more}


_LIMITS = {
    "precision": _option("PERCENT", "the relative standard deviation of each rate, such as 5%"),
    "max_time": _option("TIME", "the most lab time, such as 2h"),
    "max_batches": _option("N", "the most batches", type=whole_number),
}
_SETTINGS: dict[str, dict[str, Any]] = {
    "strategy": _option("NAME", "optimal (default), nob, obe, nap or optbayesexpt"),
    "model": _option("NAME", "two-rate (default), three-rate or single-rate"),
    "likelihood": _option("NAME", "counts (default), or ratio as in the paper"),
    "prior": _option("NAME", "log-uniform (default), or uniform as in the paper"),
    "target": _option("NAME", "aim at one parameter only, such as gamma_minus"),
    "guess": _option("NAME=VALUE,...", "steer the first batches: gamma_plus=3/ms", type=_named),
    "rate_bounds": _option("LOW,HIGH", "the prior's range, such as 10/s,300/ms", type=_listed),
    "delay_bounds": _option("LOW,HIGH", "the delays allowed, such as 1us,10ms", type=_listed),
    "max_batch_time": _option("TIME", "the longest batch (default: 5min)"),
    "repetitions": _option("R", "a fixed number of cycles a batch, such as 1e6", type=whole_number),
    "microwaves": _option("WHICH", "drive less than the rig can: alternating, plus, minus or none"),
    "stretch": {"help": "single-rate: fit a stretch exponent too", "action": "store_true"},
    "signals": _option("WHICH", "optimal: all (default), or paper for 00, +0 and -0 only"),
    "check": {
        "help": "optimal: spend a little time on shots that expose a wrong model (default: yes)",
        "action": argparse.BooleanOptionalAction,
    },
    "protocol": _option("PAIR", "nob, nap: the pair of measurements, such as '+0,00;-0,00'"),
    "delays": _option("TIME,...", "nap: the delays of the sweep", type=_listed),
    "particles": _option("N", "obe: the size of the particle cloud", type=whole_number),
}
_UPKEEP = {
    "refocus_every": _option("TIME", "refocus after this much lab time, such as 20min"),
    "refocus_drop": _option("PERCENT", "refocus when the brightness has fallen, such as by 15%"),
    "retune_every": _option("TIME", "redo ODMR and Rabi after this much lab time"),
    "retune_drop": _option("PERCENT", "retune when the contrast has fallen, such as by 25%"),
    "retries": _option("N", "more tries after an instrument fault (default: 2)", type=whole_number),
}
_GROUPS = {"when to stop": _LIMITS, "what to measure, and how": _SETTINGS, "upkeep": _UPKEEP}


def add_agent_options(parser: argparse.ArgumentParser, *, without: Collection[str] = ()) -> None:
    """Add the limits, the agent's settings and the upkeep, except those named in `without`."""
    for title, options in _GROUPS.items():
        group = parser.add_argument_group(title)
        for name, option in options.items():
            if name not in without:
                group.add_argument(f"--{name.replace('_', '-')}", default=None, **option)


def agent_options(args: argparse.Namespace) -> dict[str, Any]:
    """The options that were given, with the seed, as keywords of the `relaxometry` plan."""
    values = {name: getattr(args, name, None) for name in (*_LIMITS, *_SETTINGS, *_UPKEEP, "seed")}
    return {name: value for name, value in values.items() if value is not None}


def add_rig_options(parser: argparse.ArgumentParser) -> None:
    """Add --rig, --seed and the simulated NV centre's rates."""
    parser.add_argument("--rig", metavar="FILE", help="a rig file (default: a simulated rig)")
    parser.add_argument(
        "--seed", type=whole_number, metavar="N", help="seeds the agent and a simulated rig"
    )
    group = parser.add_argument_group("the true rates of a simulated rig")
    group.add_argument("--gamma-plus", metavar="RATE", help="0 <-> +1 (default: 3/ms)")
    group.add_argument("--gamma-minus", metavar="RATE", help="0 <-> -1 (default: 1/ms)")
    group.add_argument("--gamma-dq", metavar="RATE", help="+1 <-> -1 (default: 0/ms)")


def chosen_rig(args: argparse.Namespace, **simulator: Any) -> "Rig":
    """The rig that the options ask for. `simulator` holds defaults for a simulated one."""
    return _rig(args.rig, args, simulator)


def resumed_rig(args: argparse.Namespace, start: Mapping[str, Any]) -> "Rig":
    """The rig of the run with this start document, except where the options say otherwise."""
    from ..documents import read_start

    stored, path = read_start(start)["rig"], start.get("rig_file")
    if args.rig is not None and rig_metadata(args)["rig_file"] != path:
        return _rig(args.rig, args, {})
    if stored.get("simulator") is None and path is None:
        raise InputError(f"run {start['uid'][:8]} was made on a real rig; name its file with --rig")
    args.rig = path
    return _rig(path, args, stored.get("simulator") or {})


def rig_metadata(args: argparse.Namespace) -> dict[str, Any]:
    """Metadata for a start document, by which `resumed_rig` finds the rig file again."""
    from pathlib import Path

    return {} if args.rig is None else {"rig_file": str(Path(args.rig).resolve())}


def _rig(path: str | None, args: argparse.Namespace, defaults: Mapping[str, Any]) -> "Rig":
    rates: dict[str, Any] = {
        name: parse_positive(
            text, "rate", f"--{name.replace('_', '-')}", or_zero=name == "gamma_dq"
        )
        for name in _RATES
        if (text := getattr(args, name, None)) is not None
    }
    seed = {} if args.seed is None else {"seed": args.seed}
    from ..devices import load_rig, simulated_rig

    if path is None:
        return simulated_rig(**{**defaults, **rates, **seed})
    rig = load_rig(path, **rates)
    return rig if rig.simulator is None else load_rig(path, **{**defaults, **rates, **seed})
