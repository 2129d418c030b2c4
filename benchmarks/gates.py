"""Memory and time to count up to 1e7 gates, against keeping every sample of the same batch.

The NI-DAQmx driver runs through the real `nidaqmx` package on the tests' emulated card. The
figures include the emulator, which draws each sample as it is read.
"""

import time
import tracemalloc

from relax_bluesky import Batch, Shot
from tests.devices.emulators.lab import Lab

CYCLE = [Shot(0, 0, 0.0, repeats=5), Shot(1, 0, 0.0, repeats=5)]


def count(gates: int, keep_samples: bool) -> tuple[float, float]:
    """The peak bytes allocated, and the CPU seconds, for one batch."""
    with Lab("pulseblaster-nidaq-srs", real_time=0) as lab:
        read, kept = lab.counter.read_counter_u32_ex, []
        if keep_samples:
            lab.counter.read_counter_u32_ex = lambda *args: kept.append(args[-1]) or read(*args)
        lab.rig.stage()
        lab.rig.set(Batch(CYCLE, gates // 10)).wait()
        tracemalloc.start()
        start = time.process_time()
        lab.rig.trigger().wait()
        seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return peak, seconds


def main() -> None:
    print("| Gates | Peak memory | Keeping every sample | Ratio | CPU per gate |")
    print("|---|---|---|---|---|")
    for gates in (10**5, 10**6, 10**7):
        (peak, seconds), (baseline, _) = count(gates, False), count(gates, True)
        print(
            f"| {gates:.0e} | {peak / 1e6:.1f} MB | {baseline / 1e6:.1f} MB "
            f"| {peak / baseline:.2f} | {seconds / gates * 1e9:.0f} ns |"
        )
