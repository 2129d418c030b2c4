"""What every source of counts is turned into, how several are combined, and their replay."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from ..agent import Agent
from ..core.caveats import Caveat, with_warnings
from ..core.errors import InputError
from ..core.quantities import parse_whole
from ..documents import Recorded, estimates_text, measured_in
from ..documents.positions import moves_between_runs
from ..inference import Estimate, renumbered
from ..options import FIT_SETTINGS, TIMING_SETTINGS, AgentOptions
from ..physics import errors_of


@dataclass(frozen=True)
class Record:
    """Batches with their `numbers` in the source, and the agent `settings` that they came with.

    Where no lab time was recorded, `timed` is False and the batches carry their playing time.
    `starts` are the start documents of the runs, and `warnings` tell of anything left out.
    `sample` is the sample's name. `recorded` is the result that a run stored for these batches.
    """

    source: str
    batches: Sequence[Recorded]
    numbers: Sequence[int]
    settings: dict[str, Any]
    timed: bool = True
    starts: tuple[dict[str, Any], ...] = ()
    stop_reason: str | None = None
    warnings: tuple[Caveat, ...] = ()
    sample: str | None = None
    recorded: Estimate | None = None

    @property
    def durations(self) -> list[float]:
        ends = [recorded.lab_time for recorded in self.batches]
        return [end - begin for begin, end in zip([0.0, *ends], ends, strict=False)]


def one_after_another(batches: Iterable[Recorded], durations: Iterable[float]) -> list[Recorded]:
    """The batches, with lab times as if nothing else had been played."""
    ends = accumulate(durations)
    return [recorded._replace(lab_time=end) for recorded, end in zip(batches, ends, strict=True)]


def select(record: Record, wanted: str | Iterable[int]) -> Record:
    """The part of a record with these batch numbers, given as a list or like ``"1-4,7,10-"``."""
    rows = chosen_batches(record.numbers, wanted, record.source)
    durations = record.durations
    batches = one_after_another((record.batches[n] for n in rows), (durations[n] for n in rows))
    recorded = record.recorded if len(rows) == len(record.batches) else None
    numbers = [record.numbers[n] for n in rows]
    return replace(record, batches=batches, numbers=numbers, recorded=recorded)


def chosen_batches(numbers: Sequence[int], wanted: str | Iterable[int], source: str) -> list[int]:
    """The places of the `wanted` ones among the batch `numbers` of a `source`."""
    spans = _spans(wanted)
    first, last = min(numbers, default=0), max(numbers, default=0)
    for low, high in spans:
        if low < first or max(low, high or 0) > last:
            missing = low if low < first or low > last else high
            raise InputError(f"there is no batch {missing}: {source} has {first} to {last}")
    chosen = {n for low, high in spans for n in range(low, (last if high is None else high) + 1)}
    rows = [row for row, number in enumerate(numbers) if number in chosen]
    if not rows:
        raise InputError(f"no batches of {source} are among {wanted!r}")
    return rows


def _spans(wanted: str | Iterable[int]) -> list[tuple[int, int | None]]:
    hint = f"batches: cannot read {wanted!r}; write it like 5-20, 5- or 1-4,7, counting from 1"
    if not isinstance(wanted, str):
        if not isinstance(wanted, Iterable):
            raise InputError(hint)
        numbers = [parse_whole(number, "a batch's number", minimum=0) for number in wanted]
        return [(number, number) for number in numbers]
    spans: list[tuple[int, int | None]] = []
    for part in wanted.replace(" ", "").split(","):
        match = re.fullmatch(r"(\d{1,9})(-(\d{1,9})?)?", part, re.ASCII)
        if not match or (match[3] and int(match[3]) < int(match[1])):
            raise InputError(hint)
        low = int(match[1])
        spans.append((low, int(match[3]) if match[3] else None if match[2] else low))
    return spans


def combine(records: Sequence[Record], changes: dict[str, Any]) -> Record:
    """Several records as one. A batch that is in two, as after resuming, is counted once."""
    if len(records) == 1:
        return records[0]
    batches, durations = [], []
    warnings = [warning for record in records for warning in record.warnings]
    seen: set[bytes] = set()
    for record in records:
        keys = [_fingerprint(record, row) for row in range(len(record.batches))]
        fresh = [row for row, key in enumerate(keys) if key not in seen]
        if count := len(keys) - len(fresh):
            text = f"{count} batches of {record.source} are in an earlier source too"
            warnings.append(
                Caveat("repeated-batches", f"{text}, and were counted once", count=count)
            )
        own = record.durations
        batches += [record.batches[row] for row in fresh]
        durations += [own[row] for row in fresh]
        seen.update(keys)
    timings = {tuple(map(each.settings.get, TIMING_SETTINGS)) for each in records if each.settings}
    if len(timings) > 1:
        text = (
            "the runs differ in pulse timing, and all are corrected for the last one's; "
            "that matters once a rate times the difference nears the precision"
        )
        warnings.append(Caveat("mixed-timing", text))
    starts = tuple({start["uid"]: start for record in records for start in record.starts}.values())
    samples = [*dict.fromkeys(record.sample for record in records if record.sample)]
    warnings += about_origins(samples, starts)
    reasons = [record.stop_reason for record in records]
    return Record(
        " + ".join(record.source for record in records),
        one_after_another(batches, durations),
        range(1, len(batches) + 1),
        _common_settings(records, changes),
        all(record.timed for record in records),
        starts,
        next((reason for reason in reasons if reason in ("unfinished", "running")), reasons[-1]),
        tuple(warnings),
        " + ".join(samples) or None,
    )


def _fingerprint(record: Record, row: int) -> bytes:
    batch, counts, _ = record.batches[row]
    shots = sorted(
        (shot.delay, shot.prepare, shot.read, shot.repeats * batch.repetitions, count)
        for shot, count in zip(batch.shots, counts.tolist(), strict=True)
    )
    # A few small counts can be the same by chance, so they must also be of the same source.
    distinctive = len(shots) > 2 and (errors_of(counts) is not None or counts.min() >= 20)
    return repr(shots if distinctive else (record.source, row, shots)).encode()


def _common_settings(records: Sequence[Record], changes: dict[str, Any]) -> dict[str, Any]:
    defaults = AgentOptions().as_dict()  # for settings that an earlier release did not have
    known = [defaults | record.settings for record in records if record.settings]
    if {settings["stretch"] for settings in known} == {False, None}:
        known = [settings | {"stretch": None} for settings in known]  # one exponential is a shape
    for name in (name for name in FIT_SETTINGS if name not in TIMING_SETTINGS):
        values = {str(settings.get(name)) for settings in known}
        settled = name in changes or (name == "stretch" and "model" in changes)
        if len(values) > 1 and not settled:
            listed, option = " and ".join(sorted(values)), name.replace("_", "-")
            raise InputError(f"the runs differ in {name} ({listed}); choose one with --{option}")
    return dict(known[-1]) if known else {}


_GROWTH = 1.2  # from one checkpoint to the next, so that all together cost in proportion to the run


class Replay:
    """An agent that catches up with a record, which may grow between calls."""

    def __init__(self, settings: Mapping[str, Any], changes: Mapping[str, Any]) -> None:
        self.agent = Agent.for_reanalysis(settings, **changes)
        self._as_run = self.agent.settings == Agent.for_reanalysis(settings).settings
        self._checkpoints: list[tuple[int, Estimate]] = []
        self._fed = 0

    def estimate(self, record: Record) -> Estimate:
        """The checked result of all the record's batches, with the record's own warnings."""
        self._feed(record, len(record.batches))
        estimate = renumbered(self.agent.review(), lambda place: record.numbers[place - 1])
        warnings = list(record.warnings)
        if record.recorded and self._as_run:
            warnings += against_record(record.recorded.as_dict(), estimate.as_dict())
        return with_warnings(estimate, warnings)

    def progress(self, record: Record) -> list[tuple[int, Estimate]]:
        """Estimates after so many batches: all the first few, fewer later, and the last."""
        while True:
            done = self._checkpoints[-1][0] if self._checkpoints else 0
            count = max(done + 1, int(done * _GROWTH), self._fed)
            if count >= len(record.batches):
                return [*self._checkpoints, (len(record.batches), self.estimate(record))]
            self._feed(record, count)
            self._checkpoints.append((count, self.agent.review()))

    def _feed(self, record: Record, count: int) -> None:
        for batch, counts, _ in record.batches[self._fed : count]:
            try:
                self.agent.ingest(batch, counts)
            except InputError as error:
                where = f"{record.source}, batch {record.numbers[self._fed]}"
                raise InputError(f"{where}: {error}") from None
            self._fed += 1


#: Another computer's rounding changes a result by far less than this share of its error.
_SAME = 0.01
#: The share of runs with equal rates that are said to disagree.
_FALSE_ALARMS = 0.01


def against_record(recorded: Mapping[str, Any], found: Mapping[str, Any]) -> list[Caveat]:
    """A warning if the values `found` with a run's own settings are not the `recorded` ones."""
    before, now = measured_in(recorded), measured_in(found)
    if before.keys() == now.keys() and all(
        np.allclose(before[name], now[name], rtol=0, atol=_SAME * now[name][1]) for name in now
    ):
        return []
    text = (
        f"the run recorded {estimates_text(recorded, ', ') or 'no value'}, which `runs` shows. "
        "The same data and settings now give another result, since the analysis has changed "
        "between releases: quote the new one"
    )
    return [Caveat("differs-from-record", text, recorded={n: list(before[n]) for n in before})]


