"""Flags made from the declared options."""

import argparse
from collections.abc import Iterable, Mapping
from typing import Any, get_origin

from ..options import Option, every_option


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


_READERS: dict[Any, Any] = {int: whole_number, float: float, list: _listed, dict: _named}


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def add_flags(parser: argparse.ArgumentParser, title: str, options: Mapping[str, Option]) -> None:
    """Add a group of flags, each None unless it is given."""
    group = parser.add_argument_group(title)
    for name, option in options.items():
        if not option.has_flag:
            continue
        takes = get_origin(option.kind.annotation) or option.kind.annotation
        how: dict[str, Any] = {"metavar": option.kind.metavar, "type": _READERS.get(takes, str)}
        if takes is bool or option.other_flag:
            how = {"action": argparse.BooleanOptionalAction}
        group.add_argument(flag_of(name), help=option.description.replace("%", "%%"), **how)
        if option.other_flag:
            flag, value = option.other_flag
            how = {"action": "store_const", "const": value, "dest": name}
            group.add_argument(flag_of(flag), help=f"Set {name} to {value}.", **how)


def add_plot_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plot", metavar="FILE", help="save a figure: PNG, PDF or SVG")


def check_plot(args: argparse.Namespace) -> None:
    """Refuse a figure that cannot be written now, not after a day of measuring."""
    if args.plot:
        from ..analysis.figures import check_figure_path

        check_figure_path(args.plot)


def given_flags(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The values of those of these options that were given."""
    values = {name: getattr(args, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def join_bounds(words: list[str]) -> list[str]:
    """Turn ``--rate-bounds A B`` into ``--rate-bounds A,B``, so that both forms are taken."""
    pairs = [name for name, each in every_option().items() if each.kind.metavar == "LOW,HIGH"]
    flags = set(map(flag_of, pairs))
    joined: list[str] = []
    for word in words:
        lacks_high = len(joined) > 1 and joined[-2] in flags and "," not in joined[-1]
        if lacks_high and not word.startswith("-"):
            joined[-1] += f",{word}"
        else:
            joined.append(word)
    return joined
