"""TIFF: plain pages, ImageJ's stacks, BigTIFF, a split OME-TIFF, and a folder of images."""

import json
import logging
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import groupby
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from ...core.errors import InputError
from ...options import FileOptions
from .._arrays import Contents
from .._text import plain, scaled
from ._stored import File, Joined, Packed, Raw, Stored, explained
from ._tree import Unread, contents_of

_LARGEST_PAGE = 2**30  # bytes
_AXES = {"Y": "y", "X": "x"}
#: A number in a name, and any unit of time behind it.
_NUMBER = re.compile(
    r"(?<![\d.])(?<!\d[p,])(\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)(?: ?([nmu\u00b5]?s)(?![a-zA-Z]))?"
)


@contextmanager
def _opened(file: IO[bytes], is_ome: bool = False) -> Iterator[Any]:
    """tifffile only logs that a file is cut short, and goes on with the pages that are there."""
    import tifffile  # slow to import

    log = BufferingHandler(capacity=10**6)
    log.setLevel(logging.ERROR)
    tifffile.logger().addHandler(log)
    file.seek(0)
    try:
        with tifffile.TiffFile(file, is_ome=is_ome, is_mmstack=False, is_ndtiff=False) as tiff:
            yield tiff
    finally:
        tifffile.logger().removeHandler(log)
    for fault in log.buffer:
        raise ValueError(f"it is damaged or cut short ({fault.getMessage().partition('> ')[2]})")


@dataclass(frozen=True, kw_only=True)
class _Pages(Joined):
    """Pages of these `numbers`, each in the file of its part."""

    parts: tuple[Packed, ...]
    numbers: tuple[int, ...]

    def images(self) -> Iterator[np.ndarray]:
        places = zip(self.parts, self.numbers, strict=True)
        for file, within in groupby(places, lambda place: place[0].file):
            yield from _decoded(file, [number for _, number in within])


def _decoded(file: File, numbers: list[int]) -> Iterator[np.ndarray]:
    from PIL import Image
    from tifffile import TIFF

    with file.opened() as opened, _opened(opened) as tiff:
        first = tiff.pages[numbers[0]]
        if first.compression in TIFF.DECOMPRESSORS and first.predictor in TIFF.UNPREDICTORS:
            yield from (tiff.pages[number].asarray() for number in numbers)
            return
    # For LZW and some others, tifffile needs a large package. Pillow is here already.
    with file.opened() as opened, Image.open(opened, formats=["TIFF"]) as image:
        for number in numbers:
            image.seek(number)
            yield np.asarray(image)


def read_tiff(file: IO[bytes], source: str, options: FileOptions) -> Contents:
    with _opened(file) as tiff:
        images, tree = _images(tiff, File.at(source)), _notes(tiff)
        description = tiff.pages.first.description
    if len(files := _ome_files(description)) > 1:
        images = _split_images(file, source, files)
    elif re.search(r"<BinaryOnly\s", description):
        tree["other files"] = Unread("may hold more frames; give the first file of the set")
    names = ["frames" if len(each.shape) > 2 else "image" for each in images]
    if len(images) > 1:
        names = [f"{name} {number}" for number, name in enumerate(names, 1)]
    return contents_of(tree | dict(zip(names, images, strict=True)), source, options)


def _ome_files(description: str) -> set[str]:
    with suppress(ElementTree.ParseError):
        root = ElementTree.fromstring(description)
        return {each.attrib["FileName"] for each in root.iterfind(".//{*}UUID[@FileName]")}
    return set()


def _split_images(file: IO[bytes], source: str, names: set[str]) -> list[Stored]:
    """Each series that has pages in this file, with those in the other files of these `names`."""
    if any(Path(name).name != name for name in names):
        raise InputError(f"{source} goes on in a file outside its folder, which is not opened")
    with _opened(file, is_ome=True) as tiff:
        series = [list(s) for s in tiff.series if any(p and p.parent is tiff for p in s)]
        if any(page is None for pages in series for page in pages):
            raise InputError(f"{source} lacks frames. It needs all of {', '.join(sorted(names))}")
        return [_of_pages(pages, (len(pages), *pages[0].shape)) for pages in series]


