"""A sweep under way: the runs of each point, and the table that they fill."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp
from bluesky.utils import FailedStatus

from ...core.caveats import encode_warnings
from ...core.errors import InstrumentError
from ...core.logs import logger
from ...core.quantities import unit_factor
from ...documents import KEY, PRIMARY, RESULT, Streams, decode_result, tables
from ...documents.positions import Move
from ...documents.tables import FINISHED, SWEEP, RateTable
from ...inference import with_errors
from ...options import UpkeepOptions
from ...physics import GYROMAGNETIC_RATIO, NV, TRANSITIONS, Defect
from .._positioners import connect, position_of
from .._protocols import (
    BatchPlayer,
    Probing,
    continue_from,
    pass_time,
    require,
    time_on,
    transitions_of,
)
from .._runs import in_run, while_staged
from .._settings import applicable, guess_from
from .._stubs import FATAL, Plan, Stream, is_rehearsal, move
from ..calibrating._scans import Adjustment, ScanLog, defect_arguments, defect_of
from ..calibrating._tuning import find_focus, focus_axes, is_fixed, retune
from ..measuring._loop import Hook
from ..measuring._resume import resumed_options, take_up
from ..measuring._run import MeasuringRun


class Resonance:
    """One transition's frequency against the positions of axes with these `units`.

    It starts from `frequency` at the positions `start` (None where unknown), and takes any field
    to lie along the axis of the `defect`, until measured points say otherwise.

    >>> plus = Resonance(1, ["mT"], [28.0], 3.6547e9)
    >>> round(plus.predict([30.0])[0] / 1e9, 3)
    3.711
    >>> plus.found([30.0], 3.70e9), plus.found([32.0], 3.74e9)
    (None, None)
    >>> round(plus.predict([34.0])[0] / 1e9, 4)
    3.78
    """

    def __init__(
        self,
        state: int,
        units: Sequence[str],
        start: Sequence[float | None],
        frequency: float,
        defect: Defect = NV,
    ) -> None:
        tesla = np.array([unit_factor(unit, "field") or 0.0 for unit in units])
        # With several coils nothing says which lies along the axis.
        self._slope = state * GYROMAGNETIC_RATIO * tesla * (np.count_nonzero(tesla) == 1)
        self._start, self._frequency = start, frequency
        self._splitting = defect.zero_field_splitting
        self._places: list[Sequence[float]] = []
        self._frequencies: list[float] = []

    def found(self, place: Sequence[float], frequency: float) -> None:
        self._places.append(place)
        self._frequencies.append(frequency)

    def predict(self, place: Sequence[float]) -> list[float]:
        """The likeliest frequency at `place`, and then others worth a look."""
        if self._places:
            steps, frequencies = np.subtract(place, self._places), np.array(self._frequencies)
        else:
            start = [p if s is None else s for p, s in zip(place, self._start, strict=True)]
            steps, frequencies = np.subtract(place, [start]), np.array([self._frequency])
        sizes = np.abs(steps).max(axis=0)
        sizes[sizes == 0] = 1.0
        nearest, *near = np.linalg.norm(steps / sizes, axis=1).argsort(kind="stable")
        near = near[: 2 * len(place) - 1]
        spans = steps[nearest] - steps[near]
        excess = frequencies[near] - frequencies[nearest] - spans @ self._slope
        slope = self._slope + np.linalg.lstsq(spans / sizes, excess)[0] / sizes
        frequency, shift = frequencies[nearest], steps[nearest] @ slope
        guesses = [frequency + shift]
        if self._slope.any() and not near:  # the rig was tuned elsewhere, or the coil is reversed
            guesses += [self._splitting + self._slope @ place, frequency - shift]
        return [abs(float(guess)) for guess in guesses]


class Points:
    """Measures the unfinished points of a sweep whose `definition` has been checked."""

    def __init__(
        self,
        rig: BatchPlayer,
        movers: Sequence[Any],
        detectors: Sequence[Any],
        definition: Mapping[str, Any],
        hook: Hook,
        resume: RateTable | None,
        md: Mapping[str, Any],
    ) -> None:
        self._rig, self._movers, self._detectors = rig, movers, detectors
        self._definition, self._hook, self._md = definition, hook, md
        self._axes = definition["axes"]
        self._places = np.array(tables.points_of(definition))
        self._blank = tables.blank_rows(definition)
        self._rows = list(resume.rows if resume else self._blank)
        self._stored = {run.uid: run for run in resume.runs if KEY in run.start} if resume else {}
        self._spent = resume.lab_time if resume else 0.0
        self._focus = focus_axes(rig, self._axes) if "focus" in definition["calibrate"] else {}
        self._moves: list[Move] = []
        self._resonances: dict[int, Resonance] = {}

    def measure(self, given: Mapping[str, Any]) -> Plan[RateTable]:
        """The options that were `given` say what resuming accepts."""
        yield from self._prepare(given)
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
        axes, parameters = dict(self._axes), tuple(self._definition["parameters"])
        return RateTable(
            SWEEP,
            uid,
            axes,
            parameters,
            self._rows,
            self._lab_time,
            sample=tables.sample_in(self._md),
        )

    @property
    def _lab_time(self) -> float:
        return time_on(self._rig) - self._origin

    def _entries(self, **entry: Any) -> dict[str, Any]:
        return tables.sweep_metadata({**self._definition, "origin": self._lab_time, **entry})

    def _prepare(self, given: Mapping[str, Any]) -> Plan[None]:
        """Take up any earlier runs, and note from where each resonance is to be followed."""
        rig, last_place = self._rig, None
        played: dict[str, float] = {}
        if self._stored:
            run = list(self._stored.values())[-1]
            played, self._moves = yield from take_up(rig, run, given, swept=self._axes)
            last_place = self._places[(tables.sweep_entry(run.start) or {})["point"] - 1].tolist()
        continue_from(rig, self._spent)
        self._origin = time_on(rig) - self._spent
        yield from connect(rig, self._focus)
        here = []
        for mover in self._movers:
            here.append((yield from position_of(mover)))
        for state, transition in transitions_of(rig).items():
            if not is_fixed(transition, "frequency", self._axes):
                frequency = transition.frequency.get()
                as_played = frequency == played.get(f"{TRANSITIONS[state]}_frequency")
                start = last_place if last_place and as_played else here
                units = list(self._axes.values())
                self._resonances[state] = Resonance(state, units, start, frequency, defect_of(rig))
        for place, row in zip(self._places, self._rows, strict=True):
            self._learn(place, row)

    def _learn(self, place: Sequence[float], frequencies: Mapping[str, Any]) -> None:
        for state, resonance in self._resonances.items():
            found = frequencies.get(f"frequency_{TRANSITIONS[state]}", math.nan)
            if not math.isnan(found):
                resonance.found(place, found)

    def _point(self, index: int) -> Plan[None]:
        tuned = yield from self._tune(index)
        row = self._rows[index]
        # Upkeep is the hook's job. Were it the run's, resuming that alone would retune the axes.
        options = self._definition["settings"] | dict.fromkeys(UpkeepOptions.declared)
        has_rates = not math.isnan(row[self._definition["parameters"][0]])
        is_early = "no-t1" in row.get("warning_codes", ())  # its frames are good, but too few
        partial = self._stored.get(row["uid"]) if has_rates or is_early else None
        if guess := self._guess(index):
            options = applicable(options | {"guess": guess}, options.get("strategy"), self._rig)
        if partial:
            options = resumed_options(partial, options, self._rig)
        origin = self._lab_time - (row["lab_time"] if partial else 0.0)
        entries = self._entries(point=index + 1, origin=origin, **tuned)
        moves = self._moves if partial else ()
        run = MeasuringRun(self._rig, options, self._detectors, self._md, partial, moves)
        streams, opened = Streams(), []

        def follow(name: str, document: Mapping[str, Any]) -> None:
            """From the documents, since a run that fails records its result but returns none."""
            if name == "start":
                opened.append(document["uid"])
            for stream, data in streams.rows(name, document):
                if stream == RESULT:
                    result = decode_result(data, opened[-1])
                    self._rows[index] = tables.measured_row(self._blank[index], tuned, result)

        yield from bpp.subs_wrapper(run.measure(self._hook, entries), follow)

    def _guess(self, index: int) -> dict[str, float]:
        """The rates of the nearest point that has good ones."""
        sizes = np.ptp(self._places, axis=0)
        sizes[sizes == 0] = 1.0
        distances = np.linalg.norm((self._places - self._places[index]) / sizes, axis=1)
        guesses = (guess_from(self._rows[near]) for near in distances.argsort(kind="stable"))
        return next(filter(None, guesses), {})

    def _tune(self, index: int) -> Plan[dict[str, Any]]:
        """One run that moves to a point and calibrates there. Returns what it found."""
        rig, place = self._rig, self._places[index].tolist()
        arguments = dict(zip(self._axes, place, strict=True))
        metadata = {
            "plan_name": "tune",
            "plan_args": arguments | defect_arguments(defect_of(rig)),
            "motors": list(self._axes),
            # After a run without this hint, BestEffortCallback misreads those of every later run.
            "hints": {"dimensions": [(["time"], PRIMARY)]},
            **self._entries(point=index + 1),
        }
        # Staged within the run, so that a rig which cannot connect leaves a failed point.
        work = while_staged(self._move_and_calibrate(place), [rig])
        _, done = yield from in_run(rig, work, metadata, self._md)
        good = [each for each in done if not each.problem]
        frequencies = {f"frequency_{each.name}": each.value for each in good if each.kind == "odmr"}
        self._learn(place, frequencies)
        for state in transitions_of(rig).keys() - self._resonances.keys():  # it is swept
            swept = transitions_of(rig)[state].frequency.get()
            frequencies[f"frequency_{TRANSITIONS[state]}"] = swept
        return {
            "frequencies": frequencies,
            "focus": {each.name: each.value for each in good if each.kind == "focus"},
            **encode_warnings(warning for each in done for warning in each.failure),
        }

    def _move_and_calibrate(self, place: Sequence[float]) -> Plan[list[Adjustment]]:
        rig, kinds, others = self._rig, self._definition["calibrate"], {}
        try:
            yield from self._move(place)
            for state, resonance in self._resonances.items():
                likeliest, *others[state] = resonance.predict(place)
                yield from move({transitions_of(rig)[state].frequency: likeliest})
            if not kinds:
                return []
            log = ScanLog(
                require(rig, Probing, "calibrating"), self._definition["settings"]["retries"]
            )
            done = yield from find_focus(log, self._focus)
        except FailedStatus as failure:
            raise InstrumentError(f"a move failed: {failure.__cause__ or failure}") from failure
        return done + (yield from retune(log, kinds, others, self._axes))

    def _move(self, place: Sequence[float]) -> Plan[None]:
        yield from move(dict(zip(self._movers, place, strict=True)))
        if settle := self._definition["settle"]:
            rehearsal = yield from is_rehearsal()
            yield from bps.sleep(settle if rehearsal else pass_time(self._rig, settle))
            yield from bps.checkpoint()
        reached = {}
        for mover in self._movers:
            position = yield from position_of(mover)
            reached[mover.name] = math.nan if position is None else position
        yield from Stream("position").record(reached)

    def _summarise(self) -> Plan[str]:
        """One run that holds the table, for those who see only documents."""
        definition = self._definition
        axes, grid = list(self._axes), definition["grid"]
        dimensions = [[name] for name in axes] if grid else [axes]
        metadata = {
            "plan_name": SWEEP,
            "plan_args": {"rig": self._rig.name, **definition["settings"]},
            "motors": axes,
            "num_points": len(self._rows),
            "shape": [*map(len, definition["positions"])] if grid else [len(self._rows)],
            "hints": {"dimensions": [(names, PRIMARY) for names in dimensions]},
            **self._entries(),
        }
        units = {name: {"units": unit} for name, unit in (tables.UNITS | self._axes).items()}
        stream = Stream(PRIMARY, hinted=with_errors(definition["parameters"]), data_keys=units)

        def work() -> Plan[None]:
            for row in self._rows:
                yield from stream.record(tables.flattened(row))

        uid, _ = yield from in_run(self._rig, work(), metadata, self._md)
        return uid
