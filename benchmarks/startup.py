"""How long commands take from start to end, beside a bare Python and the loading of Tiled."""

import shutil
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path
from typing import Any

from relax_bluesky import open_store

RUNS = 1000
REPEATS = 5
SLOW_REPEATS = 2


def seconds(*arguments: str, repeats: int = REPEATS) -> float:
    """The least wall time of a new Python process, since other load only adds to it."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        times.append(time.perf_counter() - began)
    return min(times)


def fill(folder: Path, runs: int) -> None:
    """One real run to 5 %, and copies of it under new uids."""
    seconds("-m", "relax_bluesky", "run", "--store", str(folder), repeats=1)
    with open_store(folder) as store:
        documents = list(store["last"].documents())
        for scan_id in range(2, runs + 1):
            uid = str(uuid.uuid4())
            for name, document in documents:
                changes: dict[str, Any] = {"run_start": uid} if "run_start" in document else {}
                if name == "start":
                    changes = {"uid": uid, "scan_id": scan_id, "time": time.time()}
                store(name, document | changes)


def first_header(folder: Path) -> float:
    """The time of a process that opens the newest run in databroker, with no catalog to start."""
    script = "import sys, relax_bluesky; relax_bluesky.open_store(sys.argv[1]).broker[-1].start"
    times = []
    for _ in range(SLOW_REPEATS):
        shutil.rmtree(folder / "catalog", ignore_errors=True)
        times.append(seconds("-c", script, str(folder), repeats=1))
    return min(times)


def main(runs: int = RUNS) -> None:
    with tempfile.TemporaryDirectory() as folder:
        fill(Path(folder), runs)
        command = ("-m", "relax_bluesky")
        times = {
            "`python -c pass`": seconds("-c", "pass"),
            "`--help`": seconds(*command, "--help"),
            "`run --help`": seconds(*command, "run", "--help"),
            f"`runs`, {runs} runs": seconds(*command, "runs", "--store", folder),
            f"`runs --json`, {runs} runs": seconds(*command, "runs", "--json", "--store", folder),
            "`analyze last`": seconds(*command, "analyze", "last", "--store", folder),
            f"`broker[-1]`, {runs} runs and no catalog (at most 2)": first_header(Path(folder)),
        }
    tiled = seconds(
        "-c", "import tiled.server.app, tiled.catalog, databroker", repeats=SLOW_REPEATS
    )
    print("| Command | Time (s) | Over the time to load Tiled |\n|---|---|---|")
    for name, value in (times | {"loading Tiled and databroker": tiled}).items():
        print(f"| {name} | {value:.2f} | {value / tiled:.3f} |")
