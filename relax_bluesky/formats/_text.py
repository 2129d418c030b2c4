"""Text as labs save it: its encoding, and the numbers and units in its cells and headings."""

import json
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal

from ..core.errors import InputError
from ..core.quantities import unit_factor

_LOOKALIKES: dict[str, str | int | None] = {
    **dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", ""),
    **dict.fromkeys("\u2212\u2013", "-"),
    **dict.fromkeys("\u03bc\u039c", "\u00b5"),
    "\u2019": "'",
}

#: By the names that the option `decimal` gives them.
DECIMAL_MARKS = {"point": ".", "comma": ","}
_MISSING = {"", "-", "--", "\u2014", "?", "na", "n/a", "#n/a", "nan", "null", "none"}
_PLAIN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([ ',.])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)


def to_text(raw: bytes, source: str) -> str:
    """The text in UTF-8, UTF-16, UTF-32 or cp1252, with plain line ends and spaces."""
    try:
        text = _decode(raw).rstrip("\0")
    except UnicodeError:
        raise InputError(f"{source} is not text in UTF-8, UTF-16 or cp1252") from None
    if "\0" in text:
        raise InputError(f"{source} holds binary data in no format that can be read")
    return re.sub(r"\r\n?", "\n", plain(text)).rstrip("\x1a")


def plain(text: str) -> str:
    """The text with ordinary spaces, digits and signs in place of their lookalikes."""
    if text.isascii():
        return text
    text = text.replace("\u00c2\u00b5", "\u00b5")  # UTF-8 that was once opened as cp1252
    return unicodedata.normalize("NFKC", text).translate(str.maketrans(_LOOKALIKES))


def _decode(raw: bytes) -> str:
    encoding = json.detect_encoding(raw)  # by its mark, or by the zeros among its first bytes
    try:
        return raw.decode(encoding)
    except UnicodeError:
        return raw.decode("cp1252" if encoding == "utf-8" else encoding)


def listed(items: Sequence[str], most: int) -> str:
    """The first of the `items`, and how many more there are."""
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if items[most:] else "")


def is_missing(cell: str) -> bool:
    """Whether a cell says that it has no value."""
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def is_ambiguous(cell: str) -> bool:
    """Whether a cell, like ``1,234``, means a thousand times more under the other decimal mark."""
    return bool(_EITHER.fullmatch(cell))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove to be in use."""
    return {mark for cell in cells if (mark := _decimal_mark(cell))}


def _decimal_mark(cell: str) -> str | None:
    if is_ambiguous(cell):
        return None
    if _PLAIN.fullmatch(cell):
        return "," if "," in cell else "." if "." in cell else None
    if grouped := _GROUPED.fullmatch(cell):
        return grouped[2] or {",": ".", ".": ","}.get(grouped[1])
    return None


def to_number(cell: str, decimal: str) -> float | None:
    """A cell's value: NaN if it is missing, None if it is text. `decimal` settles ``1,234``."""
    if cell.isascii() and cell.isdigit():
        return float(cell)
    if not is_number(cell):
        return math.nan if is_missing(cell) else None
    mark = _decimal_mark(cell) or decimal
    return float(re.sub("[ '.]" if mark == "," else "[ ',]", "", cell).replace(",", "."))


_PREFIXES = {"pico": "p", "nano": "n", "micro": "u", "mu": "u", "milli": "m"}
_SECONDS = re.compile(r"(pico|nano|micro|mu|milli|[pnum\u00b5\u03bc]|) ?(?:sec(?:ond)?)?s?")
_BRACKETED = re.compile(r"[(\[{]\s*(?:in )?([^()\[\]{}]*?)\s*[)\]}]", re.IGNORECASE)
_TRAILING = re.compile(r"(.*?[^\s_/,.-])([\s_/,.-]+)([^\s_/,.-]+)")
_WITH_UNIT = re.compile(r"(.{0,40}\d) ?([^\W\d_]{1,12})")
_RATE = re.compile(r"(count|cts|photon|\bk?c$|per$|signal|rate)", re.IGNORECASE)


def _factor(unit: str, kind: str) -> float | None:
    spelled = _SECONDS.fullmatch(unit.lower()) if kind == "time" and "s" in unit.lower() else None
    return unit_factor(_PREFIXES.get(spelled[1], spelled[1]) + "s" if spelled else unit, kind)


def is_unit(unit: str, kind: str) -> bool:
    """Whether `unit` is one of a `kind` of quantity."""
    return _factor(unit, kind) is not None


def scaled(value: float, unit: str, kind: str) -> float:
    """`value` in SI, rounded once, so that 0.3 ms and 300 us are the same number."""
    return float(Decimal(repr(float(value))) * Decimal(repr(_factor(unit, kind))))


def header_unit(name: str, kind: str) -> str | None:
    """The unit of this `kind` that a heading names, if any.

    >>> [header_unit(name, "time") for name in ("Delay [us]", "tau_ms", "t / ns", "counts/s")]
    ['us', 'ms', 'ns', None]
    """
    name = name[:200]
    if bracketed := _BRACKETED.findall(name):
        return next((unit for unit in reversed(bracketed) if is_unit(unit, kind)), None)
    trailing = _TRAILING.fullmatch(name)
    if trailing and not _RATE.search(trailing[1]) and not re.search(r"[\d(\[]", trailing[1][-1]):
        unit = trailing[3]
        if is_unit(unit, kind) and unit.lower() not in ("d", "h", "min"):  # as in "t_min"
            return unit
    camel = re.fullmatch(r"(?:[Dd]elay|[Tt]au|[Tt]ime|[Ff]req[a-z]*)s?([NUM]s|S|[kKMG]?Hz)", name)
    return camel[1] if camel and is_unit(camel[1], kind) else None


def split_quantity(cell: str) -> tuple[str, str]:
    """A cell's number and its unit of time or frequency, which is empty if it has none."""
    match = _WITH_UNIT.fullmatch(cell)
    if match and (is_unit(match[2], "time") or is_unit(match[2], "frequency")):
        return match[1], match[2]
    return cell, ""
