"""Reanalysis takes time in proportion to a run's length, and little more from Tiled."""

import math
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import event_model
import numpy as np

from relax_bluesky import Agent, documents, open_store
from relax_bluesky.analysis import analyze, export
from relax_bluesky.analysis.figures import plot_analysis
from relax_bluesky.physics import Rates, Readout, photons_per_shot

SIZES = (1_000, 10_000)


def store_runs(folder: Path) -> list[str]:
    """One adaptive measurement in 10 s batches, stored once for each size. Returns the uids."""
    agent, rng = Agent(max_batch_time=10.0), np.random.default_rng(0)
    rows, lab_time = [], 0.0
    for number in range(1, max(SIZES) + 1):
        if number <= 200 or number % 20 == 0:  # later on, the choice seldom changes
            batch = agent.suggest()
        mean = photons_per_shot(batch.shots, Rates(3e3, 1e3), Readout()) * batch.readouts
        agent.ingest(batch, counts := rng.poisson(mean))
        lab_time += batch.duration(4e-6) + 1.0
        rows.append({"batch": number, "lab_time": lab_time} | documents.encode_batch(batch, counts))
    keys = documents.describe_batch("") | documents.describe_values(
        {"batch": 1, "lab_time": 0.0}, ""
    )
    uids = []
    with open_store(folder) as store:
        (folder / "journal").mkdir(parents=True)
        for size in SIZES:
            run = event_model.compose_run(metadata=documents.start_metadata(agent.settings, {}))
            stream = run.compose_descriptor(documents.COUNTS, keys)
            store("start", run.start_doc)
            store("descriptor", stream.descriptor_doc)
            for row in rows[:size]:
                store("event", stream.compose_event(row, dict.fromkeys(row, 0.0), validate=False))
            store("stop", run.compose_stop())
            uids.append(run.start_doc["uid"])
    return uids


def cpu_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def compare_sources(folder: Path, uid: str) -> None:
    """The catalog is served in this process, so the CPU time includes the server's."""
    from databroker import Broker

    with open_store(folder) as store:
        sources = {
            "its journal": store[uid],
            "the store's header": store.broker[uid],
            "a stock broker's header": Broker(store.client)[uid],
        }
        times = dict.fromkeys(sources, math.inf)
        for name, source in [*sources.items()] * 3:  # in turn, so that all meet the same load
            times[name] = min(times[name], cpu_seconds(partial(analyze, source), repeats=1))
    print("\n| 10,000 batches from | CPU time | Over the journal (at most 2) |\n|---|---|---|")
    for name, value in times.items():
        print(f"| {name} | {value:.2f} s | {value / times['its journal']:.2f} |")


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        uids = store_runs(folder / "runs")
        stored = partial(analyze, store=folder / "runs")
        for uid in uids:
            export(stored(uid), folder / f"{uid}.csv")
        cases: dict[str, Callable[[str], object]] = {
            "stored run": stored,
            "stored run, three-rate": partial(stored, model="three-rate"),
            "counts table": lambda uid: analyze(folder / f"{uid}.csv"),
            "stored run and its figure": lambda uid: plot_analysis(stored(uid)),
        }
        print("| CPU time to analyse | 1,000 batches | 10,000 batches | Ratio (at most 12) |")
        print("|---|---|---|---|")
        for name, work in cases.items():
            short, long = (cpu_seconds(partial(work, uid)) for uid in uids)
            print(f"| {name} | {short:.2f} s | {long:.2f} s | {long / short:.1f} |", flush=True)
        compare_sources(folder / "runs", uids[-1])
