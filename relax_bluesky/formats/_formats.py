"""Tells a file's format from its first bytes, whatever its ending, and calls its reader.

To add a format, write a reader and list it in `_FORMATS`.
"""

import json
import os
import re
import warnings
import zipfile
from pathlib import Path
from typing import IO

from ..core.errors import InputError
from ..options import FileOptions
from ._arrays import Contents, all_bytes, check_unpacked
from ._text import to_text
from .readers._hdf5 import read_hdf5
from .readers._matlab import read_matlab
from .readers._numpy import read_npy, read_npz
from .readers._stored import explained
from .readers._table import read_table, read_workbook
from .readers._tiff import read_folder, read_tiff
from .readers._tree import contents_of

_HEAD = 4096  # bytes that tell the format
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "a workbook in Excel's old format, or an encrypted one; save it as .xlsx",
    rb"\x1f\x8b": "compressed; unpack it",
    rb"\x80[\x02-\x05]": "a pickle, which is never opened, since it can run code; save it as .npz",
    rb"CDF[\x01\x02\x05]": "netCDF 3; save it as netCDF 4",
}


def _read_zip(file: IO[bytes], source: str, options: FileOptions) -> Contents:
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        if any(name.endswith(".npy") for name in names):
            return read_npz(file, archive, source, options)
        # zipfile never unpacks more than a member declares.
        check_unpacked(sum(member.file_size for member in archive.infolist()), source)
    if "[Content_Types].xml" in names:
        file.seek(0)
        return read_workbook(all_bytes(file, source), source, options)
    raise InputError(
        f"{source} is a zip archive, but not .xlsx or .npz; unpack it or save as .xlsx"
    )


def _read_text(file: IO[bytes], source: str, options: FileOptions) -> Contents:
    text = to_text(all_bytes(file, source), source)
    bare = re.sub(r"\A(?:\s*(?://|#|```).*)*+\s*", "", text)  # JSON may stand under comments
    if re.match(r'\{\s*["}]|\[\s*[-\d\[{"\]]', bare):
        try:
            return contents_of(_json_values(bare.rstrip().removesuffix("```")), source, options)
        except json.JSONDecodeError as error:
            is_title = error.msg == "Extra data" or (error.lineno == 1 and "\n" in bare.rstrip())
            if not is_title or source.lower().endswith(".json"):
                line = error.lineno + text[: -len(bare)].count("\n")
                raise InputError(f"{source}, line {line}: not valid JSON: {error.msg}") from None
    columns = read_table(text.split("\n"), source, options)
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


#: How each starts, its name, and its reader, which takes the open file, its path and the options.
_FORMATS = (
    (rb"PK\x03\x04", "a workbook or .npz", _read_zip),
    (rb"\x93NUMPY", "a NumPy array", read_npy),
    (rb"(.{512}){0,4}\x89HDF\r\n\x1a\n", "HDF5", read_hdf5),  # which MATLAB's v7.3 is
    (rb"II[*+]\0|MM\0[*+]", "TIFF", read_tiff),
    (rb".{124}(\0\x01IM|\x01\0MI)", "a MATLAB file", read_matlab),
    # Version 4 has no mark. It starts with a type, two sizes, a flag and the length of a name.
    (rb"[\0-\x34]\0{3}(...\0){2}[\0\x01]\0{3}[\x02-\x40]\0{3}[A-Za-z]", "MATLAB 4", read_matlab),
    (rb"", "text", _read_text),
)


def read_file(path: str | os.PathLike[str], options: FileOptions | None = None) -> Contents:
    """The arrays in a file of any format, or in a folder of TIFF files."""
    try:
        if Path(path).is_dir():
            return read_folder(Path(path), options or FileOptions())
        with Path(path).open("rb") as file:
            head = file.peek(_HEAD)
            for start, what in _REFUSED.items():
                if re.match(start, head):
                    raise InputError(f"{path} is {what}")
            _, name, read = next(each for each in _FORMATS if re.match(each[0], head, re.DOTALL))
            with warnings.catch_warnings(action="ignore"), explained(path, name):  # about styles
                return read(file, str(path), options or FileOptions())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
