"""From a rig file to a rig: finds the drivers, and lets each check its own keys."""

import os
import re
import sys
from functools import partial
from importlib import import_module
from itertools import combinations
from pathlib import Path
from typing import Any

from ..errors import InputError, InstrumentError
from ..physics import Batch, Shot
from ..quantities import parse_choice, parse_quantity
from ._config import InstrumentTable, RigConfig, key_prefix, read_rig_file
from ._instruments import Counter, Pulser, Source
from ._rig import Rig
from ._tables import validate
from .sim._bench import Bench
from .sim._nv import resonances
from .sim._positioners import SimulatedPositioner
from .sim._twins import Twin

DRIVERS: dict[type, dict[str, str]] = {
    Pulser: {
        "simulated": ".sim._twins.SimulatedPulser",
        "pulsestreamer": ".drivers._pulsestreamer.PulseStreamer",
        "pulseblaster": ".drivers._pulseblaster.PulseBlaster",
    },
    Counter: {
        "simulated": ".sim._twins.SimulatedCounter",
        "nidaq": ".drivers._nidaq.NiDaq",
        "timetagger": ".drivers._timetagger.TimeTagger",
    },
    Source: {
        "simulated": ".sim._twins.SimulatedSource",
        "scpi": ".drivers._scpi.ScpiSource",
        "windfreak": ".drivers._windfreak.Windfreak",
    },
}
_SIMULATED_POSITIONERS = {
    "magnet": {"driver": "simulated", "unit": "T"},
    "x": {"driver": "simulated", "unit": "m", "focus_range": 0.8e-6},
    "y": {"driver": "simulated", "unit": "m", "focus_range": 0.8e-6},
    "z": {"driver": "simulated", "unit": "m", "focus_range": 2.4e-6},
}


def load_rig(path: str | os.PathLike[str], *, name: str = "rig", **simulator: Any) -> Rig:
    """The rig that the file at `path` describes. Nothing is connected until it is used.

    A `name` goes before those of the rig's parts and data keys, so that two rigs can share a run.
    The other keywords, `simulator`, replace keys of a [simulator] table, such as ``seed=1``.
    """
    _check_name(name)
    path = Path(path)
    try:
        tables = read_rig_file(path)
        config = validate(RigConfig, tables, typed=True)
        if simulator and config.simulator is None:
            raise InputError(f"it is a real rig, so {', '.join(simulator)} cannot be chosen")
        if simulator:
            tables["simulator"].update(simulator)
            config = validate(RigConfig, tables, typed=False)
        return _build(config, path.resolve().parent, name)
    except InputError as error:
        raise InputError(f"rig file {path}: {error}") from None


def simulated_rig(*, microwaves: str = "both", name: str = "rig", **simulator: Any) -> Rig:
    """A calibrated rig on a simulated NV centre, by default with rates of 3/ms and 1/ms.

    `microwaves` is both, alternating (one source), plus, minus or none. `name` is as in
    `load_rig`. The other keywords, `simulator`, are the keys of a rig file's [simulator] table. A
    rate may also be a function of (field, time), and `background` one of the time in the dark.

    >>> rig = simulated_rig(gamma_plus="10/ms", drift="10%", seed=1)
    >>> rig.simulator.rates().gamma_plus
    10000.0
    """
    _check_name(name)
    parse_choice(microwaves, ("both", "alternating", "plus", "minus", "none"), "microwaves")
    frequencies = resonances(parse_quantity(simulator.get("field", 0.028), "field"))
    transitions = {
        line: {
            "source": "a" if line == "plus" or microwaves != "both" else "b",
            "frequency": float(frequency),
            "power": -10.0,
            "pi_time": 80e-9,
        }
        for line, frequency in zip(("plus", "minus"), frequencies, strict=True)
        if microwaves in ("both", "alternating", line)
    }
    channels = {"laser": 0, "gate": 1, "sync": 2, "plus": 3, "minus": 3 + (microwaves == "both")}
    tables = {
        "version": 1,
        "name": "simulated",
        "timing": {"laser_lag": 500e-9},
        "pulser": {"driver": "simulated", "channels": channels},
        "counter": {"driver": "simulated"},
        "sources": {
            table["source"]: {"driver": "simulated", "max_power": 0.0}
            for table in transitions.values()
        },
        "transitions": transitions,
        "positioners": _SIMULATED_POSITIONERS,
        "simulator": simulator,
    }
    try:
        return _build(validate(RigConfig, tables, typed=False), None, name)
    except InputError as error:
        raise InputError(str(error).replace("simulator.", "")) from None


def _check_name(name: str) -> None:
    """A catalog takes data keys of up to about 60 characters, and keeps "ts_" for itself."""
    if not isinstance(name, str) or not re.fullmatch(r"(?!ts(_|$))[A-Za-z]\w{0,23}", name, re.A):
        raise InputError(
            "a rig's name is a letter and up to 23 more letters, digits or underscores, "
            f"and its first word is not ts; {name!r} will not do"
        )


