"""A 10,000-batch run through the RunEngine into a store, beside a bare set-trigger-read loop.

Both play the same batches on the simulated rig. Times are the process's CPU time, over all its
threads. The agent's own computing is timed where it runs and is shown apart: it is the work that
was asked for, and `python -m benchmarks` measures it elsewhere.
"""

import gc
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

from bluesky import RunEngine
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp

from relax_bluesky import Batch, open_store
from relax_bluesky.devices import simulated_rig
from relax_bluesky.plans import _stubs, relaxometry

BATCHES = 10_000
PARTS = 5
BARE_PER_PART = 200


def bare_loop(batches: list[Batch]) -> float:
    """CPU seconds a batch, with no agent, no store and no subscriber."""
    rig = simulated_rig()

    @bpp.stage_decorator([rig])
    @bpp.run_decorator()
    def plan() -> Iterator[Any]:
        for batch in batches:
            yield from bps.checkpoint()
            yield from bps.abs_set(rig, batch, wait=True)
            yield from bps.trigger_and_read([rig])

    began = time.process_time()
    RunEngine(context_managers=[])(plan())
    return (time.process_time() - began) / len(batches)


def main(batches: int = BATCHES) -> None:
    def agent_time() -> float:
        return _stubs._thread.submit(time.thread_time).result()

    def marks_now() -> tuple[float, float, int]:
        gc.collect()
        return time.process_time(), agent_time(), sys.getallocatedblocks()

    size = batches // PARTS
    rows: list[tuple[float, float, float, int]] = []
    began = [marks_now()]

    def end_of_part(measurement: Any) -> Iterator[Any]:
        """The bare loop runs here, so that both meet the same load on the machine."""
        if measurement.batches % size == 0:
            total, agent, blocks = marks_now()
            played = [batch for batch, _ in measurement.agent.history[-min(BARE_PER_PART, size) :]]
            bare = _in_thread(lambda: bare_loop(played))
            rows.append(((total - began[0][0]) / size, (agent - began[0][1]) / size, bare, blocks))
            began[0] = marks_now()
        yield from ()

    with tempfile.TemporaryDirectory() as folder, open_store(folder) as store:
        RE = RunEngine(context_managers=[])
        store.attach(RE)
        settings: dict[str, Any] = {"max_batches": batches + 1, "max_batch_time": 10.0}
        RE(relaxometry(simulated_rig(), **settings, between_batches=end_of_part))
        journal = Path(store["last"].location).stat().st_size / batches
        estimate = store["last"].result().estimate

    print("| Batches | All (ms) | Agent (ms) | Rest (ms) | Bare (ms) | Rest / bare | All / bare |")
    print("|---|---|---|---|---|---|---|")
    for part, (total, agent, bare, _) in enumerate(rows):
        times = " | ".join(f"{1e3 * t:.1f}" for t in (total, agent, total - agent, bare))
        ratios = f"{(total - agent) / bare:.2f} | {total / bare:.2f}"
        print(f"| {part * size + 1} to {(part + 1) * size} | {times} | {ratios} |")
    growth = statistics.mean(b - a for a, b in pairwise(row[3] for row in rows)) / size
    print(f"\nMemory grows by {growth:.1f} Python objects a batch; {_peak_memory()}.")
    print(f"The journal takes {journal:.0f} bytes a batch.\n\n{estimate}")


def _in_thread(work: Callable[[], float]) -> float:
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(work).result()


def _peak_memory() -> str:
    if sys.platform != "linux":
        return "the peak is measured on Linux only"
    import resource

    return f"the peak is {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB"
