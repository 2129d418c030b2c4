"""`analyze`: one way in for runs, documents and files."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from ..agent import Agent
from ..documents import Summary
from ..errors import InputError
from ..inference import Estimate
from ..options import FIT_SETTINGS, AgentOptions, CurveOptions, FileOptions, spelled_out
from ._record import Record, combine, select
from ._replay import Replay
from ._sources import Sources
from .files import Curve

if TYPE_CHECKING:
    from .t1 import CurveFit


@dataclass(frozen=True, eq=False)
class Analysis(Summary):
    """What `analyze` found in `source`, whose last run is `uid`.

    Read the warnings of its `estimate` before quoting a number.
    `batches` and `lab_time` are those of the batches analysed. `stop_reason` is the run's:
    "unfinished" or "running" if it has recorded no result. What a file does not know is None.
    Counts leave the `agent` that was fed them; a T1 curve leaves its fit in `curve`.
    """

    estimate: Estimate
    source: str
    uid: str | None = None
    batches: int | None = None
    lab_time: float | None = None
    stop_reason: str | None = None
    agent: Agent | None = field(default=None, repr=False)
    curve: "CurveFit | None" = field(default=None, repr=False)
    _record: Record | None = field(default=None, repr=False)
    _progress: list[tuple[int, Estimate]] | None = field(default=None, repr=False)

    def as_dict(self) -> dict[str, Any]:
        """What ``analyze --json`` prints. Combined runs add `uids`, and `uid` is the last.
        A curve adds what was `fitted`, its `points`, the `reference` and the points `left_out`."""
        if self.curve:
            return super().as_dict() | self.curve.as_dict()
        uids = [start["uid"] for start in self._record.starts] if self._record else []
        return super().as_dict() | ({"uids": uids} if len(uids) > 1 else {})

    @cached_property
    def progress(self) -> list[tuple[int, Estimate]]:
        """The estimate after 1, 2, 3, ... batches, in steps that grow to a fifth of the run."""
        if self._record is None or self.agent is None:
            return []
        return self._progress or Replay(self.agent.settings, {}).progress(self._record)


#: What `analyze` takes, besides its source, store and batches.
SETTINGS = FIT_SETTINGS | FileOptions.declared | CurveOptions.declared


@spelled_out(SETTINGS, ())
def analyze(
    source: Any = "last",
    *,
    store: Any = None,
    batches: str | Iterable[int] | None = None,
    **settings: Any,
) -> Analysis:
    """Estimate the rates from recorded counts, or T1 from a curve.

    `source` is a run in `store` ("last", a scan id or the start of a uid), a run of any store,
    databroker or Tiled catalog, ``(name, document)`` pairs, an `Agent`, or the path of a counts
    table or a T1 curve. A list of them is combined into one result.

    The settings listed below replace the run's own, and with
    none of them the result is the live one. `batches` keeps only some, counting from 1, as in
    ``"5-20"``. The settings from `unit` on are for files.

    >>> import numpy as np
    >>> delays = np.linspace(0, 5e-3, 20)
    >>> curve = Curve("example", delays, np.array([1 + 0.3 * np.exp(-delays / 1e-3)]))
    >>> round(analyze(curve).estimate.t1, 6)
    0.001
    """
    for name in settings.keys() - SETTINGS.keys():
        raise TypeError(f"analyze has no setting {name!r}; choose from {', '.join(SETTINGS)}")
    changes, for_curves = AgentOptions.among(settings), CurveOptions.among(settings)
    found = Sources(store, FileOptions(**FileOptions.among(settings))).read(source)
    records = [item for item in found if isinstance(item, Record)]
    if isinstance(found[0], Curve) and len(found) == 1:
        changes |= {} if batches is None else {"batches": batches}
        return _of_curve(found[0], changes, CurveOptions(**for_curves))
    if len(records) < len(found):
        raise InputError("a T1 curve cannot be combined with other data; analyse it by itself")
    for name in for_curves:
        raise InputError(f"--{name} is for a T1 curve, not for counts")
    if batches is not None and len(records) > 1:
        raise InputError("--batches needs a single run or table, since each counts from 1")
    record = combine(records, changes) if batches is None else select(records[0], batches)
    return of_record(record, Replay(record.settings, changes))


def reanalyze_run(run: str | int, store: str | os.PathLike[str] = "runs", **options: Any) -> dict:
    """``analyze(run, store=store, **options).as_dict()``, for mapping over many runs in a pool.

    It is for one `run` in the folder `store`, with the `options` of `analyze`.
    It pickles, as do its arguments and its result.
    """
    return analyze(run, store=store, **options).as_dict()


def of_record(record: Record, replay: Replay, with_progress: bool = False) -> Analysis:
    """The analysis of a record, once `replay` has caught up with it."""
    progress = replay.progress(record) if with_progress else None
    lab_time = record.batches[-1].lab_time if record.batches else 0.0
    return Analysis(
        replay.estimate(record),
        record.source,
        record.starts[-1]["uid"] if record.starts else None,
        len(record.batches),
        lab_time if record.timed else None,
        record.stop_reason,
        agent=replay.agent,
        _record=record,
        _progress=progress,
    )


def _of_curve(curve: Curve, changes: dict[str, Any], options: CurveOptions) -> Analysis:
    from .t1 import fit_curve  # SciPy's optimisers take a while to load

    if (model := changes.pop("model", "single-rate")) != "single-rate":
        raise InputError(
            f"{curve.source} is one decay curve, which cannot determine model {model}; "
            "that takes a counts table or a run"
        )
    stretch = bool(changes.pop("stretch", False))
    for name in changes:
        option = name.replace("_", "-")
        raise InputError(f"{curve.source} is a T1 curve, and --{option} applies only to counts")
    fit = fit_curve(curve, options, stretch=stretch)
    return Analysis(fit.estimate, curve.source, curve=fit)
