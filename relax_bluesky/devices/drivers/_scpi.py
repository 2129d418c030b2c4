"""Signal generators that take text commands through VISA: one driver, and a dialect for each."""

from dataclasses import dataclass
from math import inf
from typing import Any

from pydantic import field_validator

from ...errors import InstrumentError
from ...quantities import parse_choice
from .._instruments import Source
from ._vendor import import_client


@dataclass(frozen=True)
class Dialect:
    """The headers of the commands; each is also a query. Ranges are the widest of any model."""

    frequency: str
    power: str
    output: str
    error: str = ":SYST:ERR?"
    power_unit: str = " dBm"
    setup: tuple[str, ...] = (":FREQ:MODE CW", ":POW:MODE FIX")
    frequency_range: tuple[float, float] = (0.0, inf)
    power_range: tuple[float, float] = (-inf, inf)


DIALECTS = {
    "srs": Dialect("FREQ", "AMPR", "ENBR", "LERR?", "", (), (950e3, 6.075e9), (-110.0, 16.5)),
    "rohde-schwarz": Dialect(":FREQ", ":POW", ":OUTP:STAT"),
    "keysight": Dialect(":SOUR:FREQ", ":SOUR:POW", ":OUTP:STAT"),
}


class ScpiSource(Source):
    class Options(Source.Options):
        dialect: str
        address: str
        visa_library: str = ""

        @field_validator("dialect")
        @classmethod
        def _is_known(cls, dialect: str) -> str:
            return parse_choice(dialect, DIALECTS, "dialect")

    _visa: Any = None

    @property
    def _dialect(self) -> Dialect:
        return DIALECTS[self.options.dialect]

    @property
    def frequency_range(self) -> tuple[float, float]:
        return self._dialect.frequency_range

    @property
    def power_range(self) -> tuple[float, float]:
        return self._dialect.power_range

    def open(self) -> str:
        manager = import_client("pyvisa", "visa").ResourceManager(self.options.visa_library)
        self._visa = manager.open_resource(
            self.options.address,
            open_timeout=int(self.timeout * 1000),
            timeout=self.timeout * 1000,
            read_termination="\n",
            write_termination="\n",
        )
        identity = self._ask("*IDN?")
        self.off()
        self._send("*CLS", *self._dialect.setup)
        return identity

    def close(self) -> None:
        visa, self._visa = self._visa, None
        if visa is not None:
            visa.close()

    def off(self) -> None:
        self._switch(0)

    def _emit(self, frequency: float, power: float) -> None:
        dialect = self._dialect
        self._send(
            f"{dialect.power} {power:.2f}{dialect.power_unit}",
            f"{dialect.frequency} {frequency:.3f}",
        )
        # Some generators clip a value without complaint.
        tuned = float(self._ask(f"{dialect.frequency}?"))
        level = float(self._ask(f"{dialect.power}?"))
        if not (abs(tuned - frequency) <= 1 and abs(level - power) <= 0.06):
            raise InstrumentError(
                f"it was set to {frequency:.0f} Hz and {power:g} dBm, "
                f"but reports {tuned:.0f} Hz and {level:g} dBm"
            )
        self._switch(1)
        self._send()

    def _switch(self, state: int) -> None:
        output = self._dialect.output
        if float(self._ask(f"{output} {state};{output}?")) != state:
            raise InstrumentError(f"its output would not switch {'on' if state else 'off'}")

    def _send(self, *commands: str) -> None:
        """Send `commands`, wait until they have taken effect, and raise if any was refused."""
        self._ask(";".join([*commands, "*OPC?"]))
        error = self._ask(self._dialect.error)
        if int(error.split(",")[0]):
            after = f" after {'; '.join(commands)}" if commands else ""
            raise InstrumentError(f"it reports the error {error}{after}")

    def _ask(self, query: str) -> str:
        return str(self._visa.query(query)).strip()
