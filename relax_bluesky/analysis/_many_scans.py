"""Many ODMR or Rabi files, each fitted by itself, as one table."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..core.display import Card, Table, one_line
from ..core.quantities import format_measured
from ..fitting import RabiFit
from ..options import spelled_out
from ._calibration import SETTINGS, checked_options, fit_calibration
from ._many import FileTable, Source, each_file

#: For each kind of scan: what it gives, in which unit, and what kind of quantity that is.
_VALUES = {"odmr": ("resonance", "Hz", "frequency"), "rabi": ("pi_time", "s", "time")}


@dataclass(frozen=True, repr=False)
class ScanTable(FileTable):
    """Scans of one `kind`. A saved table has a row for each resonance or pi time."""

    kind: str

    @property
    def good(self) -> bool:
        return not self.errors and all(fit.good for fit in self.results.values())

    def _saved(self) -> Iterator[list[Any]]:
        name, unit, _ = _VALUES[self.kind]
        yield ["file", f"{name} ({unit})", f"sigma_{name} ({unit})", "warning_codes", "error"]
        yield from self._rows()

    def _rows(self) -> list[list[Any]]:
        """The file, a value and its error, the codes of the warnings, and why there is no value."""
        rows: list[list[Any]] = []
        for file in self.files:
            fit = self.results.get(file)
            if fit is None or not fit.good:
                rows.append([file, "", "", "", fit.problem if fit else self.errors[file]])
                continue
            codes = " ".join(each.code for each in fit.warnings)
            if isinstance(fit, RabiFit):
                rows.append([file, fit.pi_time, fit.sigma_pi_time, codes, ""])
            else:
                values = zip(fit.resonances, fit.sigma_resonances, strict=True)
                rows += [[file, value, sigma, codes, ""] for value, sigma in values]
        return rows

    def _card(self) -> Card:
        name, _, quantity = _VALUES[self.kind]
        rows = [
            [file, "-" if problem else format_measured(value, sigma, quantity), codes]
            for file, value, sigma, codes, problem in self._rows()
        ]
        notes = [f"{file}: {text}" for file, fit in self.results.items() for text in fit.warnings]
        failed = [f"no result: {f}: {x.problem}" for f, x in self.results.items() if not x.good]
        failed += [f"error: {text}" for text in self.errors.values()]
        return Card(notes, [Table(["file", name, "warnings"], rows), *map(one_line, failed)])


@spelled_out(SETTINGS, ())
def fit_calibration_files(
    sources: Source | Iterable[Source], kind: str, **settings: Any
) -> ScanTable:
    """Fit each scan of this `kind` by itself. One that cannot be fitted does not stop the rest.

    `sources` are files, folders or patterns, as for `analyze_files`. The settings are those of
    `fit_calibration`, but here a `unit` is only for the files that state none.
    """
    checked_options(kind, settings)  # a bad option is no fault of each file
    return ScanTable(*each_file(sources, partial(fit_calibration, kind=kind), settings), kind)
