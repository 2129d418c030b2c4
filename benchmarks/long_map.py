"""A long map through the RunEngine into a store, and its replay: time and memory for each batch.

The yardstick for memory is the frames taken so far, which a run that kept them would hold.
"""

import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bluesky import RunEngine

from relax_bluesky import open_store
from relax_bluesky.devices import simulated_rig
from relax_bluesky.plans import Measurement, t1_map

from .long_run import peak_megabytes

PARTS = 4
SHAPE = (96, 128)


def main(batches: int = 160) -> None:
    size = batches // PARTS
    began = [0.0]

    def stored_megabytes() -> float:
        return sum(path.stat().st_size for path in Path(folder).rglob("c.*")) / 1e6

    def after_a_part(measurement: Measurement) -> Iterator[Any]:
        done = measurement.batches - 1  # the first batch pays for the descriptors
        if done % size == 0:
            if done:
                each = 1e3 * (time.process_time() - began[0]) / size
                row = f"{each:.0f} | {stored_megabytes():.0f} | {peak_megabytes():.0f}"
                print(f"| {done - size + 1} to {done} | {row} |", flush=True)
            began[0] = time.process_time()
        yield from ()

    print("| Batches | CPU a batch (ms) | Frames so far (MB) | Peak memory (MB) |")
    print("|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder, open_store(folder) as store:
        RE = RunEngine(context_managers=[])
        store.attach(RE)
        rig = simulated_rig(detector="camera", camera={"shape": SHAPE})
        options = {"max_batches": batches + 2, "max_batch_time": "2s", "check_memory": False}
        RE(t1_map(rig, between_batches=after_a_part, **options))
        tracemalloc.start()
        store["last"].map_agent()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(f"\nReplaying {stored_megabytes():.0f} MB of frames takes at most {peak:.1f} MB.")
