"""The results: a map, and the T1 of a region."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..core.caveats import Caveat, encode_warnings
from ..core.display import Card, Fields, Shown
from ..core.quantities import counted, format_measured, format_time
from ..inference import shape_fields
from ..physics import Shape
from ._tile import Floats

#: What each number in `MapEstimate.flags` means. Stored maps hold the numbers: only append.
FLAGS = ("good", "undetermined", "dark", "saturated", "no-contrast", "misfit", "memory")
GOOD, UNDETERMINED, DARK, SATURATED, NO_CONTRAST, MISFIT, MEMORY = range(len(FLAGS))


@dataclass(frozen=True, eq=False, repr=False)
class MapEstimate(Shown):
    """T1 in each pixel, in seconds. Read `warnings` before quoting it.

    `t1` and its standard deviation `sigma_t1` are NaN wherever `flags` is not 0, and so is the
    `contrast`, the decay's share of the light. ``FLAGS[n]`` names flag n. `brightness` is in
    photoelectrons per shot, or in a stack's own unit. `stretch` and `sigma_stretch` are None
    unless they were fitted. `region` is the fit of some pixels, if a plan was asked for one.

    If one shape was fitted for the field, `shape_stretch` and `sigma_shape_stretch` describe it as
    in an `Estimate`. `common_error` is the relative error that all pixels share, from flicker and
    from that shape. It is in `sigma_t1`, and stays in any mean over pixels.
    """

    t1: Floats
    sigma_t1: Floats
    flags: NDArray[np.uint8]
    contrast: Floats
    brightness: Floats
    stretch: Floats | None = None
    sigma_stretch: Floats | None = None
    warnings: tuple[Caveat, ...] = ()
    region: "Region | None" = None
    shape_stretch: float | None = None
    sigma_shape_stretch: float | None = None
    common_error: float | None = None

    @property
    def pixels(self) -> dict[str, int]:
        """How many pixels have each flag."""
        return {name: int(np.count_nonzero(self.flags == n)) for n, name in enumerate(FLAGS)}

    def as_dict(self) -> dict[str, Any]:
        """A summary without the arrays, as JSON would hold it. Its numbers are of good pixels."""
        summary = {"model": "single-rate", "shape": list(self.t1.shape), "pixels": self.pixels}
        good = self.flags == GOOD
        numbers: dict[str, Any] = dict.fromkeys(("t1_median", "t1_range", "error_median"))
        if good.any():
            t1 = self.t1[good]
            low, median, high = np.quantile(t1, (0.05, 0.5, 0.95)).tolist()
            error = float(np.median(self.sigma_t1[good] / t1))
            numbers = {"t1_median": median, "t1_range": [low, high], "error_median": error}
            numbers |= _known(self, "shape_stretch", "sigma_shape_stretch", "common_error")
            if self.stretch is not None:
                numbers["stretch_median"] = float(np.median(self.stretch[good]))
        if self.region is not None:
            numbers["region"] = self.region.as_dict()
        return summary | numbers | encode_warnings(self.warnings)

    def _card(self) -> Card:
        return summary_card(self.as_dict())


def _known(result: Any, *names: str) -> dict[str, float]:
    return {name: value for name in names if (value := getattr(result, name)) is not None}


def summary_card(summary: Mapping[str, Any]) -> Card:
    """How to show the `summary` that `MapEstimate.as_dict` gave, or as much as there is of it."""
    pixels = summary.get("pixels", {})
    counts = ", ".join(f"{count} {name}" for name, count in pixels.items() if count)
    fields = [("pixels", "{} x {}".format(*summary["shape"]) + (counts and f": {counts}"))]
    if summary.get("t1_median"):
        t1 = f"{format_time(summary['t1_median'])} in the median pixel"
        if "t1_range" in summary:
            t1 += "; 90 % from {} to {}".format(*map(format_time, summary["t1_range"]))
        error = f"{100 * summary['error_median']:.2g} % in the median pixel"
        if common := summary.get("common_error"):
            error += f"; {100 * common:.2g} % is common to all, and does not average out"
        fields += [("t1", t1), ("error", error), *shape_fields(summary)]
    if "stretch_median" in summary:
        fields.append(("stretch", f"{summary['stretch_median']:.2f} in the median pixel"))
    if not (values := summary.get("region")):
        return Card(summary["warnings"], [Fields(fields)])
    region = _region_card(values)
    return Card([*summary["warnings"], *region.warnings], [Fields(fields), *region.parts])


def _region_card(values: Mapping[str, Any]) -> Card:
    t1, stretch = values["t1"], values.get("stretch")
    text = format_measured(t1, values["sigma_t1"], "time") if t1 > 0 else "not determined"
    fields = [("region t1", f"{text}, from {counted(values['pixels'], 'pixel')}")]
    if stretch and values["sigma_stretch"]:
        fields.append(("stretch", format_measured(stretch, values["sigma_stretch"], "number")))
    return Card(values["warnings"], [Fields([*fields, *shape_fields(values)])])


@dataclass(frozen=True, eq=False, repr=False)
class Region(Shown):
    """The fit to the summed data of some `pixels`. Read `warnings` before quoting it.

    `t1` and its error `sigma_t1` are in seconds, and NaN if they are not determined. `stretch`
    and `sigma_stretch` are None unless they were fitted, and so are `shape_stretch` and
    `sigma_shape_stretch`, which describe a free shape as in an `Estimate`. `values` and their
    `errors` are the decay at the `delays`, from 1 at zero delay to 0.
    """

    t1: float
    sigma_t1: float
    pixels: int
    delays: Floats = field(default_factory=lambda: np.zeros(0))
    values: Floats = field(default_factory=lambda: np.zeros(0))
    errors: Floats = field(default_factory=lambda: np.zeros(0))
    stretch: float | None = None
    sigma_stretch: float | None = None
    warnings: tuple[Caveat, ...] = ()
    shape_stretch: float | None = None
    sigma_shape_stretch: float | None = None
    _shape: Shape = field(default_factory=Shape)

    def curve(self, delays: ArrayLike) -> Floats:
        """The fitted decay at these `delays`."""
        ages = (np.asarray(delays) / self.t1) ** (self.stretch or 1.0)
        return self._shape.decay(ages) if self.t1 > 0 else ages

    def as_dict(self) -> dict[str, Any]:
        """The fit without its data, as JSON would hold it."""
        shapes = ("stretch", "sigma_stretch", "shape_stretch", "sigma_shape_stretch")
        return _known(self, "t1", "sigma_t1", "pixels", *shapes) | encode_warnings(self.warnings)

    def _card(self) -> Card:
        return _region_card(self.as_dict())
