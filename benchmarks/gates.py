"""Memory and time to take up to 1e7 gates, against keeping every sample of the same batch.

The NI-DAQmx drivers, for a counter and for a photodiode with four samples in each gate, run
through the real `nidaqmx` package on the tests' emulated card. The figures include the emulator,
which draws each sample as it is read.
"""

import time
import tracemalloc

from relax_bluesky import Batch, Shot
from tests.devices.emulators.lab import Lab

CYCLE = [Shot(0, 0, 0.0, repeats=5), Shot(1, 0, 0.0, repeats=5)]
#: The rig file, and the card's call that fills an array with samples.
DETECTORS = {
    "counter": ("pulseblaster-nidaq-srs", "read_counter_u32_ex"),
    "photodiode": ("pulseblaster-photodiode-srs", "read_analog_f64"),
}


def count(detector: str, gates: int, keep_samples: bool) -> tuple[float, float]:
    """The peak bytes allocated, and the CPU seconds, for one batch."""
    rig_file, call = DETECTORS[detector]
    with Lab(rig_file, {'timeout = "10s"': 'timeout = "600s"'}, real_time=0) as lab:
        read, kept = getattr(lab.counter, call), []
        if keep_samples:
            setattr(lab.counter, call, lambda *args: kept.append(args[-1]) or read(*args))
        lab.rig.stage()
        lab.rig.set(Batch(CYCLE, gates // 10)).wait()
        tracemalloc.start()
        start = time.process_time()
        lab.rig.trigger().wait()
        seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return peak, seconds


def main() -> None:
    print("| Detector | Gates | Peak memory | Keeping every sample | Ratio | CPU per gate |")
    print("|---|---|---|---|---|---|")
    for detector in DETECTORS:
        for gates in (10**5, 10**6, 10**7):
            peak, seconds = count(detector, gates, keep_samples=False)
            baseline, _ = count(detector, gates, keep_samples=True)
            print(
                f"| {detector} | {gates:.0e} | {peak / 1e6:.1f} MB | {baseline / 1e6:.1f} MB "
                f"| {peak / baseline:.2f} | {seconds / gates * 1e9:.0f} ns |"
            )
