"""What the tests of twins and drivers share."""

import numpy as np
from bluesky import RunEngine

from relax_bluesky import Batch, InstrumentError
from relax_bluesky.devices.conformance import Conformance
from relax_bluesky.documents import decode_batch, read_batches
from relax_bluesky.plans import relaxometry

from .emulators.lab import Lab

BLASTER = "pulseblaster-nidaq-srs"
ALL_LOW = {"active_low = []": 'active_low = ["laser", "gate", "plus", "minus"]'}
IMPATIENT = {'timeout = "10s"': 'timeout = "0.3s"'}
# The same board with a Time Tagger and a SynthHD.
TAGGER = {
    'driver = "nidaq"\ncounter = "Dev1/ctr0"\ndetector = "/Dev1/PFI8"\ngate = "/Dev1/PFI9"': (
        'driver = "timetagger"\ndetector = 1\ngate = 2\nsync = 3'
    ),
    "plus = 2, minus = 2": "plus = 2, minus = 2, sync = 7",
    'driver = "scpi"\ndialect = "srs"\nmodel = "SG384"': 'driver = "windfreak"\nchannel = "A"',
}


def dialect(name):
    """The same board with another maker's generator."""
    return {'dialect = "srs"\nmodel = "SG384"': f'dialect = "{name}"'}


def play(rig, shots, repetitions):
    """The counts of one batch."""
    rig.set(Batch(shots, repetitions)).wait(60)
    rig.trigger().wait(60)
    return decode_batch({key: reading["value"] for key, reading in rig.read().items()})[1]


def failure(rig, shots, repetitions=100):
    """The message of a batch that must fail."""
    try:
        play(rig, shots, repetitions)
    except InstrumentError as error:
        return str(error)
    raise AssertionError("the batch was accepted")


def run(plan, *subscribers):
    """The plan's result or error, and the batches that it recorded."""
    engine, documents = RunEngine(call_returns_result=True, context_managers=[]), []
    try:
        outcome = engine(plan, [lambda *pair: documents.append(pair), *subscribers]).plan_result
    except Exception as error:
        outcome = error
    return outcome, list(read_batches(documents))


def assert_recovers_the_rates(lab):
    result, batches = run(relaxometry(lab.rig, precision="5%", max_batch_time=3))
    assert result.stop_reason == "precision", result
    found, truth = result.estimate, lab.bench.rates()
    z = np.array([found.gamma_plus - truth.gamma_plus, found.gamma_minus - truth.gamma_minus])
    assert np.abs(z / [found.sigma_plus, found.sigma_minus]).max() < 3.5, found
    assert len(batches) > 2
    assert lab.bench.outputs_off


class Emulated(Conformance):
    """The shipped conformance tests, with the bench to watch the outputs."""

    name, edits, series = BLASTER, (), "X"
    readouts = 30_000

    def make_rig(self):
        self.lab = Lab(self.name, self.edits, self.series, f0=0.2)
        return self.lab.rig

    def play(self, shots, repetitions):
        outcome = super().play(shots, repetitions)
        assert self.lab.bench.levels == self.rig.pulser.idle, "a line is on between batches"
        return outcome

    def outputs_off(self):
        return self.lab.bench.outputs_off

    def teardown_method(self):
        self.lab.close()
