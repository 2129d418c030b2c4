"""What the checks for systematic errors need to know of a list of shots."""

import numpy as np

from ..physics import OPTICAL, Array, Shot, evenly_spread, measures_tilt, tilt_incidence
from ._models import Model

#: What a laser pulse leaves of a change in charge, in the NV that the check looks for.
_CHARGE_KEPT = 0.7


class Listing:
    """The shots as a batch listed them, sorted by delay. Each array has one row for each."""

    def __init__(self, shots: tuple[Shot, ...], model: Model) -> None:
        delays = np.array([shot.delay for shot in shots])
        #: Where each row stands in the batch.
        self.places = delays.argsort(kind="stable")
        self.delays = delays = delays[self.places]
        rows = [shots[place] for place in self.places]
        self.prepare, self.read, self.repeats = np.array(
            [(shot.prepare, shot.read, shot.repeats) for shot in rows]
        ).T
        self.delayed = delays > delays[0]
        #: How many times each term enters each row, and enters the amplitude of a tilt.
        self.enters, self.tilt = (
            model.incidence(rows).T,
            tilt_incidence(rows).T * measures_tilt(rows),
        )
        optical = model.all_optical and not self.enters.any()
        self.enters[:, OPTICAL] = optical
        #: False for an all-optical cycle, whose rows all share one baseline.
        self.pulsed = np.full(len(rows), not optical)
        self.new_baseline = np.r_[True, (np.diff(delays) > 0) & (not optical)]
        order = self.places.argsort()[evenly_spread([shot.repeats for shot in shots])]
        #: If the repeats were spread evenly: how often each shot followed each other one, and
        #: how much darkness the charge remembered when it began.
        self.follows = _follows(order)
        dark = delays[order] / max(delays[-1], 1e-300)
        past = sum(_CHARGE_KEPT**lag * np.roll(dark, lag) for lag in range(1, 9))
        self.dark_past = delays[-1] * np.bincount(order, past) / np.bincount(order)


def _follows(order: Array) -> Array:
    kinds = order.max() + 1
    pairs = np.bincount(kinds * order + np.roll(order, 1), minlength=kinds**2)
    return pairs.reshape(kinds, kinds) / np.bincount(order)[:, None]