def _build(config: RigConfig, folder: Path | None, rig_name: str) -> Rig:
    bench = None if config.simulator is None else Bench(config, config.simulator)

    def make(kind: type, table: InstrumentTable, key: str) -> Any:
        known = DRIVERS[kind]
        if table.driver not in known and "." not in table.driver:
            raise InputError(
                f"{key}.driver: unknown driver {table.driver!r}; choose from {', '.join(known)}, "
                'or name a class like "my_module.MyDriver"'
            )
        driver = _find_class(known.get(table.driver, table.driver), key, folder)
        if not issubclass(driver, kind):
            raise InputError(f"{key}.driver: {table.driver} is not a {kind.__name__}")
        if missing := sorted(driver.__abstractmethods__):
            raise InputError(f"{key}.driver: {table.driver} lacks {', '.join(missing)}")
        if issubclass(driver, Twin) != (bench is not None):
            raise InputError(
                f"{key}.driver: either every instrument is simulated and the file has a "
                "[simulator] table, or none is and it has none"
            )
        keys = dict(table)
        if kind is Source:
            keys["max_power"] = f"{keys['max_power']!r}dBm"  # as typed, like the driver's own keys
        own = validate(driver.Options, keys, key=key, typed=True)
        name = f"{rig_name}_" + key.replace("sources.", "source_")
        instrument = driver(own, name=name, timeout=config.timeout)
        if isinstance(instrument, Twin) and bench is not None:
            instrument.bench, instrument.key = bench, key.removeprefix("sources.")
        return instrument

    pulser = make(Pulser, config.pulser, "pulser")
    counter = make(Counter, config.counter, "counter")
    counter.active_low = frozenset(config.pulser.active_low)
    sources = {key: make(Source, table, f"sources.{key}") for key, table in config.sources.items()}
    _check_instruments(config, pulser, counter, sources)
    for name, table in config.positioners.items():
        if table.driver == "simulated" and (bench is None or name not in _SIMULATED_POSITIONERS):
            raise InputError(f"positioners.{name}: a simulated rig has magnet, x, y and z only")
    positioners = partial(_positioners, config, bench, folder, key_prefix(rig_name))
    rig = Rig(config, pulser, counter, sources, positioners, bench, name=rig_name)
    for state in (0, *rig.transitions):
        rig.compile(Batch([Shot(state, state, 0.0), Shot(state, 0, 1e-3)], 1))
    return rig


def _check_instruments(
    config: RigConfig, pulser: Pulser, counter: Counter, sources: dict[str, Source]
) -> None:
    for line, channel in config.pulser.channels.items():
        if channel >= (count := pulser.limits.channels):
            raise InputError(f"pulser.channels.{line}: the pulser has channels 0 to {count - 1}")
    if counter.needs_sync and "sync" not in config.pulser.channels:
        raise InputError(f"pulser.channels.sync: the {config.counter.driver} counter needs it")
    for one, other in combinations(config.sources, 2):
        first, second = (config.sources[name].model_extra for name in (one, other))
        if first and first == second:
            raise InputError(f"sources.{other}: it is the same instrument as sources.{one}")
    for name, table in config.transitions.items():
        for key in ("frequency", "power"):
            try:
                getattr(sources[table.source], f"check_{key}")(getattr(table, key))
            except InputError as error:
                raise InputError(f"transitions.{name}.{key}: {error}") from None


def _positioners(
    config: RigConfig, bench: Bench | None, folder: Path | None, prefix: str
) -> dict[str, Any]:
    positioners = {}
    for name, table in config.positioners.items():
        if table.driver == "simulated" and bench is not None:
            positioners[name] = SimulatedPositioner(
                bench, name, name=prefix + name, unit=table.unit
            )
            continue
        driver = _find_class(table.driver, f"positioners.{name}", folder)
        try:
            positioners[name] = driver(*table.args, **{"name": prefix + name, **table.kwargs})
        except TypeError as error:
            raise InputError(f"positioners.{name}: wrong args or kwargs: {error}") from None
        except Exception as error:
            raise InstrumentError(f"positioners.{name} ({table.driver}): {error}") from error
    return positioners


def _find_class(path: str, key: str, folder: Path | None) -> Any:
    """The class at a dotted path. Its module may be installed, or lie beside the rig file."""
    module, _, name = path.rpartition(".")
    beside = [] if folder is None else [str(folder)]
    sys.path += beside
    try:
        found = getattr(import_module(module, __package__), name)
    except Exception as error:
        raise InputError(f"{key}.driver: cannot import {path}: {error}") from None
    finally:
        for entry in beside:
            sys.path.remove(entry)
    if not isinstance(found, type):
        raise InputError(f"{key}.driver: {path} is not a class")
    return found
