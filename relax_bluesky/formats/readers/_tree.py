"""From nested dictionaries and lists, as JSON, MATLAB and HDF5 hold them, to named arrays."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...options import FileOptions
from .._arrays import Allowance, Block, Contents, Named
from .._text import DECIMAL_MARKS, is_unit, plain, to_number
from .._words import says_swept, words_of
from ._column import Table, as_cell, is_value
from ._stored import InMemory, Stored

_MAX_ENTRIES = 10_000
_UNIT = re.compile(r"\bunits?\b")
_LISTS_COLUMNS = re.compile(r"\b(columns?|col ?names|labels|headers?|fields|names|items)\b")
_ANY_NAME = ("value", "values", "data", "magnitude")

Path = tuple[str, ...]


class Unread(str):
    """Stands in a tree for a part that is not read, and says why."""


MATLAB_OBJECT = Unread("is a MATLAB object, such as a table; save it as a struct or as arrays")


def contents_of(tree: Any, source: str, options: FileOptions) -> Contents:
    """The arrays in a `tree`, each with any unit that a text beside it states."""
    contents, lists, allowance = Contents(source), {}, Allowance(source)
    for count, (path, leaf) in enumerate(_leaves(tree, ())):
        if count > _MAX_ENTRIES:
            raise InputError(f"{source} has more than the limit of {_MAX_ENTRIES} entries")
        path = path or ("data",)
        group, heading = path[:-1], path[-1]
        if isinstance(leaf, Unread):
            contents.unread.append(f"{'/'.join(path)!r} {leaf}")
        elif isinstance(leaf, str):
            contents.texts[path] = leaf
        elif isinstance(leaf, Stored):
            contents.arrays.append(Block(group, heading, leaf, allowance))
        elif isinstance(leaf, np.ndarray) and np.squeeze(leaf).ndim > 1:
            contents.arrays.append(Block(group, heading, InMemory.of(leaf), allowance))
        elif isinstance(leaf, np.ndarray):
            allowance.spend(8 * leaf.size)
            contents.arrays.append(Named(source, group, heading, np.squeeze(leaf).astype(float)))
        elif any(map(is_value, leaf)) and len(leaf) <= 3:  # no sweep, but perhaps its ends
            mark = DECIMAL_MARKS[options.decimal or "point"]
            ends = np.array([to_number(cell, mark) for cell in leaf], dtype=float)
            contents.arrays.append(Named(source, group, heading, np.squeeze(ends)))
        elif any(map(is_value, leaf)):
            table = Table(source, group, [leaf], lambda n: f"point {n + 1}", ",", options)
            contents.arrays += table.columns([heading])
        else:
            lists[path] = leaf
    contents.arrays = [part for array in contents.arrays for part in _by_column(array, lists)]
    units = _units(contents)
    for array in contents.arrays:
        array.unit = array.unit or _unit_of(array, units)
        if array.group and array.heading.lower() in _ANY_NAME and array.unit:
            *group_above, array.heading = array.group  # as in {"delay": {"values": , "unit": }}
            array.group = tuple(group_above)
    return contents


def _leaves(node: Any, path: Path) -> Iterator[tuple[Path, Any]]:
    """Each array of numbers, text, or list of texts."""
    if isinstance(node, np.ndarray | np.generic):
        node = _from_numpy(np.asarray(node))
    if isinstance(node, dict) and len(node) > 2 and all(str(key).isdecimal() for key in node):
        node = list(node.values())  # a column, as pandas writes it
    if isinstance(node, list):
        node = _from_list(node)
    if isinstance(node, dict):
        for key, child in node.items():
            yield from _leaves(child, (*path, " ".join(plain(str(key)).split())))
    elif isinstance(node, bytes):
        yield path, node.decode(errors="replace")
    elif isinstance(node, bool):
        yield path, str(node).lower()
    elif isinstance(node, int | float):
        yield path, np.array(float(node))
    elif isinstance(node, str | list | np.ndarray | Stored):
        yield path, node


def _from_numpy(array: np.ndarray) -> Any:
    if array.dtype.names:
        return {name: array[name] for name in array.dtype.names}
    if array.dtype.kind == "c":
        return {"real": array.real, "imaginary": array.imag}
    if array.dtype.kind in "iuf":
        return array if array.size else None
    is_text = array.dtype.kind in "SUO" or (array.dtype.kind == "b" and array.size == 1)
    return np.squeeze(array).tolist() if is_text else None


def _from_list(items: list[Any]) -> Any:
    """An array of numbers, a list of cells, or a dictionary of what differs in shape."""
    if not items:
        return None
    if all(isinstance(item, dict) for item in items):  # records
        keys = dict.fromkeys(key for item in items for key in item)
        if len(keys) <= 10 * len(items[0]):
            return {key: [item.get(key) for item in items] for key in keys}
    if not any(isinstance(item, dict | list | np.ndarray) for item in items):
        if not any(isinstance(item, str | bytes | bool) for item in items):
            return np.array(items, dtype=float)
        texts = [x.decode(errors="replace") if isinstance(x, bytes) else x for x in items]
        cells = [plain(as_cell(text)) for text in texts]
        return cells[0] if len(set(cells)) == 1 and not is_value(cells[0]) else cells
    rows = [_from_list(item) if isinstance(item, list) else item for item in items]
    is_numbers = (isinstance(row, np.ndarray) and row.dtype.kind in "iuf" for row in rows)
    if all(is_numbers) and len({np.squeeze(row).shape for row in rows}) == 1:
        return np.array([np.squeeze(row) for row in rows])
    has_header = isinstance(rows[0], list) and not any(map(is_value, rows[0]))
    if has_header and all(isinstance(x, list) and len(x) == len(items[0]) for x in items[1:]):
        return {name: [row[n] for row in items[1:]] for n, name in enumerate(rows[0])}
    return {f"item {number}": item for number, item in enumerate(items)}


def _by_column(array: Named, lists: dict[Path, list[str]]) -> list[Named]:
    """A table's columns, if a list beside it names them; otherwise the array itself."""
    if len(array.shape) != 2:
        return [array]
    beside = {words_of(p[-1]): texts for p, texts in lists.items() if p[:-1] == array.group}
    fitting = {words: texts for words, texts in beside.items() if len(texts) in array.shape}
    names = next((texts for words, texts in fitting.items() if _LISTS_COLUMNS.search(words)), None)
    if names is None:
        return [array]
    units = next((texts for words, texts in fitting.items() if _UNIT.search(words)), [])
    columns = array.numbers().T if array.shape[1] == len(names) else array.numbers()
    return [
        Named(array.source, array.group, name, columns[n], units[n] if n < len(units) else "")
        for n, name in enumerate(names)
    ]


