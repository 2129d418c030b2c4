"""What every reader gives: named arrays, and the texts beside them."""

import math
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import IO, Any

import numpy as np

from ..core.caveats import Caveat
from ..core.errors import InputError
from ..physics import Array
from ._text import header_unit, is_unit, scaled
from ._words import words_of
from .readers._stored import Stored

MAX_BYTES = 64_000_000


class Unclear(InputError):
    """The roles of a file's arrays are open. Whoever catches it names the file and an option."""


def check_unpacked(size: float, source: str) -> None:
    """Refuse data that would take `size` bytes, before they are unpacked."""
    if size > MAX_BYTES:
        raise InputError(f"{source} unpacks to more than the limit of {MAX_BYTES // 10**6} MB")


def all_bytes(file: IO[bytes], source: str, remedy: str = "") -> bytes:
    """For a format that cannot be read in parts."""
    raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise InputError(f"{source} is larger than the limit of {MAX_BYTES // 10**6} MB{remedy}")
    return raw


@dataclass
class Allowance:
    """Holds all that is read from one `source` to the limit."""

    source: str
    spent: float = 0

    def spend(self, size: float) -> None:
        """Call it before `size` bytes are read."""
        check_unpacked(self.spent + size, self.source)
        self.spent += size


class Named:
    """Numbers under a `heading`, inside the sheets, groups or structs that `group` lists.

    `unit` is one that the file states apart from the heading.
    """

    def __init__(
        self, source: str, group: tuple[str, ...], heading: str, values: Any, unit: str = ""
    ) -> None:
        self.source, self.group, self.heading, self.unit = source, group, heading, unit
        self._given, self.words = values, words_of(heading)

    @cached_property
    def values(self) -> Any:
        """Unchecked, and so only for telling what it is."""
        return self._given

    @property
    def name(self) -> str:
        """What ``--columns`` calls it."""
        return "/".join([*self.group, self.heading])

    @property
    def label(self) -> str:
        """What a message calls it."""
        return repr(self.name)

    @property
    def described(self) -> str:
        """Its label and its shape."""
        return f"{self.label} ({' x '.join(map(str, self.shape))})"

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.values)

    @property
    def varies(self) -> bool:
        return len(np.unique(self.values[~np.isnan(self.values)])) > 1

    @property
    def counts_rows(self) -> bool:
        """Whether it is like 0, 1, 2, ..., perhaps with gaps or in another order."""
        numbers = np.sort(self.values[~np.isnan(self.values)])
        steps = np.diff(numbers)
        return bool((numbers % 1 == 0).all() and (steps == 1).sum() >= 0.75 * len(steps))

    def place(self, point: int) -> str:
        """Where in the file a point is."""
        return f"point {point + 1}"

    def error(self, point: int, problem: str) -> InputError:
        return InputError(f"{self.source}, {self.place(point)}: {problem}")

    def numbers(self) -> Array:
        """The values, with NaN where one is missing. Infinity, as from 1 / 0, is missing too."""
        values = np.where(np.isinf(self.values), np.nan, self.values)
        if (np.abs(values) > 1e100).any():
            raise InputError(f"{self.source}: a value in {self.label} is out of range")
        return values

    def part(self, values: Array, suffix: str) -> "Named":
        """Some of its `values`, whose heading gains the `suffix`."""
        return Named(self.source, self.group, self.heading + suffix, np.squeeze(values), self.unit)

    def stated_unit(self, kind: str) -> str | None:
        """The unit of time or frequency that the file gives it, if any."""
        if self.unit and is_unit(self.unit, kind):
            return self.unit
        return header_unit(self.heading, kind)

    def with_units(self) -> tuple[Array, list[str]]:
        """Its numbers, and the unit that stands behind each, if any."""
        return self.numbers(), [""] * self.shape[0]

    def quantities(self, kind: str, unit: str | None) -> Array:
        """The values in SI units. `unit` is the user's, for a file that states none."""
        if unit is not None and not is_unit(unit, kind):
            raise InputError(f"--unit: {unit!r} is not a unit of {kind}")
        stated, name = self.stated_unit(kind), f"{self.source}: {self.label}"
        for other, who in ((unit, "--unit"), (header_unit(self.heading, kind), "its name")):
            if stated and other and scaled(1, stated, kind) != scaled(1, other, kind):
                raise InputError(f"{name} is in {stated}, but {who} says {other}")
        values, units = self.with_units()
        scale = cache(scaled)  # which is slow, and a counts table repeats its delays
        for point, (value, own) in enumerate(zip(values.tolist(), units, strict=True)):
            if own and not is_unit(own, kind):
                raise self.error(point, f"{value:g} {own} is not a {kind}")
            if known := own or stated or unit:
                values[point] = scale(value, known, kind)
            elif abs(value) > 0:
                small, large = ("s", "us") if kind == "time" else ("GHz", "MHz")
                example = large if (values > (0.5 if kind == "time" else 100)).any() else small
                raise InputError(
                    f"{name} names no unit of {kind}; add one to its name, as in "
                    f"'({example})', or give it with --unit, as in --unit {example}"
                )
        return values


class Block(Named):
    """An array of two or more axes. Its numbers are read only if they are asked for."""

    def __init__(
        self, group: tuple[str, ...], heading: str, stored: Stored, allowance: Allowance
    ) -> None:
        super().__init__(allowance.source, group, heading, None)
        self.stored, self._allowance = stored, allowance

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(length for length in self.stored.shape if length != 1)

    @cached_property
    def values(self) -> Any:
        self._allowance.spend(8 * math.prod(self.shape))
        return np.squeeze(self.stored.whole()).astype(float)


@dataclass
class Contents:
    """A file's `arrays`, its `texts` by name, and a sentence on each part that is `unread`."""

    source: str
    arrays: list[Named] = field(default_factory=list)
    texts: dict[tuple[str, ...], str] = field(default_factory=dict)
    unread: list[str] = field(default_factory=list)

    @property
    def warnings(self) -> tuple[Caveat, ...]:
        return tuple(Caveat("unread", f"not read: {part}") for part in self.unread[:3])
