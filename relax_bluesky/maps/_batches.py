"""What a run's own frames show, whatever the decay's shape: flicker, noise, change, slow charge.

Two batches of one cycle should agree, so a misfit cannot pass for any of the first three. Each
batch is kept only as its sum over the whole field.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.caveats import Caveat
from ._common import ANY_SHAPE
from ._fit import EXPONENTIAL, PixelFit
from ._region import free_shape
from ._survey import DARK
from ._tile import Floats, Layout, Tile, joined

#: The variance of a row that a batch did not play.
_UNPLAYED = 1e30
#: The median of the square of a unit normal.
_MEDIAN_SQUARE = 0.455
#: Of the difference between bright and dark frames, this share also shows in their mean.
_SPIN_SHARE = 1 / 6
RISING = Caveat(
    "charge",
    "the brightness rises with the delay, which the spin cannot do: the charge or a background "
    "changes in the dark, and this time is not T1; measure with a pi pulse",
)


class FieldSum(NamedTuple):
    """The whole field in one trace of the batch with this `number`, and its `Layout.flicker`."""

    number: int
    tile: Tile
    flicker: Floats


class Comparison:
    """The `sums` of each trace of the `layout`, fitted side by side as if they were pixels."""

    def __init__(self, layout: Layout, sums: Sequence[Sequence[FieldSum]]) -> None:
        self._layout = layout
        self._numbers = np.array([each.number for trace in sums for each in trace])
        self._played = np.zeros((len(layout.delays), len(self._numbers)), dtype=bool)
        self._values, self._shot, self._per_flicker = np.zeros((3, *self._played.shape))
        ends = np.cumsum([len(trace) for trace in sums])
        for (rows, _), trace, end in zip(layout.traces, sums, ends, strict=True):
            place = rows, slice(end - len(trace), end)
            if trace:
                values, variances, light = joined([each.tile for each in trace])
                self._values[place], self._shot[place] = values / light, variances / light**2
                self._per_flicker[place] = np.transpose([each.flicker for each in trace])
                self._played[place] = True
        spare = [rows.stop - rows.start - 2 - has_offset for rows, has_offset in layout.traces]
        freedom = int(np.dot(spare, [max(len(trace) - 1, 0) for trace in sums]))
        #: The laser's relative variance from frame to frame, if there are enough batches to tell.
        self.flicker: float | None = None
        self._fit: PixelFit | None = None
        if freedom >= 3:
            with np.errstate(all="ignore"):
                self._compare(freedom)

    def _compare(self, freedom: int) -> None:
        flicker, shape = 0.0, EXPONENTIAL
        for turn in range(4):  # the weights need the flicker, and so does the field's shape
            variances = np.where(self._played, self._shot + flicker * self._per_flicker, _UNPLAYED)
            if turn == 2:
                weights = (1 / variances).sum(axis=1, keepdims=True)
                mean = (self._values / variances).sum(axis=1, keepdims=True) / weights
                rough = Tile(mean, 1 / weights + (0.003 * np.ptp(mean)) ** 2, np.ones(1))
                shape = free_shape(self._layout, rough, ANY_SHAPE)[1].shape
            tile = Tile(self._values, variances, np.ones(len(self._numbers)))
            fit = self._fit = PixelFit(self._layout, tile, False, shape)
            # As in Student's t, two degrees of freedom pay for its being an estimate.
            excess = self._scatter(fit) / (freedom - 2) - 1
            share = float(np.mean((self._per_flicker / variances)[self._played]))
            flicker = max(flicker + float(np.nan_to_num(excess / share)), 0.0)
        self.flicker = flicker if freedom >= 5 else None

    def _scatter(self, fit: PixelFit) -> float:
        """The chi-square of the residuals, less the part that all batches of a cycle have."""
        total = 0.0
        for (rows, _), amplitudes in zip(self._layout.traces, fit.amplitudes, strict=True):
            sizes = fit.scale[rows] * np.where(fit.has_signal, amplitudes, np.median(amplitudes))
            sizes, residuals = sizes * self._played[rows], fit.residuals[rows]
            shared = (sizes * residuals).sum(axis=1) / ((sizes**2).sum(axis=1) + 1e-300)
            total += ((residuals - shared[:, None] * sizes) ** 2).sum()
        return total

    def about_change(self, precision: float) -> list[Caveat]:
        """A warning, if the field's T1 surely changed, and by more than the map's `precision`."""
        if (fit := self._fit) is None or fit.is_bounded.sum() < 2:
            return []
        order = [each for each in np.argsort(self._numbers, kind="stable") if fit.is_bounded[each]]
        weights, logs = fit.information[0, order], fit.parameters[0, order]
        before, after = weights.cumsum()[:-1], weights[::-1].cumsum()[::-1][1:]
        sums = (weights * logs).cumsum()
        changes = (sums[-1] - sums[:-1]) / after - sums[:-1] / before
        scores = abs(changes) / np.sqrt(1 / before + 1 / after + (precision / 5) ** 2)
        if scores.max() < 5:
            return []
        ratio, first = np.exp(changes[scores.argmax()]), self._numbers[order[scores.argmax() + 1]]
        text = (
            f"the field's T1 changed during the run, by a factor of {ratio:.2g} near batch "
            "{batch}: the map is an average; analyse the batches before and after it apart"
        )
        return [Caveat("rates-changed", text, batch=int(first), ratio=float(ratio))]


def noise_between(old: Tile, new: Tile, has_offset: bool) -> float | None:
    """The variance of the difference of two tiles of one cycle, over what they claim."""
    lit = np.isfinite(old.light + new.light)
    if lit.any():
        lit &= old.light > max(DARK * old.light[lit].mean(), 0)
    if not lit.any():
        return None
    old, new = old.only(lit), new.only(lit)
    gain = new.light / old.light
    differences = new.values - gain * old.values
    differences -= np.outer(differences.sum(axis=1), new.light / (new.light.sum() + 1e-30))
    squares = differences**2 / (new.variances + gain**2 * old.variances)
    return float(np.median(squares)) / _MEDIAN_SQUARE / (1 - has_offset / len(squares))


def about_charge(
    delays: Floats, spin: Tile, lights: Floats, noise: float, t1: float, precision: float
) -> list[Caveat]:
    """Whether a slow charge biases the map. Of one cycle at these `delays`, this takes the `spin`'s
    signal and the mean `lights`, [delay, pixel]. `noise` is the field's relative error at a delay.

    A frame repeats one shot. If the laser pulse is too short to reset the charge, the share of NV-
    follows the frame's delay, and so does the contrast. The sign of it is light that depends on the
    delay. Room light does that too, but in proportion to the delay, and not to the laser's light. A
    frame sums the whole pulse, so some of the sign stays even if the pulse is long enough.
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
