"""A sweep under way: the runs of each point, and the table that they fill."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp
from bluesky.utils import FailedStatus

from .. import tables
from ..devices import Rig
from ..documents import KEY, PRIMARY, RESULT, Streams, decode_result
from ..errors import InstrumentError
from ..inference import with_errors
from ..tables import FINISHED, SWEEP, RateTable
from ._following import Resonance
from ._positioners import connect, position_of
from ._relaxometry import relaxometry
from ._scans import FATAL, ScanLog
from ._settings import guess_from
from ._stubs import Plan, Stream
from ._tuning import NAMES, find_focus, focus_axes, retune
from ._upkeep import UPKEEP

logger = logging.getLogger("relax_bluesky")


class Points:
    """Measures the unfinished points of a sweep whose `definition` has been checked."""

    def __init__(
        self,
        rig: Rig,
        movers: Sequence[Any],
        definition: Mapping[str, Any],
        hook: Callable[[Any], Any],
        resume: RateTable | None,
        md: Mapping[str, Any],
    ) -> None:
        self._rig, self._movers, self._hook, self._md = rig, movers, hook, md
        self._definition = definition
        self._places = np.array(tables.points_of(definition))
        self._blank = tables.blank_rows(definition)
        self._rows = list(resume.rows if resume else self._blank)
        self._stored = {run.uid: run for run in resume._runs if KEY in run.start} if resume else {}
        self._focus = (
            focus_axes(rig, definition["axes"]) if "focus" in definition["calibrate"] else {}
        )
        self._resonances: dict[int, Resonance] = {}
        spent = resume.lab_time if resume else 0.0
        rig.clock.skip_to(spent)
        self._origin = rig.clock.now() - spent

    def measure(self) -> Plan[RateTable]:
        yield from self._prepare()
        for index, row in enumerate(self._rows):
            if row["stop_reason"] in FINISHED:
                continue
            try:
                yield from self._point(index)
            except FATAL:
                raise
            except Exception as error:
                logger.warning("point %d failed, and the sweep goes on: %s", index + 1, error)
                self._rows[index] = tables.failed_row(self._rows[index], str(error))
        uid = yield from self._summarise()
        axes, parameters = dict(self._definition["axes"]), tuple(self._definition["parameters"])
        return RateTable(SWEEP, uid, axes, parameters, self._rows, self._lab_time)

    @property
    def _lab_time(self) -> float:
        return self._rig.clock.now() - self._origin

    def _metadata(self, **entry: Any) -> dict[str, Any]:
        return {**self._md, SWEEP: {**self._definition, "origin": self._lab_time, **entry}}

    def _prepare(self) -> Plan[None]:
        yield from connect(self._rig, self._focus)
        start = []
        for mover in self._movers:
            start.append((yield from position_of(mover)))
        units = list(self._definition["axes"].values())
        for state, transition in self._rig.transitions.items():
            self._resonances[state] = Resonance(state, units, start, transition.frequency.get())
        for place, row in zip(self._places, self._rows, strict=True):
            self._learn(place, row)
        if self._rig.simulator is not None and self._stored:  # a real stage has stayed where it was
            for name, position in [*self._stored.values()][-1].start[SWEEP]["focus"].items():
                yield from bps.mv(self._rig.positioners[name], position)

    def _learn(self, place: Sequence[float], frequencies: Mapping[str, float]) -> None:
        for state, resonance in self._resonances.items():
            if not math.isnan(found := frequencies.get(f"frequency_{NAMES[state]}", math.nan)):
                resonance.found(place, found)

    def _point(self, index: int) -> Plan[None]:
        tuned = yield from self._tune(index)
        row = self._rows[index]
        partial = self._stored.get(row["uid"]) if not math.isnan(row[self._first]) else None
        settings = {k: v for k, v in self._definition["settings"].items() if k not in UPKEEP}
        if guess := self._guess(index):
            settings["guess"] = guess
        origin = self._lab_time - (row["lab_time"] if partial else 0.0)
        md = self._metadata(point=index + 1, origin=origin, **tuned)
        plan = relaxometry(self._rig, **settings, between_batches=self._hook, resume=partial, md=md)
        streams, opened = Streams(), []

        def follow(name: str, document: Mapping[str, Any]) -> None:
            """From the documents, since a run that fails records its result but returns none."""
            if name == "start":
                opened.append(document["uid"])
            for stream, data in streams.rows(name, document):
                if stream == RESULT:
                    result = decode_result(data, opened[-1])
                    self._rows[index] = tables.measured_row(self._blank[index], tuned, result)

        yield from bpp.subs_wrapper(plan, follow)

    @property
    def _first(self) -> str:
        return self._definition["parameters"][0]

    def _guess(self, index: int) -> dict[str, float]:
        """The rates of the nearest point that has good ones."""
        sizes = np.ptp(self._places, axis=0)
        distances = np.linalg.norm(
            (self._places - self._places[index]) / (sizes + (sizes == 0)), axis=1
        )
        guesses = (guess_from(self._rows[near]) for near in distances.argsort(kind="stable"))
        return next(filter(None, guesses), {})

    def _tune(self, index: int) -> Plan[dict[str, Any]]:
        """One run that moves to a point and calibrates there. Returns what it found."""
        rig, place = self._rig, self._places[index].tolist()
        tuned: dict[str, Any] = {"frequencies": {}, "focus": {}, "warnings": []}
        metadata = {
            "plan_name": "tune",
            "plan_args": dict(zip(self._definition["axes"], place, strict=True)),
            "motors": list(self._definition["axes"]),
            # After a run without this hint, BestEffortCallback misreads those of every later run.
            "hints": {"dimensions": [(["time"], PRIMARY)]},
            **self._metadata(point=index + 1),
        }

        @bpp.run_decorator(md=metadata)
        @bpp.stage_decorator([rig])
        def inner() -> Plan[None]:
            log = ScanLog(rig)
            try:
                yield from self._move(place)
                others = {}
                for state, resonance in self._resonances.items():
                    likeliest, *others[state] = resonance.predict(place)
                    yield from bps.mv(rig.transitions[state].frequency, likeliest)
                done = yield from find_focus(log, self._focus)
            except FailedStatus as failure:
                raise InstrumentError(f"a move failed: {failure.__cause__ or failure}") from failure
            done += yield from retune(log, self._definition["calibrate"], others)
            for each in done:
                if each.problem:
                    tuned["warnings"].append(f"{each.kind} on {each.name} failed: {each.problem}")
                elif each.kind == "odmr":
                    tuned["frequencies"][f"frequency_{each.name}"] = each.value
                elif each.kind == "focus":
                    tuned["focus"][each.name] = each.value

        yield from inner()
        self._learn(place, tuned["frequencies"])
        return tuned

    def _move(self, place: Sequence[float]) -> Plan[None]:
        yield from bps.checkpoint()
        yield from bps.mv(
            *(each for pair in zip(self._movers, place, strict=True) for each in pair)
        )
        reached = {}
        for mover in self._movers:
            position = yield from position_of(mover)
            reached[mover.name] = math.nan if position is None else position
        yield from Stream("position").record(reached)

    def _summarise(self) -> Plan[str]:
        """One run that holds the table, for those who see only documents."""
        definition = self._definition
        axes, lists = list(definition["axes"]), definition["positions"]
        metadata = {
            "plan_name": SWEEP,
            "plan_args": {"rig": self._rig.name, **definition["settings"]},
            "motors": axes,
            "num_points": len(self._rows),
            "shape": [len(values) for values in lists] if definition["grid"] else [len(self._rows)],
            "hints": {
                "dimensions": [([name], PRIMARY) for name in axes]
                if definition["grid"]
                else [(axes, PRIMARY)]
            },
            **self._metadata(),
        }
        hinted = with_errors(definition["parameters"])
        stream = _TableStream(hinted, tables.UNITS | definition["axes"])

        @bpp.run_decorator(md=metadata)
        def inner() -> Plan[None]:
            for row in self._rows:
                yield from stream.record(tables.flattened(row))

        return (yield from inner())


class _TableStream(Stream):
    def __init__(self, hinted: Sequence[str], units: Mapping[str, str]) -> None:
        super().__init__(PRIMARY, hinted=hinted)
        self._units = units

    def describe(self) -> dict[str, Any]:
        keys = super().describe()
        for name in keys.keys() & self._units.keys():
            keys[name] |= {"units": self._units[name]}
        return keys
