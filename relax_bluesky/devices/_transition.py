"""The settings of a microwave transition, as signals that calibration can set."""

from collections.abc import Callable
from typing import Any

from ophyd import Component, Device, Signal
from ophyd.status import StatusBase

from ..errors import InputError
from ..quantities import parse_positive, parse_quantity
from ._config import TransitionTable
from ._instruments import Source
from ._tables import at_most_1_ms


class Setting(Signal):
    """A quantity kept in memory. It takes an SI number or text with a unit, and checks it."""

    def __init__(self, *, quantity: str, unit: str, **kwargs: Any) -> None:
        super().__init__(value=0.0, **kwargs)
        self._quantity, self._unit = quantity, unit
        self.check: Callable[[float], object] = lambda value: None

    def check_value(self, value: float | str) -> float:
        parse = parse_quantity if self._quantity == "power" else parse_positive
        number = parse(value, self._quantity, self.name)
        try:
            self.check(number)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        return number

    def put(self, value: float | str, **kwargs: Any) -> None:
        super().put(self.check_value(value), **kwargs)

    def set(self, value: float | str, **kwargs: Any) -> StatusBase:
        self.put(value)
        status = StatusBase()
        status.set_finished()
        return status

    def describe(self) -> dict[str, Any]:
        kind = {"dtype": "number", "dtype_numpy": "<f8", "shape": []}
        return {self.name: {"source": f"rig:{self.name}", **kind, "units": self._unit}}


class Transition(Device):
    """How the rig drives 0 <-> +1 or 0 <-> -1. A change applies from the next trigger."""

    frequency = Component(Setting, quantity="frequency", unit="Hz", kind="config")
    power = Component(Setting, quantity="power", unit="dBm", kind="config")
    pi_time = Component(Setting, quantity="time", unit="s", kind="config")

    def __init__(self, table: TransitionTable, source: Source, *, name: str) -> None:
        super().__init__(name=name)
        self.source_key, self.source = table.source, source
        self.frequency.check = source.check_frequency
        self.power.check = source.check_power
        self.pi_time.check = at_most_1_ms
        self.frequency.put(table.frequency)
        self.power.put(table.power)
        self.pi_time.put(table.pi_time)
