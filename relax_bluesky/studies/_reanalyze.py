"""Many stored runs, each analysed by itself, on the studies' executor."""

import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from ..agent import Agent
from ..errors import InputError, StoreError
from ._executor import Executor, run_all
from ._measurement import Quantity
from ._report import Report, Row

if TYPE_CHECKING:
    from ..store import StoredRun


def reanalyze(
    runs: str | int | Iterable[str | int] | None = None,
    *,
    store: Any = "runs",
    model: str | None = None,
    likelihood: str | None = None,
    prior: str | None = None,
    rate_bounds: Sequence[Quantity] | None = None,
    stretch: bool | None = None,
    batches: str | None = None,
    executor: Executor | None = None,
) -> Report:
    """One row for each of `runs`: by default every relaxometry run that no later one resumes.

    `store` is a folder, a Tiled server's address or an open store. The other arguments are those
    of `analyze`. A run that cannot be analysed gets a warning and an empty row, and stops no other.
    """
    from ..store import open_store

    changes = {
        "model": model,
        "likelihood": likelihood,
        "prior": prior,
        "rate_bounds": rate_bounds,
        "stretch": stretch,
    }
    changes = {name: value for name, value in changes.items() if value is not None}
    # Mistakes that no run could make right are refused here, once.
    Agent.for_reanalysis({"model": "single-rate"}, **changes)
    options = changes | ({} if batches is None else {"batches": batches})
    if isinstance(store, str | os.PathLike):
        with open_store(store) as opened:
            location, chosen = opened.location, _chosen(opened, runs)
    else:
        location, chosen = store.location, _chosen(store, runs)
    # Runs grow and journals get mended, so these results are not kept.
    tasks = [(uid, location, options) for uid in chosen]
    results = run_all(_analysed, tasks, executor, "runs", keep=False)
    if all("failure" in result for result in results):
        raise InputError(f"no run could be analysed; the first: {results[0]['failure']}")
    rows, warnings = [], []
    for (uid, scan_id), result in zip(chosen.items(), results, strict=True):
        rows.append({"uid": uid, "scan_id": scan_id, **_row(result)})
        texts = [f"not analysed: {result['failure']}"] if "failure" in result else None
        warnings += [f"run {uid[:8]}: {text}" for text in texts or result["warnings"]]
    settings = {"store": location, **options}
    return Report("reanalyze", settings, {"runs": rows}, ("runs",), tuple(warnings))


def _chosen(store: Any, runs: str | int | Iterable[str | int] | None) -> dict[str, int | None]:
    """Each run's scan id, by its uid."""
    from ..documents import KEY

    if runs is not None:
        keys = [runs] if isinstance(runs, str | int) else list(runs)
        if not keys:
            raise InputError("runs is empty: name some, or leave it out to analyse them all")
        return {run.uid: _start(run).get("scan_id") for run in (store[key] for key in keys)}
    starts = {run.uid: _start(run) for run in store.runs()}
    resumed = {start[KEY].get("resumes") for start in starts.values() if KEY in start}
    ours = {uid: start for uid, start in starts.items() if KEY in start or not start}
    if not ours:
        raise InputError(f"there are no relaxometry runs in {store.location}")
    return {uid: start.get("scan_id") for uid, start in ours.items() if uid not in resumed}


def _start(run: "StoredRun") -> dict[str, Any]:
    """Empty for a damaged run, whose analysis will then say what is wrong."""
    try:
        return run.start
    except StoreError:
        return {}


def _analysed(task: tuple[str, str, dict[str, Any]]) -> Row:
    from ..analysis import reanalyze_run

    uid, location, options = task
    try:
        return reanalyze_run(uid, location, **options)
    except (InputError, StoreError) as error:
        return {"failure": str(error)}


def _row(result: Row) -> Row:
    from ..inference import with_errors

    if "failure" in result:
        return {}
    values = with_errors(result["parameters"])
    row = {name: result[name] for name in (*values, "batches", "lab_time", "stop_reason")}
    return row | {"warnings": len(result["warnings"])}
