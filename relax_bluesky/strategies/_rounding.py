"""From a design over many delays to a cycle that a pulser can hold: few delays, whole repeats."""

import numpy as np

from ..physics import Array
from ._candidates import Candidates

_SIZES = np.array([8, 12, 16, 24, 32, 48, 64, 96, 128, 160, 190])
#: A shot is dropped if it is this much rarer than the commonest at its delay. Each is tried.
_RARE = (0.02, 0.15)


def main_delays(shots: Candidates, per_second: Array, most: int) -> Array:
    """At most `most` delays, around which the design's time is gathered.

    This is Ward's clustering of log(delay): join the two neighbours whose joining changes least.
    """
    delayed = shots.delays > 0
    logs, place = np.unique(np.log(shots.delays[delayed]), return_inverse=True)
    time_shares = np.full((len(logs), shots.signals.max() + 1), 1e-12)  # [delay, signal]
    np.add.at(time_shares, (place, shots.signals[delayed]), (per_second * shots.seconds)[delayed])
    centres, masses, mixes = logs.tolist(), time_shares.sum(axis=1).tolist(), list(time_shares)
    while len(centres) > 1:
        neighbours = zip(centres, centres[1:], masses, masses[1:], strict=False)
        losses = [(b - a) ** 2 * m * n / (m + n) for a, b, m, n in neighbours]
        i = losses.index(min(losses))
        if len(centres) <= most and losses[i] > 2e-3:
            # Neighbours that play the same signals are one broad optimum, not two.
            overlap = np.minimum(mixes[i] / masses[i], mixes[i + 1] / masses[i + 1]).sum()
            if centres[i + 1] - centres[i] > (1.0 if overlap > 0.7 else 0.68):
                break
        mass = masses[i] + masses[i + 1]
        centres[i : i + 2] = [(centres[i] * masses[i] + centres[i + 1] * masses[i + 1]) / mass]
        masses[i : i + 2] = [mass]
        mixes[i : i + 2] = [mixes[i] + mixes[i + 1]]
    return np.exp(centres)


def whole_repeats(shots: Candidates, per_second: Array, most_shots: int, longest: float) -> Array:
    """Cycles that approximate a design within both limits, as repeats indexed [cycle, shot]."""
    cycles = []
    for rare in _RARE:
        kept = _worth_playing(shots, per_second, rare)
        while kept.sum() > most_shots:
            time_shares = np.where(kept & (shots.delays > 0), per_second * shots.seconds, np.inf)
            kept[time_shares.argmin()] = False
            kept &= _worth_playing(shots, per_second * kept, rare)
        wanted = np.minimum(_SIZES, most_shots)[:, None] * per_second / per_second[kept].sum()
        repeats = kept * np.maximum(np.round(wanted), 1)
        fits = (repeats.sum(axis=1) <= most_shots) & (repeats @ shots.seconds <= longest)
        cycles += [kept, *repeats[fits]]
    return np.array(cycles, dtype=int)


def _worth_playing(shots: Candidates, per_second: Array, rare: float) -> Array:
    """The delayed shots that carry the design, and the zero-delay shots that they need."""
    delayed = shots.delays > 0
    together = np.equal.outer(shots.delays, shots.delays) & np.equal.outer(shots.turns, shots.turns)
    time_at_delay = together @ (per_second * shots.seconds * delayed)
    kept = delayed & (per_second > rare * (together * per_second).max(axis=1))
    kept &= time_at_delay > 0.003 * time_at_delay.max()
    if len(shots.baselines) > 1:  # a shot alone at its delay measures only its own baseline
        kept &= (together & kept).sum(axis=1) > 1
    if not kept.any():  # no delay within the limits says anything
        busiest = shots.delays[time_at_delay.argmax()]
        kept = delayed & (shots.delays == busiest) & (shots.signals < 3)
    shows = shots.gradients[:, shots.parameters : -1] != 0  # [shot, amplitude]
    for turn in set(shots.turns[kept].tolist()):
        in_turn = shots.turns == turn
        unused = ~shows[kept & in_turn].any(axis=0)
        kept |= ~delayed & in_turn & ~shows[:, unused].any(axis=1)
    return kept
