"""Tells a file's format from its first bytes, whatever its ending, and calls its reader.

To add a format, write a reader and list it in `_FORMATS`.
"""

import io
import json
import os
import re
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ...quantities import parse_choice
from ._arrays import MAX_BYTES, Contents, check_unpacked
from ._hdf5 import is_hdf5, read_hdf5
from ._matlab import is_matlab, read_matlab
from ._numpy import is_npy, read_npy, read_npz
from ._table import read_table
from ._text import to_text
from ._tree import contents_of
from ._workbook import read_workbook

_DECIMALS = {"point": ".", "comma": ","}
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "a workbook in Excel's old format, or an encrypted one; save it as .xlsx",
    rb"\x1f\x8b": "compressed; unpack it",
    rb"\x80[\x02-\x05]": "a pickle, which is never opened, since it can run code; save it as .npz",
    rb"CDF[\x01\x02\x05]": "netCDF 3; save it as netCDF 4",
}


class _Format(NamedTuple):
    name: str
    matches: Callable[[bytes], bool]
    #: From the bytes, the file's name and the decimal mark, if the user gave one.
    read: Callable[[bytes, str, str | None], Contents]


def _read_zip(raw: bytes, source: str, decimal: str | None) -> Contents:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        # zipfile never unpacks more than a member declares.
        check_unpacked(sum(member.file_size for member in archive.infolist()), source)
        names = archive.namelist()
        if any(name.endswith(".npy") for name in names):
            return read_npz(archive, source)
    if "[Content_Types].xml" in names:
        return read_workbook(raw, source, decimal)
    raise InputError(
        f"{source} is a zip archive, but not .xlsx or .npz; unpack it or save as .xlsx"
    )


def _read_text(raw: bytes, source: str, decimal: str | None) -> Contents:
    text = to_text(raw, source)
    bare = re.sub(r"\A(?:\s*(?://|#|```).*)*+\s*", "", text)  # JSON may stand under comments
    if re.match(r'\{\s*["}]|\[\s*[-\d\[{"\]]', bare):
        try:
            return contents_of(_json_values(bare.rstrip().removesuffix("```")), source, decimal)
        except json.JSONDecodeError as error:
            is_title = error.msg == "Extra data" or (error.lineno == 1 and "\n" in bare.rstrip())
            if not is_title or source.lower().endswith(".json"):
                line = error.lineno + text[: -len(bare)].count("\n")
                raise InputError(f"{source}, line {line}: not valid JSON: {error.msg}") from None
    columns = read_table(text.split("\n"), source, decimal)
    if not columns:
        raise InputError(f"{source} has no table: no line holds two or more numbers")
    return Contents(source, columns)


def _json_values(text: str) -> object:
    """One value, or a list of those that stand one on each line."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        try:
            return [json.loads(line) for line in text.split("\n") if line.strip()]
        except json.JSONDecodeError:
            raise error from None


_FORMATS = (
    _Format("a workbook or .npz", lambda raw: raw.startswith(b"PK\x03\x04"), _read_zip),
    _Format("a NumPy array", is_npy, read_npy),
    _Format("HDF5", is_hdf5, read_hdf5),  # which MATLAB's v7.3 is
    _Format("a MATLAB file", is_matlab, read_matlab),
    _Format("text", lambda raw: True, _read_text),
)


def read_file(path: str | os.PathLike[str], decimal: str | None = None) -> Contents:
    """The arrays in a file of any format. `decimal` is "point" or "comma", if text is in doubt."""
    mark = None if decimal is None else _DECIMALS[parse_choice(decimal, _DECIMALS, "decimal mark")]
    raw = _read_bytes(Path(path))
    for start, what in _REFUSED.items():
        if re.match(start, raw):
            raise InputError(f"{path} is {what}")
    found = next(each for each in _FORMATS if each.matches(raw))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other parts that are not used
            return found.read(raw, str(path), mark)
    except InputError:
        raise
    except Exception as error:  # a library may meet a damaged file with any kind of error
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path} cannot be read as {found.name}: {cause}") from error


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > MAX_BYTES
            raw = b"" if too_large else file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if too_large or len(raw) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB")
    return raw
