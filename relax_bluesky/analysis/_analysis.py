"""`analyze`: one way in for runs, documents and files."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from ..core.errors import InputError
from ..core.quantities import check_names
from ..executor import Executor
from ..formats import Curve, Stack
from ..maps import MapAgent
from ..options import (
    FIT_SETTINGS,
    AgentOptions,
    DecayOptions,
    FileOptions,
    ResultOptions,
    StackOptions,
    spelled_out,
)
from . import _maps
from ._maps import of_stack
from ._record import Record, Replay, about_disagreement, combine, select
from ._result import Analysis, of_record
from ._runs import Replayed
from ._sources import Sources

#: What `analyze` takes, besides its source, store, batches and executor.
SETTINGS = (
    FIT_SETTINGS
    | FileOptions.declared
    | DecayOptions.declared
    | StackOptions.declared
    | ResultOptions.declared
)


@spelled_out(SETTINGS, ())
def analyze(
    source: Any = "last",
    *,
    store: Any = None,
    batches: str | Iterable[int] | None = None,
    executor: Executor | None = None,
    **settings: Any,
) -> Analysis:
    """Estimate the rates from recorded counts, T1 from a curve, or a map of T1 from frames.

    `source` is a run in `store` ("last", a scan id or the start of a uid), a run of any store,
    databroker or Tiled catalog, ``(name, document)`` pairs, an `Agent`, or the path of a counts
    table or a T1 curve. A list of them is combined into one result. A `MapAnalysis` comes from
    the run of a map, a `MapAgent`, or a stack of images in a file or an array. The tiles of a
    stack are fitted where `executor` says: by default on every core, unless it is small.

    The settings listed below replace the run's own, and with
    none of them the result is the live one. `batches` keeps only some, counting from 1, as in
    ``"5-20"``. The settings from `unit` to `saturation` are for files.

    >>> import numpy as np
    >>> delays = np.linspace(0, 5e-3, 20)
    >>> curve = Curve("example", delays, np.array([1 + 0.3 * np.exp(-delays / 1e-3)]))
    >>> round(analyze(curve).estimate.t1, 6)
    0.001
    """
    check_names(settings, SETTINGS)
    wanted = ResultOptions(**ResultOptions.among(settings))
    found = Sources(store, settings).read(source)
    records = [item for item in found if isinstance(item, Record)]
    if len(found) > 1 and len(records) < len(found):
        what = "a T1 curve" if any(isinstance(item, Curve) for item in found) else "a map"
        raise InputError(f"{what} cannot be combined with other data; analyse it by itself")
    first = found[0]
    if not isinstance(first, Stack):
        _refuse(StackOptions.among(settings), "a stack of images in a file")
    if not isinstance(first, Stack | Curve):
        _refuse(DecayOptions.among(settings), "a T1 curve, not for counts or a run's frames")
    if isinstance(first, Record | Curve):
        _refuse({} if wanted.region is None else ["region"], "a map")
        analysis = _of_counts_or_curve(first, records, batches, settings)
    else:
        analysis = _maps.with_region(_of_map(first, batches, settings, executor), wanted.region)
    return analysis if wanted.sample is None else replace(analysis, sample=str(wanted.sample))


def _refuse(given: Iterable[str], purpose: str) -> None:
    for name in given:
        raise InputError(f"--{name.replace('_', '-')} is for {purpose}")


def _of_counts_or_curve(
    first: Record | Curve, records: list[Record], batches: Any, settings: dict[str, Any]
) -> Analysis:
    changes = _changes(settings)
    if isinstance(first, Curve):
        changes |= {} if batches is None else {"batches": batches}
        return _of_curve(first, changes, DecayOptions(**DecayOptions.among(settings)))
    if batches is not None and len(records) > 1:
        raise InputError("--batches needs a single run or table, since each counts from 1")
    record = combine(records, changes) if batches is None else select(first, batches)
    if len(records) > 1:
        alone = [(each.source, Replay(record.settings, changes).estimate(each)) for each in records]
        record = replace(record, warnings=(*record.warnings, *about_disagreement(alone)))
    return of_record(record, Replay(record.settings, changes))


def _of_map(
    source: Stack | Replayed | MapAgent,
    batches: Any,
    settings: dict[str, Any],
    executor: Executor | None,
) -> _maps.MapAnalysis:
    changes = _maps.map_changes(_changes(settings))
    if isinstance(source, Replayed):
        source.changes = changes
        return source.map_analysis(batches)
    _refuse([] if batches is None else ["batches"], "a run or a counts table")
    if isinstance(source, MapAgent):
        return _maps.of_agent(source, changes)
    for_curves = [name for name in ("robust", "two_times") if settings.get(name) is not None]
    _refuse(for_curves, "a T1 curve, not for a stack")
    return of_stack(
        source,
        _stretch(changes.get("stretch")),
        StackOptions(**StackOptions.among(settings)),
        DecayOptions(**DecayOptions.among(settings)),
        settings.get("region"),
        executor,
    )


def _changes(settings: dict[str, Any]) -> dict[str, Any]:
    """Those that replace an agent's. Its `delays` are another setting than a stack's."""
    return AgentOptions.among({name: settings.get(name) for name in FIT_SETTINGS})


def _stretch(given: Any) -> bool | None:
    return AgentOptions(model="single-rate", stretch=given).stretch


def reanalyze_run(run: str | int, store: str | os.PathLike[str] = "runs", **options: Any) -> dict:
    """``analyze(run, store=store, **options).as_dict()``, for mapping over many runs in a pool.

    It is for one `run` in the folder `store`, with the `options` of `analyze`.
    It pickles, as do its arguments and its result.
    """
    return analyze(run, store=store, **options).as_dict()


def _of_curve(curve: Curve, changes: dict[str, Any], options: DecayOptions) -> Analysis:
    from ..fitting.t1 import fit_curve  # SciPy's optimisers take a while to load

    if (model := changes.pop("model", "single-rate")) != "single-rate":
        raise InputError(
            f"{curve.source} is one decay curve, which cannot determine model {model}; "
            "that takes a counts table or a run"
        )
    stretch = _stretch(changes.pop("stretch", None))
    for name in changes:
        option = name.replace("_", "-")
        raise InputError(f"{curve.source} is a T1 curve, and --{option} applies only to counts")
    fit = fit_curve(curve, options, stretch=stretch)
    return Analysis(fit.estimate, curve.source, curve=fit)
