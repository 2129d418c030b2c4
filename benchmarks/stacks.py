"""The peak memory and the CPU time of `analyze` on a stack on disk, against the file's size.

The baseline is `numpy.load` of the same stack and its conversion to float32, before any fit.
Each case runs in a process of its own, on one worker. It needs Linux or macOS, and 2 GB of disk.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import tifffile

SIDE, DELAYS = 512, np.geomspace(1e-5, 8e-3, 20)
_CHILD = """
import re, resource, sys, time
import numpy as np
from relax_bluesky.analysis import analyze
from relax_bluesky.studies import Executor

def peak():
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux, ru_maxrss starts from the parent's.
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])

path, how = sys.argv[1:]
before, began, t1 = peak(), time.process_time(), float("nan")
if how == "load":
    np.load(path).astype(np.float32)
else:
    where = Executor(workers=1, progress=False)
    found = analyze(path, delays="10us:8ms:20:log", axes="repeat,delay,y,x", executor=where)
    t1 = found.as_dict()["t1_median"]
print(before, peak(), time.process_time() - began, t1)
"""


def _sweep() -> np.ndarray:
    light = 2000 * (1 + 0.3 * np.exp(-DELAYS / 1e-3))
    noise = np.random.default_rng(0).standard_normal((len(DELAYS), SIDE, SIDE), dtype=np.float32)
    return (light[:, None, None] + 45 * noise).astype(np.uint16)


def _save(path: Path, sweep: np.ndarray, repeats: int) -> None:
    stack = np.broadcast_to(sweep, (repeats, *sweep.shape))
    if path.suffix == ".npy":
        layout = {"descr": sweep.dtype.str, "fortran_order": False, "shape": stack.shape}
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, layout)
            for _ in range(repeats):
                sweep.tofile(file)
    elif path.suffix == ".tif":
        with tifffile.TiffWriter(path) as writer:
            for frame in (frame for each in stack for frame in each):
                writer.write(frame, metadata=None)
    else:
        with h5py.File(path, "w") as file:
            how = {"chunks": (1, 1, SIDE, SIDE), "compression": "lzf"}
            dataset = file.create_dataset("frames", stack.shape, stack.dtype, **how)
            for index in range(repeats):
                dataset[index] = sweep


def _measure(path: Path, how: str) -> list[float]:
    command = [sys.executable, "-c", _CHILD, str(path), how]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return [float(word) for word in printed.split()]


def main() -> None:
    sweep = _sweep()
    print(f"{SIDE} x {SIDE} pixels, {len(DELAYS)} delays, uint16\n")
    print("| Format | Repeats | Size (MB) | Peak (MB) | Less imports | Over size | CPU (s) |")
    print("|---|---|---|---|---|---|---|")
    cases = [("load", ".npy", 25), ("npy", ".npy", 1), ("npy", ".npy", 25), ("npy", ".npy", 100)]
    cases += [("TIFF pages", ".tif", 50), ("HDF5, compressed", ".h5", 25)]
    for name, ending, repeats in cases:
        with tempfile.TemporaryDirectory() as folder:
            _save(path := Path(folder) / f"stack{ending}", sweep, repeats)
            before, peak, seconds, t1 = _measure(path, name)
        if name != "load" and abs(t1 / 1e-3 - 1) > 0.03:
            raise AssertionError(f"T1 came out as {t1}, and is 1 ms")
        size, used = repeats * sweep.nbytes, peak - before
        label = "baseline: numpy.load" if name == "load" else name
        megabytes = " | ".join(f"{each / 1e6:.0f}" for each in (size, peak, used))
        print(
            f"| {label} | {repeats} | {megabytes} | {used / size:.2f} | {seconds:.1f} |", flush=True
        )