def _images(tiff: Any, file: File) -> list[Stored]:
    """An array for each series of pages. Pages that were added one by one make one series."""
    series = tiff.series
    if len(series) > 1 and {each.shape for each in series} == {series[0].shape[-2:]}:
        return [_of_pages([each.keyframe for each in series], (len(series), *series[0].shape))]
    images = []
    for each in series:
        axes = tuple(_AXES.get(name, "") for name in each.axes)
        if tiff.is_shaped and "axes" not in (tiff.shaped_metadata or [{}])[0]:
            axes = ()  # an array of any layout, which was only cut into pages
        dtype, offset = np.dtype(tiff.byteorder + each.dtype.char), each.dataoffset
        if offset is None and all(each) and len(each) * each.keyframe.size == each.size:
            images.append(_of_pages(list(each), each.shape, axes))
        elif offset is not None and offset + each.nbytes <= file.size:
            images.append(Raw(file=file, shape=each.shape, dtype=dtype, offset=offset, axes=axes))
        else:
            raise InputError(f"{file.path} is cut short: it lacks some of its frames")
    return images


def _of_pages(
    pages: list[Any], shape: tuple[int, ...], axes: tuple[str, ...] = ("", "y", "x")
) -> Stored:
    inner = next(shape[n:] for n in range(len(shape)) if math.prod(shape[n:]) <= pages[0].size)
    parts = tuple(_page(page, inner) for page in pages)
    file, dtype = parts[0].file, parts[0].dtype
    if parts[0].nbytes > _LARGEST_PAGE:
        raise InputError(f"{file.path} has a page that unpacks to more than 1 GB")
    if len({page.dtype for page in pages}) > 1:
        raise InputError(f"{file.path} has pages with different types of number")
    numbers = tuple(page.index for page in pages)
    return _Pages(file=file, shape=shape, dtype=dtype, axes=axes, parts=parts, numbers=numbers)


def _page(page: Any, shape: tuple[int, ...]) -> Packed:
    """`Raw` if it is plain numbers, neither compressed nor in tiles."""
    file = File.at(page.parent.filehandle.path)
    dtype = np.dtype(page.parent.byteorder + page.dtype.char)
    ends = np.add(page.dataoffsets, page.databytecounts)
    if page.keyframe.is_final and np.array_equal(ends[:-1], page.dataoffsets[1:]):
        return Raw(file=file, shape=shape, dtype=dtype, offset=page.dataoffsets[0])
    return Packed(file=file, shape=shape, dtype=dtype)


def _notes(tiff: Any) -> dict[str, Any]:
    """What the file says beside its pages: JSON, ImageJ's entries, and delays in its labels."""
    notes: dict[str, Any] = {}
    with suppress(ValueError):
        if isinstance(described := json.loads(tiff.pages.first.description), dict):
            notes |= {name: value for name, value in described.items() if name != "shape"}
    entries = dict(tiff.imagej_metadata or {})
    for line in str(entries.get("Info", "")).splitlines()[:1000]:
        name, _, value = line.partition("=")
        entries.setdefault(name.strip(), value.strip())
    for name, value in entries.items():
        if re.search(r"(?i)delay|tau|^sample|^title$|^content$", name):
            with suppress(ValueError, TypeError):
                value = json.loads(value)
            notes[name] = value
    if isinstance(labels := entries.get("Labels"), list):
        notes["time in the labels"] = _times([label.partition("\n")[0] for label in labels])
    return notes


def _times(names: list[str]) -> list[str] | None:
    """The time in each of the `names`, if each has one and they are not all the same."""
    times = [[x + unit for x, unit in _NUMBER.findall(plain(name)) if unit] for name in names]
    is_swept = all(len(found) == 1 for found in times) and len(set(map(tuple, times))) > 1
    return [found[0] for found in times] if is_swept else None


def read_folder(folder: Path, options: FileOptions) -> Contents:
    """Files whose names differ only in their numbers make one stack, in the numbers' order."""

    def place(path: Path) -> list[float]:
        return [scaled(x, unit or "s", "time") for x, unit in _NUMBER.findall(plain(path.stem))]

    series = defaultdict(list)
    for path in sorted(folder.glob("[!.]*.[tT][iI][fF]*"), key=place):
        series[_NUMBER.sub("*", plain(path.stem))].append(path)
    tree: dict[str, Any] = {}
    for pattern, paths in series.items():
        if len(paths) < 3:
            tree |= {path.name: Unread("is in no numbered series") for path in paths}
            continue
        images = [_only_image(path) for path in paths]
        if len({each.shape for each in images}) > 1:
            raise InputError(f"{folder}: the images {pattern} differ in their size")
        tree[pattern] = Joined.of(images, File.at(str(paths[0])))
        tree[f"time in the names {pattern}"] = _times([path.stem for path in paths])
    return contents_of(tree, str(folder), options)


def _only_image(path: Path) -> Stored:
    with path.open("rb") as file, explained(path, "TIFF"), _opened(file) as tiff:
        image, *others = _images(tiff, File.at(str(path)))
    if others or len(image.shape) != 2:
        raise InputError(f"{path} holds more than the one image of a delay")
    return image
