"""A shipped rig file, with an emulator behind each of its instruments."""

import sys
import tempfile
import tomllib
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from relax_bluesky.devices import RigConfig, load_rig
from relax_bluesky.devices.sim._bench import Bench
from relax_bluesky.devices.sim._settings import Simulator

from . import nidaq, pulseblaster, pulsestreamer, sources, timetagger

RIG_FILES = Path(__file__).parents[3] / "devices"


class Lab(ExitStack):
    """`edits` replace text in the rig file; the bench is wired as the edited file says."""

    def __init__(self, name, edits=(), series="X", emulate_camera=True, **simulator):
        super().__init__()
        self._patch = self.enter_context(pytest.MonkeyPatch.context())
        text = (RIG_FILES / f"{name}.toml").read_text(encoding="utf-8")
        for old, new in dict(edits).items():
            assert old in text, old
            text = text.replace(old, new)
        self._text, config = text, RigConfig.model_validate(tomllib.loads(text))
        self.bench = Bench(config, Simulator(**{"real_time": 1e-4, **simulator}))
        self.pulser = self._pulser(config.pulser)
        self.counter = self._counter(config, series, emulate_camera)
        self.sources = self._sources(config.sources)
        self.file = Path(self.enter_context(tempfile.TemporaryDirectory()), "rig.toml")
        self.file.write_text(self._text, encoding="utf-8")
        self._patch.setenv("RELAX_BLUESKY_LOCKS", str(self.file.with_name("locks")))
        try:
            self.rig = load_rig(self.file)
        except Exception:
            self.close()
            raise
        self.rig.clock = self.bench.clock  # so that the same seed gives the same run
        self.callback(self.rig.close)

    def _pulser(self, table):
        if table.driver == "pulsestreamer":
            pulser = pulsestreamer.PulseStreamer(self.bench)
            self.callback(pulser.close)
            self._patch.setenv("no_proxy", pulser.address)
            self._text = self._text.replace(table.address, pulser.address)
            return pulser
        clock = float(table.clock.removesuffix("MHz")) * 1e6
        pulser = pulseblaster.PulseBlaster(
            self.bench, clock, table.esr_pro, table.memory, table.shortest_instruction
        )
        self._patch.setattr("spinapi.spinapi._spinapi", pulser.library(), raising=False)
        return pulser

    def _counter(self, config, series, emulate_camera):
        low = config.pulser.active_low
        if config.counter.driver == "nidaq":
            return self._card(nidaq.Card(self.bench, series, "gate" in low))
        if config.counter.driver == "nidaq-analog":
            outputs = self.pulser.outputs
            return self._card(nidaq.AnalogCard(self.bench, series, outputs, config.pulser))
        if config.counter.driver == "micromanager" and emulate_camera:
            return self._camera(config)
        if config.counter.driver != "timetagger":
            return None

        def gate_width():
            steps, _ = self.pulser.outputs.played[-1]
            is_open = (np.array(steps.levels) >> config.pulser.channels["gate"] & 1) ^ (
                "gate" in low
            )
            return is_open @ steps.durations / np.sum(is_open > np.roll(is_open, 1))

        tagger = timetagger.TimeTagger(self.bench, gate_width, low)
        self._patch.setitem(sys.modules, "Swabian.TimeTagger", tagger)
        return tagger

    def _card(self, card):
        self._patch.setattr("nidaqmx.utils._select_interpreter", lambda *args: card)
        return card

    def _camera(self, config):
        from .micromanager import Sensor  # only the tests that need it pay for its import

        sensor = Sensor(self.bench, self.pulser.outputs, config)
        self._patch.setattr("pymmcore_plus.CMMCorePlus", sensor.core)
        return sensor

    def _sources(self, tables):
        tables = {key: table for key, table in tables.items() if "." not in table.driver}
        if all(table.driver == "windfreak" for table in tables.values()):
            synth = sources.SynthHD(self.bench, list(tables))
            self._patch.setattr("windfreak.device.Serial", synth)
            return dict.fromkeys(tables, synth)
        generators = {}
        for key, table in tables.items():
            generator = generators[key] = sources.Generator(self.bench, key, table.dialect)
            self.callback(generator.close)
            here = f'"{generator.address}"\nvisa_library = "@py"'
            self._text = self._text.replace(f'"{table.address}"', here)
        return generators
