"""An NI card in place of the NI-DAQmx library, under the real `nidaqmx` package.

It gives the samples that the task's settings would give, right or wrong.
"""

import numpy as np
from nidaqmx import DaqError
from nidaqmx.constants import AcquisitionType, Edge, Level, TriggerType

EDGES_TERMINAL, WIDTH_TERMINAL, TIMEBASE, NO_DUPLICATES = 0x18C7, 0x18AA, 0x0143, 0x21AC
PAUSE_TYPE, PAUSE_SOURCE, PAUSE_WHEN = 0x1366, 0x1379, 0x1380
AVAILABLE, BUFFER = 0x1223, 0x186C
DETECTOR, GATE = "/Dev1/PFI8", "/Dev1/PFI9"


class Card:
    """`series` X counts empty gates. "M" needs to be told to, and "621x" also cannot pause."""

    def __init__(self, bench, series="X", gate_active_low=False):
        self.bench, self.series, self._inverted = bench, series, gate_active_low
        self.extra_gates = 0  # negative for lost ones
        self.burst = 2**19  # samples that arrive between two looks
        self.tasks = self.largest_read = 0

    def get_device_attribute_string(self, device, attribute):
        if device != "Dev1":
            raise DaqError("Device identifier is invalid.", -200220)
        return f"{self.series} series"

    def get_device_attribute_uint32(self, device, attribute):
        return 0x1ABCDEF

    def create_task(self, name):
        if self.tasks:
            raise DaqError("The specified resource is reserved.", -50103)
        self.tasks += 1
        self._settings = {BUFFER: 1000}
        self._due = self._arrived = self._read = self._total = 0
        return 1, True

    def clear_task(self, task):
        self.tasks -= 1
        self.bench.detectors.clear()

    def get_task_attribute_string(self, task, attribute):
        return "task"

    def internal_get_last_created_chan(self):
        return "Dev1/ctr0"

    def create_ci_count_edges_chan(self, task, counter, name, edge, initial, direction):
        self._settings["kind"], self._total = "edges", initial

    def create_ci_pulse_width_chan(self, task, counter, name, low, high, units, edge, scale):
        self._settings.update(kind="widths", opens=edge)

    def _set(self, task, *args):
        attribute, value = args[-2:]
        if attribute == NO_DUPLICATES and self.series == "X":
            raise DaqError("Specified property is not supported by the device.", -200452)
        self._settings[attribute] = value

    set_chan_attribute_string = set_chan_attribute_bool = set_buffer_attribute_uint32 = _set
    set_trig_attribute_string = set_trig_attribute_int32 = _set

    def cfg_samp_clk_timing(self, task, rate, source, edge, mode, samples):
        self._settings.update(clock=source, edge=edge, mode=mode)

    def cfg_implicit_timing(self, task, mode, samples):
        self._settings["mode"] = mode

    def start_task(self, task):
        told = self._settings
        opens, shuts = (Edge.FALLING, Edge.RISING)[:: 1 if self._inverted else -1]
        assert told["mode"] == AcquisitionType.CONTINUOUS.value
        if told["kind"] == "widths":
            wired = (told[WIDTH_TERMINAL], told[TIMEBASE]) == (GATE, DETECTOR)
            self._gated, self._late = told["opens"] == opens.value, 0
        elif self.series == "621x":
            raise DaqError("A sampled counter cannot be paused.", -200145)
        else:
            wired = (told["clock"], told[EDGES_TERMINAL]) == (GATE, DETECTOR)
            shut = Level.HIGH if self._inverted else Level.LOW
            pause = [told.get(key) for key in (PAUSE_TYPE, PAUSE_SOURCE, PAUSE_WHEN)]
            self._gated = pause == [TriggerType.DIGITAL_LEVEL.value, GATE, shut.value]
            self._late = int(told["edge"] != shuts.value)
        if wired:
            self.bench.detectors[:] = [self._detect]

    def _detect(self, photons, repetitions):
        self._photons = np.roll(photons, self._late) if self._gated else photons * 0 + photons.max()
        self._random = self.bench.noise()
        self._due = len(photons) * repetitions + self.extra_gates
        if self.series != "X" and not self._settings.get(NO_DUPLICATES):
            self._due = int(self._due * -np.expm1(-photons.mean()))

    def get_read_attribute_uint32(self, task, attribute):
        if attribute != AVAILABLE:
            return 1  # channels
        self._arrived = min(self._arrived + self.burst, self._due)
        return self._arrived - self._read

    def is_task_done(self, task):
        return False

    def read_counter_u32_ex(self, task, count, timeout, fill_mode, data):
        if self._arrived - self._read > self._settings[BUFFER]:
            raise DaqError("The application is not able to keep up with the hardware.", -200279)
        if count > self._arrived - self._read:
            raise DaqError("Some or all of the samples have not yet been acquired.", -200284)
        places = np.arange(self._read, self._read + count) % len(self._photons)
        samples = self._random.poisson(self._photons[places])
        if self._settings["kind"] == "edges":
            samples = self._total + np.cumsum(samples)
            self._total = samples[-1]
        data[:] = samples % 2**32
        self._read += count
        self.largest_read = max(self.largest_read, count)
        return data, count
