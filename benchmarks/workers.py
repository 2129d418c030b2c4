"""A study's wall time on two workers against one. It needs two idle cores."""

import time

from relax_bluesky.studies import Executor, speedup


def main() -> None:
    seconds, results = {}, {}
    for workers in (1, 2):
        start = time.perf_counter()
        report = speedup(executor=Executor(workers=workers, folder=None, progress=False))
        seconds[workers], results[workers] = time.perf_counter() - start, report.as_dict()
    if results[1] != results[2]:
        raise AssertionError("the result depends on the number of workers")
    print(f"quick speedup study: {seconds[1]:.1f} s on one worker, {seconds[2]:.1f} s on two")
    print(f"two workers over one, with their start-up: {seconds[1] / seconds[2]:.2f}")
