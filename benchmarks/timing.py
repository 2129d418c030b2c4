"""`calibrate_timing` on a faint NV, from a lag that is 1 us wrong, judged without noise.

The merit is signal-to-noise squared in one shot. The best is that of the best gate, at the true
lag and after a laser pulse of 100 us. Lab times are simulated.
"""

import numpy as np
from bluesky import RunEngine

from relax_bluesky import Batch, Shot
from relax_bluesky.devices import Rig, simulated_rig
from relax_bluesky.plans import calibrate_timing

from ._trials import header, row

F0, SEEDS = 0.006, 8
DELAY = 200e-6  # the mean delay of the measurement whose lab time is compared
USUAL = {"gate": 400e-9, "laser": 3e-6, "deshelving": 1e-6}


def bench(excitation: float | None, lag: float, start: float, seed: int = 0, **more) -> Rig:
    """A rig whose true lag is `lag`, but whose timing says `start`. `excitation` is per us."""
    light = {"sample": "bulk", "excitation": excitation * 1e6} if excitation else {}
    slow = {"gamma_plus": 10.0, "gamma_minus": 10.0}  # so that a long wait costs no contrast
    rig = simulated_rig(**{"f0": F0, "laser_lag": lag, "seed": seed, **light, **slow, **more})
    rig.timing.set({"laser_lag": start})
    return rig


def photons(rig: Rig, pulses: list[int]) -> np.ndarray:
    """The mean photons of shots that are played in turn, each with a pi pulse (1) or none (0)."""
    sequence = rig.compile(Batch([Shot(pulse, 0, 0.0) for pulse in pulses], 1))
    tone = (rig.plus.frequency.get(), rig.plus.power.get())
    return rig.simulator.mean_photons(sequence.steps(rig.config.pulser.channels), {"a": tone})


def spin_left(rig: Rig) -> float:
    """How much a pi pulse dims the next shot, over how much it dims its own."""
    own, following, *_, last = photons(rig, [1] + [0] * 40)
    return (last - following) / (last - own)


def merit(rig: Rig, timing: dict[str, float]) -> float:
    """Signal-to-noise squared of a shot with a pi pulse against one without, with this timing."""
    rig.timing.set(timing)
    bright, dim = photons(rig, [0, 1])
    return (bright - dim) ** 2 / (bright + dim)


def best_merit(rig: Rig) -> float:
    ample = {"laser": 100e-6, "deshelving": 3e-6, "laser_lag": rig.simulator.settings.laser_lag}
    return max(merit(rig, ample | {"gate": gate}) for gate in np.geomspace(100e-9, 10e-6, 50))


def main() -> None:
    engine = RunEngine(call_returns_result=True)
    header(
        "Excitation (1/us)",
        "Good",
        "Worst lag error",
        "Gate",
        "Laser",
        "Deshelving",
        "Spin left, worst",
        "Merit, mean",
        "Worst",
        "Takes",
        "A 10 h run then takes",
    )
    for excitation in (0.5, 2, 5, 20, 60, None):
        found = []
        for seed in range(SEEDS):
            lag, start = (1.5e-6, 0.5e-6) if seed % 2 else (0.3e-6, 1.3e-6)
            rig = bench(excitation, lag, start, seed)
            good = engine(calibrate_timing(rig)).plan_result.good
            timing = dict(rig.timing.get())
            shot = rig.agent_settings()["shot_overhead"] + DELAY
            left, now = abs(spin_left(rig)), merit(rig, timing)
            usual = merit(rig, USUAL | {"laser_lag": lag})
            speed = (now / shot) / (usual / (rig.agent_settings()["shot_overhead"] + DELAY))
            times = [1e6 * timing[name] for name in USUAL]
            error = 1e9 * abs(timing["laser_lag"] - lag)
            found.append([good, error, *times, left, now / best_merit(rig), rig.clock.now(), speed])
        good, error, *times, left, share, taken, speed = np.array(found).T
        row(
            excitation or "ideal NV",
            f"{good.sum():.0f} of {SEEDS}",
            f"{error.max():.0f} ns",
            *(f"{np.median(each):.2f} us" for each in times),
            f"{100 * left.max():.1f} %",
            f"{100 * share.mean():.0f} %",
            f"{100 * share.min():.0f} %",
            f"{taken.mean() / 60:.1f} min",
            f"{10 / speed.mean():.1f} h",
        )
