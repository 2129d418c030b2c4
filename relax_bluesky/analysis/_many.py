"""Many files, each analysed by itself, as one table."""

import csv
import glob
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from ..core.display import Card, Shown, Table, one_line
from ..core.errors import InputError
from ..core.quantities import format_measured
from ..formats import read_file
from ..inference import PARAMETERS
from ..options import DecayOptions, FileOptions, spelled_out
from ._analysis import SETTINGS, analyze
from ._counts_table import is_counts_table
from ._result import Analysis, FileRow
from ._saving import replacing, spreadsheet_cell
from ._sources import is_file, is_one_stack

#: What lies beside the data in a lab's folder.
_NOT_DATA = {".png", ".jpg", ".jpeg", ".svg", ".pdf", ".fig", ".md", ".docx", ".py", ".m", ".ipynb"}
_OUR_TABLES = (b"file,t1 (s),", b"file,resonance (Hz),", b"file,pi_time (s),")

Source = str | os.PathLike[str]
T = TypeVar("T")


@dataclass(frozen=True, repr=False)
class FileTable(Shown):
    """The `files` in order. Each is in `results`, or else in `errors` with the cause."""

    files: tuple[str, ...]
    results: dict[str, Any]
    errors: dict[str, str]

    def as_list(self) -> list[dict[str, Any]]:
        """What ``--json`` prints: each file's result, with its `file` and `error`."""
        return [
            {"file": file, "error": self.errors.get(file)}
            | (self.results[file].as_dict() if file in self.results else {})
            for file in self.files
        ]

    def save(self, path: Source) -> None:
        """Write it to `path` as CSV, in SI units. A result that is not determined is left empty."""
        if str(Path(path).resolve()) in {str(Path(file).resolve()) for file in self.files}:
            raise InputError(f"cannot write {path}: it is one of the files that were analysed")
        with (
            replacing(Path(path)) as draft,
            draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as out,
        ):
            rows = (map(spreadsheet_cell, row) for row in self._saved())
            csv.writer(out, lineterminator="\n").writerows(rows)

    def _saved(self) -> Iterator[list[Any]]:
        """The headings, and then the rows."""
        parameters = [PARAMETERS[name] for name in self._parameters]
        headings = [
            f"{n} ({p.unit})" if p.unit else n for p in parameters for n in (p.name, p.sigma)
        ]
        samples = {file: each.sample for file, each in self.results.items() if each.sample}
        headings += ["fitted", "warning_codes", "warnings", "error"]
        yield ["file", *headings, *(["sample"] if samples else [])]
        for file in self.files:
            measured, warnings, fitted = self._row(file)
            values = [x for p in parameters for x in measured.get(p.name, ("", ""))]
            notes = [" ".join(each.code for each in warnings), "\n".join(warnings)]
            row = [file, *values, fitted, *notes, self.errors.get(file, "")]
            yield [*row, samples.get(file, "")] if samples else row

    @property
    def _parameters(self) -> list[str]:
        used = {name for each in self.results.values() for name in each._row().measured}
        return sorted(used | {"t1"}, key=lambda name: (name != "t1", list(PARAMETERS).index(name)))

    def _row(self, file: str) -> FileRow:
        """It has no numbers if they would mean nothing."""
        if file in self.errors:
            return FileRow({}, (), "")
        row: FileRow = self.results[file]._row()
        return row._replace(measured={}) if any(w.voids_result for w in row.warnings) else row

    def _card(self) -> Card:
        rows, notes = [], []
        for file in self.files:
            measured, warnings, fitted = self._row(file)
            values = [
                format_measured(*measured[name], PARAMETERS[name].kind) if name in measured else "-"
                for name in self._parameters
            ]
            codes = "error" if file in self.errors else ", ".join(each.code for each in warnings)
            rows.append([file, *values, fitted, codes])
            notes += [f"{file}: {text}" for text in warnings]
        table = Table(["file", *self._parameters, "fitted", "warnings"], rows)
        return Card(notes, [table, *(f"error: {one_line(text)}" for text in self.errors.values())])


@spelled_out(SETTINGS, ())
def analyze_files(sources: Source | Iterable[Source], **settings: Any) -> FileTable:
    """Analyse each file by itself. One that cannot be analysed does not stop the rest.

    `sources` are files, folders (without their subfolders) or patterns such as ``"data/**/*.csv"``.
    The settings are those of `analyze`, but here a `unit` is only for the files that state none.
    """
    DecayOptions(**DecayOptions.among(settings))  # a bad option is no fault of each file

    def in_a_table(source: Source, **given: Any) -> Analysis:
        return analyze(source, **given)._in_a_table()

    return FileTable(*each_file(sources, in_a_table, settings))


def each_file(
    sources: Source | Iterable[Source], analyse: Callable[..., T], settings: dict[str, Any]
) -> tuple[tuple[str, ...], dict[str, T], dict[str, str]]:
    """The files, the result of ``analyse(file, **settings)`` for each, and the others' errors."""
    listed = [sources] if isinstance(sources, str | os.PathLike) else sources
    files = tuple(dict.fromkeys(file for source in listed for file in _files_of(source)))
    results, errors = {}, {}
    for file in files:
        try:
            results[file] = _analysed(Path(file) if is_file(file) else file, analyse, settings)
        except (ValueError, ArithmeticError, OSError) as error:
            errors[file] = str(error) if file in str(error) else f"{file}: {error}"
    return files, results, errors


def _analysed(source: Source, analyse: Callable[..., T], settings: dict[str, Any]) -> T:
    if settings.get("unit") is not None:
        with suppress(InputError):
            return analyse(source, **settings | {"unit": None})
    return analyse(source, **settings)


def is_many(source: Source) -> bool:
    """Whether it is a folder of files, or a pattern."""
    path = Path(source).expanduser()
    return _is_folder(path) or _is_pattern(path)


def _is_folder(path: Path) -> bool:
    """Whether it is a folder of separate files, and not one stack of images."""
    # Path.is_dir raises for a name that is too long.
    return os.path.isdir(path) and not is_one_stack(path)  # noqa: PTH112


def _is_pattern(path: Path) -> bool:
    return any(mark in str(path) for mark in "*?[") and not os.path.lexists(path)


def _files_of(source: Source) -> list[str]:
    path = Path(source).expanduser()
    if _is_pattern(path):
        found = [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    elif _is_folder(path):
        found = [each for each in path.iterdir() if not each.name.startswith((".", "~$"))]
        found = [each for each in found if each.suffix.lower() not in _NOT_DATA]
    else:
        return [str(path)]
    files = sorted(str(each) for each in found if each.is_file() and not _is_our_table(each))
    if not files:
        raise InputError(f"there is no file to analyse in {source}")
    return files


def _is_our_table(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(100).startswith(_OUR_TABLES)
    return False


def are_separate(sources: Sequence[str], settings: Mapping[str, Any]) -> bool:
    """Whether `sources` ask for a table: a folder, a pattern, or several files with a T1 curve."""
    # No folder can take the place of ``last`` or a scan id.
    paths = [Path(each).expanduser() for each in sources if each != "last" and not each.isdecimal()]
    if any(map(is_many, paths)):
        return True
    if len(sources) < 2 or not all(map(is_file, sources)):
        return False
    options = FileOptions(**FileOptions.among(settings))
    for path in paths:
        with suppress(InputError):
            if path.suffix.lower() != ".jsonl":
                return not is_counts_table(read_file(path, options))
    return False
