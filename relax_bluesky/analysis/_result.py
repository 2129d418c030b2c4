"""What `analyze` gives."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from ..agent import Agent
from ..core.caveats import Caveat
from ..core.display import Card, Fields
from ..core.quantities import counted, format_measured
from ..documents import Summary
from ..inference import Estimate, budget_cells
from ._record import Record, Replay

if TYPE_CHECKING:
    from ..fitting.t1 import CurveFit

_REFERENCES: dict[str | None, str] = {
    "divide": "divided by, as for an all-optical curve",
    "subtract": "subtracted, as for traces with and without a pi pulse",
}


def about_reference(used: str | None) -> list[tuple[str, str]]:
    """The field that says what was done with a second trace, if there was one."""
    how = _REFERENCES.get(used)
    return [("reference", f"{how}; --reference changes that")] if how else []


class FileRow(NamedTuple):
    """A result in a table of files: each parameter with its error, and what was `fitted`."""

    measured: dict[str, tuple[float, float]]
    warnings: tuple[Caveat, ...]
    fitted: str


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Summary):
    """What `analyze` found in `source`, whose last run is `uid`.

    Read the warnings of its `estimate` before quoting a number.
    `batches` and `lab_time` are those of the batches analysed. `stop_reason` is the run's:
    "unfinished" or "running" if it has recorded no result. What a file does not know is None.
    Counts leave the `agent` that was fed them; a T1 curve leaves its fit in `curve`.
    `sample` is the sample's name.
    """

    estimate: Estimate
    source: str
    uid: str | None = None
    batches: int | None = None
    lab_time: float | None = None
    stop_reason: str | None = None
    agent: Agent | None = None
    curve: "CurveFit | None" = None
    _record: Record | None = None
    _progress: list[tuple[int, Estimate]] | None = None
    sample: str | None = None

    def as_dict(self) -> dict[str, Any]:
        """What ``analyze --json`` prints. Combined runs add `uids`, and `uid` is the last.
        A curve adds what was `fitted`, its `points`, the `reference` and the points `left_out`,
        and on request `two_times`."""
        if self.curve:
            return super().as_dict() | self.curve.as_dict()
        uids = [start["uid"] for start in self._record.starts] if self._record else []
        return super().as_dict() | ({"uids": uids} if len(uids) > 1 else {})

    @property
    def _form(self) -> str:
        """The name under which figures, exports and the page keep their way to show it."""
        return "curve" if self.curve else "counts"

    def _method(self) -> list[str]:
        """How it was analysed, in the few words that a figure has room for."""
        if self.agent is None:
            return []
        return [f"{self.agent.settings[name]} {name}" for name in ("model", "likelihood")]

    def _budget(self) -> list[str]:
        """Its error budget as a line of text, if it has one."""
        estimate = self.estimate
        cells = map(budget_cells, estimate.budget)
        lines = [f"{cause} {', '.join(shifts)}" for cause, *shifts in cells]
        text = f"Error budget of {', '.join(estimate.parameters)}: {';  '.join(lines)}"
        return [text] if lines else []

    def _in_a_table(self) -> "Analysis":
        """The same, with all that its `_row` needs."""
        return self

    def _row(self) -> FileRow:
        fitted = self.curve.label if self.curve else "counts"
        return FileRow(self.estimate.measured, self.estimate.warnings, fitted)

    def _exported(self) -> str:
        """What a file that it was exported to holds."""
        return f"{counted(self.batches or 0, 'batch')} of {self.source}"

    def _card(self) -> Card:
        named = [("sample", self.sample)] if self.sample else []
        return self.estimate._card().plus(Fields([*self._two_times(), *named, *self._origin()]))

    def _two_times(self) -> list[tuple[str, str]]:
        if self.curve is None or self.curve.two_times is None:
            return []
        lines = [
            f"{format_measured(part.time, part.sigma_time, 'time')}  "
            f"({format_measured(100 * part.share, 100 * part.sigma_share, 'number')} % of it)"
            for part in self.curve.two_times
        ]
        absent = [("two times", "the curve does not show two decays")]
        return list(zip(("fast time", "slow time"), lines, strict=False)) or absent

    def _origin(self) -> list[tuple[str, str]]:
        """What was analysed, and how."""
        if self.curve is None:
            assert self.agent is not None
            used = "{model}, {likelihood} likelihood, {prior} prior".format(**self.agent.settings)
            return [("model", used), ("from", f"{self.source}: {self._extent()}")]
        what = f"{self.curve.label}, {len(self.curve.delays)} points"
        if left_out := len(self.curve.left_out_numbers):
            what += f" ({left_out} more left out)"
        fields = [("from", f"{self.source}: {what}")]
        if self.curve.origin:
            fields.append(("columns", f"{self.curve.origin}; --columns changes that"))
        return fields + about_reference(self.curve.reference)

    @cached_property
    def progress(self) -> list[tuple[int, Estimate]]:
        """The estimate after 1, 2, 3, ... batches, in steps that grow to a fifth of the run."""
        if self._record is None or self.agent is None:
            return []
        return self._progress or Replay(self.agent.settings, {}).progress(self._record)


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
        sample=record.sample,
    )
