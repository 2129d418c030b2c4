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
        delays = delays[self.places]
        rows = [shots[place] for place in self.places]
        enters = model.incidence(rows).T
        optical = model.all_optical and not enters.any()
        enters[:, OPTICAL] = optical
        new_baseline = np.diff(delays, prepend=-1.0) > 0
        new_baseline[1:] &= not optical
        facts = [(s.prepare, s.read, s.repeats, s.delay > delays[0], optical) for s in rows]
        tilt = tilt_incidence(rows).T * measures_tilt(rows)
        self.table = np.column_stack([delays, new_baseline, facts, tilt, enters])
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
