"""The commands of each family of signal generators."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf


@dataclass(frozen=True)
class Correction:
    """A setting that makes the output differ from the number that is sent and read back.

    Unless it is `required`, a model may lack it. `neutral` is the value at which it does nothing.
    If it switches several things, it is harmless while the query `kind` gives one of `harmless`.
    """

    name: str
    header: str
    neutral: float = 0.0
    required: bool = False
    kind: str = ""
    harmless: tuple[str, ...] = ()


@dataclass(frozen=True)
class Dialect:
    """The headers of the commands; each is also a query. Ranges are the widest of any model.

    `highest_frequency` is that of each model, where the instrument itself would not refuse more.
    """

    frequency: str
    power: str
    output: str
    error: str = ":SYST:ERR?"
    power_unit: str = " dBm"
    setup: tuple[str, ...] = (":FREQ:MODE CW", ":POW:MODE FIX", ":UNIT:POW DBM")
    corrections: tuple[Correction, ...] = ()
    pulse_modulation: str = ""
    level_control: str = ""
    power_search: str = ""
    frequency_range: tuple[float, float] = (0.0, inf)
    power_range: tuple[float, float] = (-inf, inf)
    highest_frequency: Mapping[str, float] = field(default_factory=dict)

    @property
    def optional_headers(self) -> list[str]:
        """The settings that some models lack."""
        headers = [each.header for each in self.corrections if not each.required]
        headers += [self.pulse_modulation, self.level_control, self.power_search]
        return [header for header in headers if header]


_CORRECTIONS = (
    Correction("level offset", ":SOUR:POW:OFFS", required=True),
    Correction("frequency offset", ":SOUR:FREQ:OFFS"),
    Correction("frequency multiplier", ":SOUR:FREQ:MULT", neutral=1.0),
    Correction("amplitude modulation", ":SOUR:AM:STAT"),
    Correction("frequency modulation", ":SOUR:FM:STAT"),
)
_REFERENCES = (
    Correction("amplitude reference mode", ":SOUR:POW:REF:STAT"),
    Correction("frequency reference mode", ":SOUR:FREQ:REF:STAT"),
)
# Types 0 to 3 are AM, FM, phase modulation and a sweep. The rest are pulse, blank and IQ.
_SRS_MODULATION = Correction(
    "modulation", "MODL", required=True, kind="TYPE?", harmless=("4", "5", "6", "7")
)
# With the doubler option, these take twice the frequency, which leaves only by the rear panel.
_SRS_TYPE_N = {
    **dict.fromkeys(("SG382", "SG392"), 2.025e9),
    **dict.fromkeys(("SG384", "SG394"), 4.05e9),
    **dict.fromkeys(("SG386", "SG396"), 6.075e9),
}

DIALECTS = {
    "srs": Dialect(
        "FREQ",
        "AMPR",
        "ENBR",
        error="LERR?",
        power_unit="",
        setup=(),
        corrections=(_SRS_MODULATION,),
        frequency_range=(950e3, 6.075e9),
        power_range=(-110.0, 16.5),
        highest_frequency=_SRS_TYPE_N,
    ),
    "rohde-schwarz": Dialect(
        ":FREQ",
        ":POW",
        ":OUTP:STAT",
        corrections=_CORRECTIONS,
        pulse_modulation=":SOUR:PULM:STAT",
        level_control=":SOUR:POW:ALC:STAT",
    ),
    "keysight": Dialect(
        ":SOUR:FREQ",
        ":SOUR:POW",
        ":OUTP:STAT",
        corrections=_CORRECTIONS + _REFERENCES,
        pulse_modulation=":SOUR:PULM:STAT",
        level_control=":SOUR:POW:ALC:STAT",
        power_search=":SOUR:POW:ALC:SEAR",
    ),
}
