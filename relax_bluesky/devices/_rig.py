"""The rig: one Bluesky device that is set to a batch, triggered, and read for its counts."""

import time
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from ophyd import Device, Staged
from ophyd.status import StatusBase

from ..documents import describe_batch, encode_batch
from ..errors import InputError, InstrumentError
from ..physics import Batch, Shot
from ._clock import Clock
from ._config import RigConfig, key_prefix
from ._instruments import Counter, Pulser, Source
from ._player import Player, Program
from ._probe import Prober
from ._sequence import TRANSITIONS, Sequence, check_steps, compile_batch
from ._transition import Transition
from ._worker import Job, Worker

if TYPE_CHECKING:
    from .sim._bench import Bench

_STEPS_PER_SHOT = 10  # eight edges, and room to split a long delay
_MOST_SHOTS = 200  # longer cycles gain nothing, and interleave more slowly


class Rig(Device):
    """A pulser, a counter and microwave sources. Get one from `load_rig` or `simulated_rig`.

    >>> from relax_bluesky.devices import simulated_rig
    >>> rig = simulated_rig()
    >>> rig.set(Batch([Shot(0, 0, "100us"), Shot(1, 0, "100us")], 100_000)).wait()
    >>> rig.trigger().wait()
    >>> round(rig.clock.now(), 1)
    21.8

    `transitions` maps 1 and -1, also `plus` and `minus`, to devices with the signals
    `frequency`, `power` and `pi_time`. `probe` plays single points for calibration.
    `simulator` is the simulated bench, or None.
    """

    def __init__(
        self,
        config: RigConfig,
        pulser: Pulser,
        counter: Counter,
        sources: Mapping[str, Source],
        positioners: Callable[[], dict[str, Any]],
        simulator: "Bench | None" = None,
        *,
        name: str = "rig",
    ) -> None:
        super().__init__(name=name)
        self._prefix = key_prefix(name)
        self.config, self.simulator = config, simulator
        self.pulser, self.counter, self.sources = pulser, counter, dict(sources)
        self.clock = Clock() if simulator is None else simulator.clock
        self.transitions = {
            state: Transition(table, sources[table.source], name=f"{name}_{line}")
            for state, line in TRANSITIONS.items()
            for key, table in config.transitions.items()
            if key == line
        }
        for state, transition in self.transitions.items():
            setattr(self, TRANSITIONS[state], transition)
        self.probe = Prober(self, name=f"{self._prefix}probe")
        self._make_positioners = positioners
        self._player = Player(pulser, counter, sources, config.timeout)
        self.instruments = self._player.instruments
        self._worker = Worker(self._player.recover, patience=3 * config.timeout)
        self._batch: Batch | None = None
        self._program: tuple[Any, Program] | None = None
        self._reading: dict[str, Any] | None = None

    @cached_property
    def positioners(self) -> dict[str, Any]:
        """The rig file's positioners by name, made when first asked for."""
        return self._make_positioners()

    def record(self) -> dict[str, Any]:
        """The rig file as JSON holds it, with the transitions as they are tuned now."""
        tables = self.config.model_dump(mode="json")
        for state, transition in self.transitions.items():
            tables["transitions"][TRANSITIONS[state]].update(transition.get()._asdict())
        return tables

    def continue_from(self, lab_time: float, positions: Mapping[str, float] | None = None) -> None:
        """Take up a simulation at `lab_time`. A real bench needs nothing: it has stayed as it was.

        The simulated positioners among `positions`, by their keys in the rig file, are put back.
        """
        self.clock.skip_to(lab_time)
        for key, position in (positions or {}).items():
            if (
                key in self.config.positioners
                and self.config.positioners[key].driver == "simulated"
            ):
                self.positioners[key].put_back(position)

    def agent_settings(self) -> dict[str, Any]:
        """The arguments of `Agent` that the rig dictates."""
        sequence = self.compile(Batch([Shot(0, 0, 0.0)], 1))
        return {
            "shot_overhead": sequence.shot_overhead,
            "dead_time": sequence.dead_time,
            "deshelving": sequence.deshelving,
            "delay_offset": sequence.delay_offset,
            "max_shots": min(self.pulser.limits.steps // _STEPS_PER_SHOT, _MOST_SHOTS),
            "microwaves": self.config.microwaves,
        }

    def compile(self, batch: Batch) -> Sequence:
        """The sequence that would play `batch`, checked against the pulser's limits."""
        return self._prepare(batch).sequence

    def _prepare(self, batch: Batch, changes: Mapping[str, float] | None = None) -> Program:
        """Compile, with `changes` to the settings of the transitions that `batch` drives."""
        if not isinstance(batch, Batch):
            raise InputError(f"a rig is set to a Batch, not to {batch!r}")
        driven = {state for shot in batch.shots for state in (shot.prepare, shot.read)} - {0}
        if len(driven) == 2 and self.config.microwaves == "alternating":
            raise InputError("this rig has one microwave source, so a batch drives one transition")
        pi_times, tones = {}, {}
        for state, transition in self.transitions.items():
            values = {name: getattr(transition, name).get() for name in transition.component_names}
            if state in driven:
                for name, value in (changes or {}).items():
                    values[name] = getattr(transition, name).check_value(value)
                tones[transition.source_key] = (values["frequency"], values["power"])
            pi_times[state] = values["pi_time"]
        key = (batch, pi_times, tones)
        if self._program is None or self._program[0] != key:
            sequence = compile_batch(batch, self.config.timing, pi_times, self.pulser.limits)
            steps = sequence.steps(self.pulser.options.channels, self.pulser.options.active_low)
            check_steps(steps, self.pulser.limits)
            self.pulser.check(steps)
            self._program = (key, Program(sequence, steps, tones))
        return self._program[1]

    def _load(self, program: Program) -> StatusBase:
        limit = self._player.time_limit(program) - program.duration
        return self._worker.start(lambda job: self._player.load(program), limit)

    def _play(
        self, program: Program, overhead: str, keep: Callable[[NDArray[np.int64]], None]
    ) -> StatusBase:
        settings = self.config.simulator
        seconds = 0.0 if settings is None else getattr(settings, overhead)

        def work(job: Job) -> None:
            job.sleep(self.clock.advance(seconds))
            counts = self._player.play(program, job)
            if Staged.yes not in (self._staged, self.probe._staged):
                self._player.off()
            job.sleep()
            keep(counts)

        return self._worker.start(work, self._player.time_limit(program) + seconds)

    def set(self, batch: Batch) -> StatusBase:
        """Compile and upload `batch`. One that cannot be played raises InputError at once."""
        program = self._prepare(batch)
        self._batch = batch
        return self._load(program)

    def trigger(self) -> StatusBase:
        """Play the batch that was set. The status fails with InstrumentError on any fault."""
        if self._batch is None:
            raise InputError("set the rig to a Batch before triggering it")
        program = self._prepare(self._batch)
        self._reading = None

        def keep(counts: NDArray[np.int64]) -> None:
            now, data = time.time(), encode_batch(program.sequence.batch, counts)
            self._reading = {
                self._prefix + key: {"value": data[key], "timestamp": now} for key in data
            }

        return self._play(program, "overhead", keep)

    def read(self) -> dict[str, Any]:
        """The batch really played by the last trigger, and its counts."""
        if self._reading is None:
            raise InstrumentError("the rig has no counts: no trigger has run to its end")
        return {key: dict(reading) for key, reading in self._reading.items()}

    def describe(self) -> dict[str, Any]:
        keys = describe_batch(f"rig:{self.config.name}")
        return {self._prefix + name: key for name, key in keys.items()}

    def read_configuration(self) -> dict[str, Any]:
        now = time.time()
        readings = {
            f"{self.name}_{name}": {"value": value, "timestamp": now}
            for name, value in self.config.timing
        }
        for part in self._parts():
            readings.update(part.read_configuration())
        return readings

    def describe_configuration(self) -> dict[str, Any]:
        keys = {
            f"{self.name}_{name}": {
                "source": "rig file",
                "dtype": "number",
                "shape": [],
                "units": "s",
            }
            for name, _ in self.config.timing
        }
        for part in self._parts():
            keys.update(part.describe_configuration())
        return keys

    def _parts(self) -> list[Device]:
        return [*self.transitions.values(), *self.instruments.values()]

    def connect(self, *keys: str) -> dict[str, str]:
        """Connect to the `instruments` named, or to all, with outputs off. Returns identities."""
        self.pause()
        self._player.connect(*keys)
        return {key: self.instruments[key].identity.get() for key in keys or self.instruments}

    def close(self) -> None:
        """Switch off and disconnect, so that another program can use the instruments."""
        self._worker.interrupt(self._player.close)

    def stage(self) -> list[object]:
        """Connect, with laser and microwaves off."""
        self.connect()
        self._staged = Staged.yes
        return [self]

    def unstage(self) -> list[object]:
        """Leave laser and microwaves off."""
        self._staged = Staged.no
        self.pause()
        return [self]

    def stop(self, *, success: bool = False) -> None:
        """Drop the batch being played, and switch laser and microwaves off."""
        error = None if success else InstrumentError("the rig was stopped")
        self._worker.interrupt(self._player.off, error)

    def pause(self) -> None:
        """As `stop`, without failing: the RunEngine triggers again when it resumes."""
        self.stop(success=True)

    def __repr__(self) -> str:
        return f"<Rig {self.config.name!r}>"
