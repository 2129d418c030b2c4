"""The roles in a file of images: which arrays are the signal and the reference, and the delays."""

import math
import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import cast

import numpy as np

from ...core.errors import InputError
from ...core.text import shell_word
from ...options import FileOptions, StackOptions
from .._arrays import Allowance, Block, Contents, Named, Unclear
from .._formats import read_file
from .._text import listed
from .._words import ERROR, SECOND, words_of
from ..readers._stored import File, InMemory, Joined
from ..roles._columns import entries, look_up
from ..roles._curve import curve_from
from ..roles._runs import stem
from ._axes import axis_names, find_layout, names_in_file, ways_to_read
from ._delays import find_delays
from ._stack import Frames, Stack

#: What an exported map says that it is.
MAP_CONTENT = "relax-bluesky T1 map"
MAX_PIXELS = 8192**2
_IMAGES = re.compile(r"frame|image|\bimgs?\b|stack|movie|video|camera")
_RUNS = re.compile(r"sweep|repeat|repetition|\bruns?(\b|\d)|traces")


def contents_of_array(values: np.ndarray) -> Contents:
    """A user's own array of frames, as if it were a file's."""
    if values.ndim < 3 or values.dtype.kind not in "iuf" or not values.size:
        raise InputError("an array must hold frames: numbers, with three axes or more")
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float32), np.nan)
    block = Block((), "frames", InMemory.of(values), Allowance("the array"))
    return Contents("the array", [block])


def is_stack(contents: Contents, options: FileOptions, insisted: bool) -> bool:
    """Whether a file holds images, and not a curve with its runs along further axes.

    The user has `insisted` by giving a setting that only a stack has.
    """
    if MAP_CONTENT in contents.texts.values():
        raise InputError(
            f"{contents.source} is a T1 map that relax-bluesky exported. It holds results, and no "
            "frames to fit: open it with xarray or ImageJ, or analyse the run or stack behind it"
        )
    blocks = _blocks(contents)
    lines = {each.shape[0] for each in contents.arrays if len(each.shape) == 1}
    is_plain = any(_has_images(each, lines) for each in blocks)
    if not all(_named(blocks, name) for role, name in entries(options.columns) if role == "signal"):
        return is_plain and not _is_curve(contents, options)
    if not (blocks or lines) and [a.name for a in contents.arrays if _is_image(a)] == ["image"]:
        raise InputError(
            f"{contents.source} holds a single image. Give one file with the frames of all the "
            "delays, or a folder with one TIFF file for each"
        )
    if is_plain or (blocks and insisted):
        return True
    return any(sorted(each.shape)[-3] > 3 for each in blocks) and not _is_curve(contents, options)


def _is_curve(contents: Contents, options: FileOptions) -> bool:
    try:
        curve_from(contents, "time", options)
    except InputError:
        return False
    return True


def _is_image(array: Named) -> bool:
    return isinstance(array, Block) and len(array.shape) == 2 and min(array.shape) >= 8


def _has_images(block: Block, lines: set[int]) -> bool:
    """Whether it plainly has one at each delay. `lines` are the lengths of any lists of delays."""
    names, shape = names_in_file(block), block.shape
    is_named = {"y", "x"} <= set(names) or bool(_IMAGES.search(block.words))
    for axis, name in enumerate(names):
        if name in ("", "delay") and (not lines or shape[axis] in lines):
            others = [n for k, n in enumerate(shape) if k != axis and names[k] != "repeat"]
            short, long = sorted([0, 0, *others])[-2:]
            is_large = short >= 8 and short * long >= 256 and not _RUNS.search(block.words)
            if is_named or is_large:
                return True
    return False


def _blocks(contents: Contents) -> list[Block]:
    """The arrays with three axes or more. Numbered images, such as frame_0 and on, make one."""
    arrays = [each for each in contents.arrays if isinstance(each, Block)]
    numbered = defaultdict(list)
    for each in filter(_is_image, arrays):
        if re.search(r"\d$", each.heading) and not _RUNS.search(each.words):
            numbered[each.group, stem(each), each.stored.shape].append(each)
    joined = [_joined(images) for images in numbered.values() if len(images) > 3]
    return [each for each in arrays if len(each.shape) > 2] + joined


def _joined(images: list[Block]) -> Block:
    images.sort(key=lambda each: [int(n[:9]) for n in re.findall(r"\d+", each.heading)])
    first = images[0]
    stored = Joined.of([each.stored for each in images], File.at(first.source))
    return Block(first.group, re.sub(r"\d+$", "*", first.heading), stored, Allowance(first.source))


