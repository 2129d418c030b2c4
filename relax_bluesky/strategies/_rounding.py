"""From a design's frequencies to the whole repeats of a cycle that a pulser can hold."""

import numpy as np

from ..physics import Array
from ._design import Menu

_SIZES = np.array([8, 12, 16, 24, 32, 48, 64, 96, 128, 160, 190])
#: A shot is dropped if it is this much rarer than the commonest at its delay. Each is tried.
_RARE = (0.02, 0.15)


def whole_repeats(menu: Menu, frequency: Array, most_shots: int, longest: float) -> Array:
    """Ways to round `frequency` to a cycle within both limits, indexed [way, shot]."""
    ways = []
    for rare in _RARE:
        kept = _worth_playing(menu, frequency, rare)
        while kept.sum() > most_shots:
            kept[np.where(kept & (menu.delays > 0), frequency * menu.seconds, np.inf).argmin()] = 0
            kept &= _worth_playing(menu, frequency * kept, rare)
        wanted = np.minimum(_SIZES, most_shots)[:, None] * frequency / frequency[kept].sum()
        repeats = kept * np.maximum(np.round(wanted), 1)
        fits = (repeats.sum(axis=1) <= most_shots) & (repeats @ menu.seconds <= longest)
        ways += [kept, *repeats[fits]]
    return np.array(ways, dtype=int)


def _worth_playing(menu: Menu, frequency: Array, rare: float) -> Array:
    """The delayed shots that carry the design, and the references that they need."""
    together = np.equal.outer(menu.delays, menu.delays) & np.equal.outer(menu.turns, menu.turns)
    delayed = menu.delays > 0
    share = together @ (frequency * menu.seconds * delayed)
    kept = delayed & (frequency > rare * (together * frequency).max(axis=1))
    kept &= share > 0.003 * share.max()
    if len(menu.baselines) > 1:  # a shot alone at its delay measures only its own baseline
        kept &= (together & kept).sum(axis=1) > 1
    if not kept.any():  # no delay within the limits says anything
        kept = delayed & (menu.delays == menu.delays[share.argmax()]) & (menu.signals < 3)
    amplitudes = menu.slopes[:, menu.parameters : -1] != 0
    for turn in set(menu.turns[kept].tolist()):
        here = menu.turns == turn
        unused = ~amplitudes[kept & here].any(axis=0)
        kept |= ~delayed & here & ~amplitudes[:, unused].any(axis=1)
    return kept
