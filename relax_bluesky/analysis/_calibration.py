"""Calibration from a file."""

import os
from collections.abc import Sequence
from dataclasses import replace

from ..errors import InputError
from ..inference.calibration import OdmrFit, RabiFit, Scan, fit_odmr, fit_rabi
from ..quantities import parse_choice
from ._curve import read_curve

_SWEPT = {"odmr": "frequency", "rabi": "time"}


def fit_calibration(
    path: str | os.PathLike[str],
    kind: str,
    *,
    unit: str | None = None,
    columns: str | Sequence[str] | None = None,
    decimal: str | None = None,
) -> OdmrFit | RabiFit:
    """Fit the scan in the file at `path`, whose `kind` is "odmr" or "rabi".

    `unit`, `columns` and `decimal` are as in `read_curve`. A second trace is taken for the
    reference. Look at `good` before using the values.
    """
    swept = _SWEPT[parse_choice(kind, _SWEPT, "kind of calibration")]
    curve = read_curve(path, swept, unit=unit, columns=columns, decimal=decimal)
    try:
        scan = Scan.of(curve.x, curve.traces, curve.errors)
    except InputError as error:
        raise InputError(f"{curve.source}: {error}") from None
    fit = fit_odmr(scan) if kind == "odmr" else fit_rabi(scan)
    return replace(fit, warnings=(*curve.warnings, *fit.warnings))