def _tokens(path: Path) -> Path:
    """The words of a path, in the singular, so that ``delay_unit`` is that of ``delays``."""
    words = re.findall(r"[^\W_]+", " ".join(map(words_of, path)))
    return tuple(word.removesuffix("s") if len(word) > 3 else word for word in words)


def _units(contents: Contents) -> dict[Path, str]:
    """Each stated unit, by the words that say what it is for: ``tau`` of ``tau-units``."""
    units = {}
    for path, text in contents.texts.items():
        tokens = _tokens(path)
        subject = tuple(token for token in tokens if not _UNIT.fullmatch(token))
        if subject != tokens:
            units[subject] = plain(text).strip(" ()[]")
    return units


def _unit_of(array: Named, units: dict[Path, str]) -> str:
    """Its own unit, or else a time or frequency that is stated for all of its group."""
    own = _tokens((*array.group, array.heading))
    if own in units:
        return units[own]
    group = _tokens(array.group)
    if array.heading.lower() in _ANY_NAME:
        return units.get(group, "") if group else ""
    kind = "frequency" if says_swept(array.words, "frequency") and own[-1] != "x" else "time"
    if not any(says_swept(word, kind) for word in own[-3:]):
        return ""
    subjects = [(), (kind,), ("freq",), ("x",), own[len(group) : len(group) + 1]]
    shared = (units.get((*start, *subject), "") for start in (group, ()) for subject in subjects)
    return next((unit for unit in shared if is_unit(unit, kind)), "")
