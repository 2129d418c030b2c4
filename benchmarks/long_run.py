"""A 10,000-batch run through the RunEngine into a store, beside a bare set-trigger-read loop.

Both play the same batches on the simulated rig, and the bare loop runs after each part of the
long run, so that both meet the same load. Times are CPU time per batch, over all threads.
"""

import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from bluesky import RunEngine
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp

from relax_bluesky import Batch, open_store
from relax_bluesky.devices import simulated_rig
from relax_bluesky.plans import Measurement, compute, relaxometry

PARTS = 5
BARE_BATCHES = 300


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

    RE = RunEngine(context_managers=[])
    began = time.process_time()
    RE(plan())
    return (time.process_time() - began) / len(batches)


def peak_megabytes() -> float:
    if sys.platform == "win32":
        return float("nan")
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main(batches: int = 10_000) -> None:
    size = batches // PARTS
    began: dict[str, float] = {}

    def clocks() -> Iterator[Any]:
        """CPU time in all, and in the one thread where the agent computes."""
        return {"agent": (yield from compute(time.thread_time)), "all": time.process_time()}

    def after_a_part(measurement: Measurement) -> Iterator[Any]:
        done = measurement.batches - 1  # the first batch pays for the descriptors
        if done % size:
            return
        if done:
            now = yield from clocks()
            total, agent = (1e3 * (now[key] - began[key]) / size for key in ("all", "agent"))
            played = [batch for batch, _ in measurement.agent.history[-BARE_BATCHES:]]
            with ThreadPoolExecutor(1) as thread:
                bare = 1e3 * thread.submit(bare_loop, played).result()
            print(
                f"| {done - size + 1} to {done} | {total:.1f} | {agent:.1f} | {bare:.1f} "
                f"| {total / bare:.2f} | {peak_megabytes():.0f} |",
                flush=True,
            )
        began.update((yield from clocks()))

    print("| Batches | Ours (ms) | Of which agent | Bare loop (ms) | Ratio | Peak memory (MB) |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder, open_store(folder) as store:
        RE = RunEngine(context_managers=[])
        store.attach(RE)
        RE(relaxometry(simulated_rig(), max_batches=batches + 2, between_batches=after_a_part))
        journal = Path(store["last"].location).stat().st_size
        print(f"\nThe journal takes {journal / batches:.0f} bytes a batch.")
        print(f"The true rates are 3/ms and 1/ms:\n{store['last'].result().estimate}")
