"""The analysis of a T1 map, and how a `MapAgent` or a lab's own stack of images gives one."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.caveats import Caveat
from ..core.errors import InputError
from ..core.quantities import format_time
from ..executor import Executor, checked, counting, started
from ..formats import Curve, Stack, check_means, chosen_points, forget_unpacked, surveyed
from ..inference import PARAMETERS, shape_fields
from ..maps import MapAgent, MapEstimate, Region, StackFit, mask_of
from ..options import CurveOptions, MapOptions, StackOptions
from ..physics import Array
from ._result import Analysis, FileRow, about_reference

_REFERENCES = {"divide": "divided by the reference", "subtract": "less the reference"}


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class MapAnalysis(Analysis):
    """What `analyze` found in a map. Its `estimate` has T1, its error and a flag for each pixel.

    `region` is the fit of the pixels `where`, if a region was asked for; the `fit` gives any
    other, as ``fit.region(...)``. A run leaves the `agent` that was fed its frames, and its
    `starts` documents. A file leaves its `stack`, which says how it was read. `settings` are those
    of the fit.
    """

    estimate: MapEstimate  # type: ignore[assignment]
    agent: MapAgent | None = None  # type: ignore[assignment]
    fit: MapAgent | StackFit
    settings: dict[str, Any]
    region: Region | None = None
    where: Any = None
    stack: Stack | None = None
    starts: tuple[dict[str, Any], ...] = ()

    def as_dict(self) -> dict[str, Any]:
        """What ``analyze --json`` prints: a summary of the map, and any `region`."""
        summary = super().as_dict() | {"sample": self.sample}
        if self.stack:
            summary |= {name: self.settings[name] for name in ("axes", "delays", "reference")}
        return summary

    @property
    def _form(self) -> str:
        return "map"

    def _method(self) -> list[str]:
        parts = ["{} \u00d7 {} pixels".format(*self.estimate.flags.shape)]
        if stack := self.stack:
            parts.append(f"{len(stack.delays)} delays")
            parts += [_REFERENCES[stack.reference]] if stack.reference else []
        return parts

    def _budget(self) -> list[str]:
        """What its pixels have in common."""
        summary = self.estimate.as_dict()
        lines = [f"The field's {name}: {text}." for name, text in shape_fields(summary)]
        if common := summary.get("common_error"):
            lines.append(f"An error of {100 * common:.2g} % is common to all pixels.")
        return [" ".join(lines)] if lines else []

    def _in_a_table(self) -> Analysis:
        return self if self.region else with_region(self, "all")

    def _row(self) -> FileRow:
        region = self.region or self.fit.region()
        fit = region.as_dict()
        measured = {n: (fit[n], fit[f"sigma_{n}"]) for n in PARAMETERS if n in fit}
        warnings = (*self.estimate.warnings, *region.warnings)
        return FileRow(measured, warnings, f"the sum of {region.pixels} pixels")

    def _exported(self) -> str:
        return f"the map of {self.source}\n{self}"

    def _origin(self) -> list[tuple[str, str]]:
        if not (stack := self.stack):
            return [("from", f"{self.source}: {self._extent()}")]
        shortest, longest = format_time(stack.delays.min()), format_time(stack.delays.max())
        axes = ", ".join(f"{name} ({size})" for name, size in stack.axes)
        fields = [
            ("from", f"{self.source}: {stack.origin}, {shortest} to {longest}"),
            ("axes", f"{axes}; --axes changes that"),
        ]
        if level := self.settings["saturation"]:
            fields.append(("saturation", f"from {level:g} on; --saturation changes that"))
        return [*fields, *about_reference(stack.reference)]


def map_changes(changes: dict[str, Any]) -> dict[str, Any]:
    """Those of a reanalysis's settings that a map can take."""
    for name, value in changes.items():
        if name != "stretch" and (name, value) != ("model", "single-rate"):
            option = name.replace("_", "-") + (f" {value}" if name == "model" else "")
            raise InputError(
                f"--{option} does not apply to a map, which gives one T1 in each pixel"
            )
    given = "stretch" in changes
    return {"stretch": MapOptions(stretch=changes["stretch"]).stretch} if given else {}


def with_region(analysis: MapAnalysis, where: Any) -> MapAnalysis:
    """The `analysis` with the fit of the pixels `where`: "all" for the usable ones, or None."""
    if where is None:
        return analysis
    region = analysis.fit.region(None if is_everywhere(where) else where)
    estimate = replace(analysis.estimate, region=region)
    return replace(analysis, estimate=estimate, region=region, where=where)


