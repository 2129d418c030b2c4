"""The rig file: its tables, and the rules that hold between them."""

import tomllib
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from ..errors import InputError
from ._sequence import Timing
from ._tables import Brief, Frequency, Power, Table, Time, Whole
from .sim._settings import Simulator

VERSION = 1
Line = Literal["laser", "gate", "sync", "plus", "minus"]
_Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")]


def key_prefix(rig_name: str) -> str:
    """What stands before a rig's counts, probe and positioners: nothing, for the default name."""
    return "" if rig_name == "rig" else f"{rig_name}_"


class InstrumentTable(Table):
    """An instrument. Its driver checks the keys that are its own."""

    model_config = ConfigDict(extra="allow")
    driver: str


class PulserTable(InstrumentTable):
    channels: dict[Line, Whole]
    active_low: list[Line] = Field(default_factory=list)


class SourceTable(InstrumentTable):
    max_power: Power


class TransitionTable(Table):
    source: str
    frequency: Frequency
    power: Power
    pi_time: Brief


class PositionerTable(Table):
    """Any ophyd or ophyd-async positioner: `driver(*args, **kwargs, name=its key)`."""

    driver: str
    args: list[Any] = Field(default_factory=list)
    kwargs: dict[str, Any] = Field(default_factory=dict)
    unit: str = ""
    focus_range: Annotated[float, Field(gt=0)] | None = None


class RigConfig(Table):
    """A rig file, validated, with its quantities in SI units."""

    version: Literal[1]
    name: str = "rig"
    timeout: Annotated[Time, Field(le=3600)] = 10.0
    timing: Timing = Field(default_factory=Timing)
    pulser: PulserTable
    counter: InstrumentTable
    sources: dict[_Name, SourceTable] = Field(default_factory=dict)
    transitions: dict[Literal["plus", "minus"], TransitionTable] = Field(default_factory=dict)
    positioners: dict[_Name, PositionerTable] = Field(default_factory=dict)
    simulator: Simulator | None = None

    @model_validator(mode="after")
    def _transitions_have_sources(self) -> Self:
        for name, transition in self.transitions.items():
            if transition.source not in self.sources:
                raise ValueError(
                    f"transitions.{name}.source: there is no [sources.{transition.source}]"
                )
            if transition.power > (ceiling := self.sources[transition.source].max_power):
                raise ValueError(
                    f"transitions.{name}.power: {transition.power:g} dBm is above "
                    f"sources.{transition.source}.max_power, {ceiling:g} dBm"
                )
        return self

    @model_validator(mode="after")
    def _lines_have_channels(self) -> Self:
        channels, low = self.pulser.channels, self.pulser.active_low
        for line in ("laser", "gate", *self.transitions, *low):
            if line not in channels:
                raise ValueError(f"pulser.channels.{line}: this key is missing")
        for one, other in combinations(channels, 2):
            if channels[one] != channels[other]:
                continue
            if {one, other} != {"plus", "minus"} or self.microwaves == "both":
                raise ValueError(f"pulser.channels: {one} and {other} share a channel")
            if (one in low) != (other in low):
                raise ValueError("pulser.active_low: plus and minus share a channel; list both")
        return self

    @property
    def microwaves(self) -> str:
        """Which transitions one batch can drive: both, alternating, plus, minus or none."""
        if len(self.transitions) < 2:
            return next(iter(self.transitions), "none")
        sources = {transition.source for transition in self.transitions.values()}
        return "both" if len(sources) == 2 else "alternating"


def read_rig_file(path: Path) -> dict[str, Any]:
    """The tables of a rig file whose version this release can read."""
    try:
        with path.open("rb") as file:
            raw = file.read(1_000_001)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if len(raw) > 1_000_000:
        raise InputError("at over 1 MB, it is no rig file")
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = 'a quantity goes in quotes, like "400ns"'
        raise InputError(f"it is not valid TOML: {error}; {hint}") from None
    version = tables.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"version: it is in format {version}, and this release reads up to {VERSION}; "
            "upgrade relax-bluesky"
        )
    return tables
