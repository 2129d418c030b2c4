"""The time and memory of fitting a map, against `scipy.optimize.curve_fit` on each pixel."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from scipy.optimize import curve_fit

from relax_bluesky import Batch, MapAgent, Shot
from relax_bluesky.maps import StackFit
from tests.maps.samples import InMemory

DELAYS = np.r_[0, np.geomspace(2e-5, 6e-3, 19)]
LIGHT = 3e6  # photoelectrons in each frame


def frames_of(side: int, states: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The true T1, and a frame for each delay and each of the `states`."""
    rng = np.random.default_rng(0)
    t1 = (2e-4 * 10 ** rng.random((side, side))).astype(np.float32)
    frames = np.empty((len(DELAYS) * len(states), side, side), np.float32)
    for frame, (delay, state) in zip(frames, _shots(states), strict=True):
        rng.standard_normal(dtype=np.float32, out=frame)
        frame *= LIGHT**0.5
        frame += LIGHT * (1 + 0.02 * (1 - state) * np.exp(-np.float32(delay) / t1))
    return t1, frames


def _shots(states: tuple[int, ...]) -> list[tuple[float, int]]:
    return [(delay, state) for delay in DELAYS for state in states]


def by_agent(frames: np.ndarray):
    agent = MapAgent(frames.shape[1:])
    agent.ingest(Batch([Shot(state, 0, delay) for delay, state in _shots((0, 1))], 1000), frames)
    return agent.estimate


def by_stack(frames: np.ndarray):
    return StackFit(InMemory(DELAYS, frames)).estimate


def by_curve_fit(curves: np.ndarray, has_offset: bool) -> np.ndarray:
    """T1 of each of the `curves`, from a fair first guess and in units near 1."""

    def decay(milliseconds, height, t1, offset=0.0):
        return height * np.exp(-milliseconds / t1) + offset

    found = []
    for curve in curves.astype(float) / LIGHT:
        guess = [curve[0] - curve[-1], 0.6, curve[-1]][: 2 + has_offset]
        with np.errstate(over="ignore"):
            found.append(curve_fit(decay, DELAYS * 1e3, curve, guess)[0][1] / 1e3)
    return np.array(found)


def timed(function, *arguments):
    """The least CPU time of three calls, and the result."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        result = function(*arguments)
        seconds.append(time.process_time() - start)
    return min(seconds), result


def speed() -> None:
    print("| 512 x 512, 20 delays | Ours (s) | `curve_fit` (s) | Times faster | T1 differs by |")
    print("|---|---|---|---|---|")
    cases = {"`MapAgent`, with a pi pulse": (by_agent, (0, 1)), "A stack": (by_stack, (0,))}
    for name, (fit, states) in cases.items():
        _, frames = frames_of(512, states)
        ours, estimate = timed(fit, frames)
        curves = frames[:, :2].reshape(len(frames), -1).T
        curves = curves if len(states) == 1 else curves[:, ::2] - curves[:, 1::2]
        theirs, t1 = timed(by_curve_fit, curves, len(states) == 1)
        theirs *= 512**2 / len(curves)
        apart = np.abs(estimate.t1[:2].ravel() - t1) / estimate.sigma_t1[:2].ravel()
        cells = f"{ours:.2f} | {theirs:.0f} | {theirs / ours:.0f} | {np.nanmedian(apart):.2f} sigma"
        print(f"| {name} | {cells} |", flush=True)


def one_size(side: int) -> str:
    _, frames = frames_of(side, (0, 1))
    start = time.process_time()
    by_agent(frames)
    each = (time.process_time() - start) / side**2
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return f"| {side} x {side} | {each * 1e6:.2f} | {peak:.2f} | {frames.nbytes / 1e9:.2f} |"


def main() -> None:
    speed()
    print("\n| Pixels | Time per pixel (us) | Peak memory (GB) | Of which the caller's frames |")
    print("|---|---|---|---|")
    for side in (512, 1024, 2048):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            print(fresh.submit(one_size, side).result(), flush=True)