def _named(blocks: list[Block], name: str) -> Block | None:
    """The one that has this `name`, if one has. A part of it, as a curve takes, does not count."""
    with suppress(Unclear):
        if "[" not in name:
            return cast(Block, look_up(name, blocks)[0])
    return None


def _signal_and_reference(contents: Contents, wanted: list[str]) -> list[Block]:
    """The `wanted` names, or else the arrays whose names make it plain."""
    blocks = _blocks(contents)
    if not blocks:
        raise InputError(f"{contents.source} holds no stack of images")
    found = [each for name in wanted if (each := _named(blocks, name))]
    if len(found) == len(wanted) in (1, 2):
        return found
    traces = [each for each in blocks if not ERROR.search(each.words)] or blocks
    is_second = {each: bool(SECOND.search(words_of(each.name))) for each in traces}
    traces.sort(key=is_second.__getitem__)
    if not wanted and (len(traces), sum(is_second.values())) in ((1, 0), (1, 1), (2, 1)):
        return traces
    names = [each.name for each in traces if each.shape == traces[0].shape]
    option = shell_word(",".join(map("{}={}".format, ("signal", "reference"), names)))
    raise InputError(
        f"{contents.source} needs a signal, and any reference, among "
        f"{listed([each.described for each in blocks], 10)}. Name them as in --columns {option}"
    )


def stack_from(
    contents: Contents, options: FileOptions, settings: StackOptions, reference: str
) -> Stack:
    """The stack in a file, before any frame is read. `reference` is the user's setting."""
    roles = entries(options.columns)
    if not all(name and role in ("axis", "signal", "reference") for role, name in roles):
        raise InputError("for a stack, --columns takes delay=NAME, signal=NAME and reference=NAME")
    signals, references, swept = (
        [name for role, name in roles if role == each] for each in ("signal", "reference", "axis")
    )
    if references and not signals:
        raise InputError("--columns names a reference, but no signal")
    blocks = _signal_and_reference(contents, signals + references)
    if settings.reference_file is not None:
        other = read_file(Path(settings.reference_file).expanduser(), options)
        blocks += _signal_and_reference(other, signals)
    signal = blocks[0]
    given = settings.delays if settings.delays is not None else next(iter(swept), None)
    pair = False if blocks[1:] else True if reference in ("divide", "subtract") else None
    try:
        delays = find_delays(contents, signal, given, options)
        layout = find_layout(signal, delays, axis_names(settings.axes), pair)
    except Unclear as error:
        raise InputError(f"{contents.source}: {error}; give the delays with --delays") from None
    is_extra = len(blocks) + len(layout.table) > 3
    if is_extra or blocks[-1].shape != signal.shape:
        problem = "is a second one" if is_extra else f"has the shape {blocks[-1].shape}"
        raise InputError(
            f"{blocks[-1].source}: the reference {blocks[-1].label} of {signal.described} "
            f"{problem}; to do without it, give --columns {shell_word(f'signal={signal.name}')}"
        )
    if not (layout.delays >= 0).all():
        raise InputError(f"{contents.source}: a delay is negative or missing ({delays.origin})")
    frames = tuple(_frames(each, layout.y, layout.x) for each in blocks)
    if math.prod(frames[0].shape) > MAX_PIXELS:
        raise InputError(f"{contents.source} has more than the limit of 8192 x 8192 pixels")
    table = np.concatenate([layout.table + n * frames[0].count for n in range(len(frames))])
    words = f"signal {signal.label}"
    if blocks[1:]:
        is_apart = settings.reference_file is not None
        words += f", reference {Path(blocks[1].source).name if is_apart else blocks[1].label}"
    names = [name for name, _ in layout.axes]
    return Stack(
        contents.source,
        frames,
        table,
        layout.delays,
        layout.axes,
        f"{words}, delays {delays.origin}",
        ways="" if delays.count else ways_to_read(signal, delays, names),
        sample=_sample(contents),
        warnings=() if roles else contents.warnings,
    )


def _frames(block: Block, y: int, x: int) -> Frames:
    axes = [axis for axis, length in enumerate(block.stored.shape) if length != 1]
    return Frames(block.source, block.stored, axes[y], axes[x])


def _sample(contents: Contents) -> str | None:
    is_name = re.compile(r"(?i)(.*\.)?sample([ _]?name)?").fullmatch
    return next((text for path, text in contents.texts.items() if is_name(path[-1])), None)