def about_origins(samples: Sequence[str], starts: Sequence[Mapping[str, Any]]) -> list[Caveat]:
    """Warnings if the runs that are combined are of several `samples`, or were made elsewhere."""
    warnings, advice = [], "one result for them all means little, so analyse each by itself"
    if len(samples) > 1:
        text = f"the runs are of different samples ({' and '.join(samples)}): {advice}"
        warnings.append(Caveat("mixed-samples", text, samples=list(samples)))
    moves = {m.positioner: m for start in starts[1:] for m in moves_between_runs(starts[0], start)}
    if moves:
        listed = " and ".join(map(str, moves.values()))
        text = f"between the runs there was a move of {listed}: {advice}"
        warnings.append(Caveat("mixed-positions", text, positioners=list(moves)))
    return warnings


def about_disagreement(estimates: Sequence[tuple[str, Estimate]]) -> list[Caveat]:
    """A warning if the `estimates`, each with its source, scatter more than their errors allow.

    The test is on the logarithms of the parameters, whose posteriors are nearer to normal.
    """
    from scipy.special import chdtrc

    sound = [(source, each) for source, each in estimates if _is_determined(each)]
    if len(sound) < 2:
        return []
    means = np.array([[mean for mean, _ in each.measured.values()] for _, each in sound])
    covariances = np.array([each.covariance for _, each in sound])
    weights = np.linalg.pinv(covariances / (means[:, :, None] * means[:, None, :]))
    common = np.linalg.pinv(weights.sum(axis=0)) @ np.einsum("rpq,rq->p", weights, np.log(means))
    misses = np.log(means) - common
    misfits = np.einsum("rp,rpq,rq->r", misses, weights, misses)
    chi_square, freedom = float(misfits.sum()), misses.size - len(common)
    if chdtrc(freedom, chi_square) > _FALSE_ALARMS:
        return []
    source, worst = sound[misfits.argmax()]
    text = (
        "the runs disagree by more than their errors, so the error of the result is too small: "
        f"{source} alone gives {estimates_text(worst.as_dict(), ', ')}"
    )
    return [Caveat("runs-disagree", text, chi_square=round(chi_square, 1), freedom=freedom)]


def _is_determined(estimate: Estimate) -> bool:
    return not {"no-data", "no-contrast", "undetermined"} & set(estimate.warning_codes)