def is_everywhere(where: Any) -> bool:
    return isinstance(where, str) and where == "all"


def of_agent(agent: MapAgent, changes: dict[str, Any]) -> MapAnalysis:
    if any(agent.settings[name] != value for name, value in changes.items()):
        raise InputError(
            "a MapAgent keeps its own settings; make it with the stretch that you want"
        )
    known: dict[str, Any] = {"agent": agent, "fit": agent, "settings": agent.settings}
    return MapAnalysis(source="the agent", estimate=agent.review(), batches=agent.batches, **known)


#: With fewer numbers in a stack, a second worker saves less time than it takes to start.
_SMALL = 50_000_000
_PER_WORKER = 2_000_000  # a worker with fewer would have no tile


def of_stack(
    stack: Stack,
    stretch: bool | None,
    options: StackOptions,
    choices: CurveOptions,
    where: Any,
    executor: Executor | None,
) -> MapAnalysis:
    if where is not None and not is_everywhere(where):
        mask_of(where, stack.shape)  # a mistake is refused before the fit, which may take long
    executor, is_small = checked(executor), stack.size < _SMALL
    if (is_small or stack.is_in_memory) and not (executor.workers or executor.cluster):
        executor = replace(executor, workers=1)
    shown = executor.progress and not is_small

    with started(executor, 1 + stack.size // _PER_WORKER, "try fewer workers") as workers:

        def run(function: Callable[[slice], Any], tiles: Sequence[slice]) -> Iterator[Any]:
            with counting("tiles", 0, len(tiles), shown) as advance:
                for result in workers.in_order(function, tiles):
                    advance()
                    yield result

        stack, means = surveyed(stack, options.saturation, run)
        if options.axes is None:
            check_means(stack, means)
        stack = _as_chosen(stack, means.mean(axis=1), choices, stretch)
        try:
            fit = StackFit(stack, stretch, run)
        except InputError as error:
            raise InputError(f"{stack.source}: {error}") from None
        estimate = fit.estimate
    weakref.finalize(fit, forget_unpacked)
    levels = [each.saturation for each in stack.frames if each.saturation < np.inf]
    warnings = estimate.warnings if levels else tuple(map(_as_missing, estimate.warnings))
    estimate = replace(estimate, warnings=(*warnings, *stack.warnings))
    settings = {
        "stretch": stretch,
        "axes": [list(axis) for axis in stack.axes],
        "delays": stack.delays.tolist(),
        "reference": stack.reference,
        "saturation": min(levels, default=None),
    }
    known: dict[str, Any] = {"fit": fit, "settings": settings, "stack": stack}
    return MapAnalysis(source=stack.source, estimate=estimate, sample=stack.sample, **known)


def _as_missing(warning: Caveat) -> Caveat:
    """The fit takes any NaN for saturation, but a stack without a ceiling had it in its file."""
    if warning.code != "saturated":
        return warning
    text = (
        f"{100 * warning.numbers['share']:.0f} % of the lit pixels have a missing value in some "
        "frame; they are flagged saturated"
    )
    return Caveat("missing-values", text, **warning.numbers)


def _as_chosen(stack: Stack, traces: Array, choices: CurveOptions, stretch: bool | None) -> Stack:
    """With the delays that are to be fitted, and what becomes of a reference.

    The field's mean decay, in `traces`, decides that as a curve would.
    """
    kept = chosen_points(
        Curve(stack.source, stack.delays, traces), "time", choices.drop, choices.range
    )
    stack = replace(stack, table=stack.table[:, :, kept], delays=stack.delays[kept])
    reference = choices.reference
    if len(traces) == 1 and reference in ("divide", "subtract"):
        raise InputError(
            f"{stack.source} has no reference frames; name them with --columns, --axes "
            "or --reference-file"
        )
    if len(traces) == 1 or reference == "ignore":
        return replace(stack, table=stack.table[:1])
    if reference == "auto":
        from ..fitting.t1 import Traces, choose_reference  # SciPy's optimisers take a while to load

        order = np.argsort(stack.delays, kind="stable")
        mean = Traces(stack.source, stack.delays[order], traces[:, kept][:, order], None)
        reference = choose_reference(mean, bool(stretch), True)
    return replace(stack, reference=reference)
