"""Whether a slow charge state biases a map.

A frame repeats one shot. If the laser pulse is too short to reset the charge, the share of NV-
follows the frame's delay, and so does the contrast. The sign of it is light that depends on the
delay. Room light does that too, but in proportion to the delay, and not to the laser's light.
A frame sums the whole pulse, so some of the sign stays even if the pulse is long enough.
"""

import numpy as np

from ..core.caveats import Caveat
from ._tile import Floats, Tile

#: Of the difference between bright and dark frames, this share also shows in their mean.
_SPIN_SHARE = 1 / 6
RISING = Caveat(
    "charge",
    "the brightness rises with the delay, which the spin cannot do: the charge or a background "
    "changes in the dark, and this time is not T1; measure with a pi pulse",
)


def about_charge(
    delays: Floats, spin: Tile, lights: Floats, noise: float, t1: float, precision: float
) -> list[Caveat]:
    """For one cycle at these `delays`: the `spin`'s signal and the mean `lights`, [delay, pixel].

    `noise` is the error of the field's light at one delay, as a share of it.
    """
    lit = np.isfinite(spin.light)
    lights = (lights - _SPIN_SHARE * spin.values)[:, lit].astype(float)
    if len(delays) < 3 or not lit.any() or (level := lights[0].mean()) <= 0:
        return []
    late = (lights[-1] - lights[-2]) / (delays[-1] - delays[-2])
    uneven = lights[0] - level
    # Where the laser's light is even, nothing tells a slow change of charge from room light.
    with_laser = late @ uneven / (uneven @ uneven + len(late) * (0.05 * level) ** 2)
    room = np.clip(late.mean() - with_laser * level, 0, max(late.mean(), 0))
    change = np.interp(t1, delays, lights.mean(axis=1) - room * (delays - delays[0])) / level - 1
    reach = 1 + min(t1, delays[-1]) / (delays[-1] - delays[-2])
    if abs(change) < max(precision / 8, 5 * noise * reach):
        return []
    text = (
        f"the light {'rises' if change > 0 else 'falls'} by {100 * abs(change):.0f} % with the "
        "delay, so the charge changes in the dark. Unless the laser pulse resets it, T1 is up to "
        f"that much too {'long' if change > 0 else 'short'}. `relax-bluesky check` tells whether "
        "the pulse is long enough"
    )
    return [Caveat("charge", text, change=float(change))]
