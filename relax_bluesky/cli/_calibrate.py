"""``relax-bluesky calibrate``: ODMR, Rabi, focus or timing on a rig, or the fit of a file."""

import argparse
from functools import partial
from typing import Any

from ..core.errors import InputError
from ..options import LineOptions, OdmrOptions, RabiOptions, RetryOptions, TimingOptions
from ._analyze import show_table
from ._display import print_json, print_stored
from ._execute import execute
from ._file_options import FILE_FLAGS, add_file_options, file_options
from ._flags import add_flags, flag_of, given_flags, whole_number
from ._options import add_nv_option, chosen_rig, run_metadata

_KEYS = {"odmr": "frequency", "rabi": "pi_time", "timing": "timing"}
_ONLY_FOR = {"span": ("odmr",), "longest": ("rabi",), "transition": _KEYS, "update": _KEYS}
_ONLY_FOR |= dict.fromkeys(("points", "repetitions"), ("odmr", "rabi", "focus"))
_ONLY_FOR |= {"typical_delay": ("timing",)}
_SCAN = TimingOptions.declared | OdmrOptions.declared | RabiOptions.declared | RetryOptions.declared
_SCAN["transition"] = _SCAN["transition"]._replace(help="Only this one.")
_SCAN["points"] = _SCAN["points"]._replace(default=None, help="The points in a scan.")
#: These describe the defect, in a file as on a rig.
_DEFECT = {name: _SCAN.pop(name) for name in LineOptions.declared if name in _SCAN}
_ONLY_FOR |= dict.fromkeys(_DEFECT, ("odmr",))
_MEASURING = ("rig", "nv", "seed", "update", *_SCAN)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The status is 1 if a fit is not good. Such a fit changes nothing."
    parser.add_argument(
        "kind", choices=["odmr", "rabi", "focus", "timing"], help="what to calibrate"
    )
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="a scan to fit, with no measuring. A folder or a pattern gives a table",
    )
    parser.add_argument("--table", metavar="FILE", help="save the results of files as CSV")
    parser.add_argument("--plot", metavar="FILE", help="save a figure: PNG, PDF or SVG")
    parser.add_argument("--sample", metavar="NAME", help="what is being measured, for the record")
    add = parser.add_argument_group("to measure on a rig").add_argument
    add("--rig", metavar="FILE", help="a rig file (default: a simulated rig)")
    add("--update", action="store_true", default=None, help="write good values into the rig file")
    add("--seed", type=whole_number, metavar="N", help="seeds a simulated rig")
    add_nv_option(add)
    add_flags(parser, "the scan", _SCAN)
    add_file_options(parser)
    add_flags(parser, "for ODMR; --line is for a file only", LineOptions.declared)


def main(args: argparse.Namespace) -> int:
    for name, kinds in _ONLY_FOR.items():
        if getattr(args, name) is not None and args.kind not in kinds:
            raise InputError(f"{flag_of(name)} is for {' and '.join(kinds)}, not for {args.kind}")
    for name in _MEASURING if args.file else (*FILE_FLAGS, "line", "table"):
        if getattr(args, name) is not None:
            raise InputError(f"--{name} is for {'measuring on a rig' if args.file else 'a FILE'}")
    if args.file and args.kind == "timing":
        raise InputError("timing is measured on a rig, and takes no FILE; name a rig with --rig")
    if args.update and args.rig is None:
        raise InputError("--update needs the rig file to write to: give --rig")
    if args.plot:
        from ..analysis.figures import check_figure_path

        check_figure_path(args.plot)
    return _fit_file(args) if args.file else _measure(args)


def _fit_file(args: argparse.Namespace) -> int:
    from ..analysis import fit_calibration, fit_calibration_files, is_many

    options = given_flags(args, LineOptions.declared) | file_options(args)
    if args.table or is_many(args.file):
        make = partial(fit_calibration_files, args.file, args.kind, **options)
        return int(not show_table(args, make).good)
    fit = fit_calibration(args.file, args.kind, **options)
    if args.json:
        print_json(fit.as_dict())
    else:
        print(fit)
    _plot(args, fit)
    return int(not fit.good)


def _measure(args: argparse.Namespace) -> int:
    from ..devices import as_typed, update_rig_file
    from ..plans import calibrate_odmr, calibrate_rabi, calibrate_timing, refocus
    from ..store import open_store

    plans: dict[str, Any] = {"odmr": calibrate_odmr, "rabi": calibrate_rabi, "focus": refocus}
    plan = (plans | {"timing": calibrate_timing})[args.kind]
    options = given_flags(args, _SCAN | _DEFECT)
    rig = chosen_rig(args)
    with open_store(args.store) as store:
        outcome = execute(plan(rig, **options, md=run_metadata(args)), rig, store)
    if status := outcome.status():
        return status
    calibration = outcome.value
    done = calibration.adjustments
    if args.json:
        print_json(calibration.as_dict())
    else:
        kind = "simulated run" if rig.config.simulator else "run"
        print(calibration)
        print_stored(f"stored as {kind} {calibration.uid[:8]}", store, calibration.uid)
    good = {name: each.value for name, each in done.items() if each.value is not None}
    if good and args.update:
        update_rig_file(args.rig, _KEYS[args.kind], good)
    if args.rig and args.kind in _KEYS and not args.json:
        key, verb = _KEYS[args.kind], "wrote" if args.update else "--update would write"
        for name, value in good.items():
            place = f"[timing] {name}" if key == "timing" else f"[transitions.{name}] {key}"
            print(f'{verb} {place} = "{as_typed(key, value)}" to {args.rig}')
    _plot(args, calibration.fits, calibration.units)
    return int(not calibration.good)


def _plot(args: argparse.Namespace, fits: Any, units: dict[str, str] | None = None) -> None:
    if args.plot:
        from ..analysis.figures import plot_calibration, plot_timing, save_figure

        if args.kind == "timing":
            save_figure(plot_timing(fits, args.sample), args.plot)
        else:
            save_figure(plot_calibration(fits, units, args.sample), args.plot)
