"""What the checks of a rig share: a finding, and playing shots for a bounded time."""

from math import ceil
from typing import NamedTuple

import numpy as np

from ..physics import Array, Batch, Shot
from ._rig import Rig

TOO_FEW = "too few photons to tell"


class Finding(NamedTuple):
    """The `name` of what was checked, whether it looks `ok`, and the `detail` that was seen."""

    name: str
    ok: bool
    detail: str

    @property
    def sure(self) -> bool:
        """False if it is `ok` only because there were too few photons to show a problem."""
        return TOO_FEW not in self.detail


def cycle_time(rig: Rig, shots: list[Shot]) -> float:
    """The seconds that `rig` takes to play these `shots` once."""
    return rig.compile(Batch(shots, 1)).period / 1e9


def play_for(rig: Rig, shots: list[Shot], wanted: float, seconds: float) -> tuple[Array, int]:
    """The counts of `wanted` repetitions, or of as many as take `seconds`, and about how many."""
    repetitions = ceil(min(wanted, seconds / cycle_time(rig, shots)))
    rig.set(Batch(shots, repetitions)).wait()
    rig.trigger().wait()
    return np.array(rig.counts.get(), dtype=float), repetitions
