"""Runs a study's trials on the executor, and keeps those that have finished."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from ..executor import Executor, checked, counting, started
from . import _finished

Task = TypeVar("Task")
_REMEDY = "run the study again to go on from its finished trials"


def run_all(
    function: Callable[[Task], Any],
    tasks: Sequence[Task],
    executor: Executor | None,
    title: str,
    *,
    keep: bool = True,
) -> list[Any]:
    """`function` of each task, in order, as JSON gives it back.

    A task is a dataclass or JSON. With `keep`, the result must depend on nothing else.
    """
    executor = checked(executor)
    folder = Path(executor.folder).expanduser() if keep and executor.folder is not None else None
    keys = [_finished.key(function, task) for task in tasks]
    with ExitStack() as stack:
        finished = stack.enter_context(closing(_finished.Finished(folder)))
        results = {key: result for key in keys if (result := finished.get(key)) is not None}
        left = {key: task for key, task in zip(keys, tasks, strict=True) if key not in results}
        workers = stack.enter_context(started(executor, len(left), _REMEDY))
        total = len(results) + len(left)
        advance = stack.enter_context(counting(title, len(results), total, executor.progress))
        names = list(left)
        for index, result in workers.completed(partial(_as_json, function), list(left.values())):
            finished.add(names[index], result)
            results[names[index]] = result
            advance()
    return [json.loads(results[key]) for key in keys]


def run_cases(
    function: Callable[[Task], Any], cases: Mapping[Any, Sequence[Task]], executor: Executor | None
) -> dict[Any, list[Any]]:
    """`run_all` for the trials of several cases together, with the results case by case."""
    tasks = [task for trials in cases.values() for task in trials]
    results = iter(run_all(function, tasks, executor, "trials"))
    return {case: [next(results) for _ in trials] for case, trials in cases.items()}


def _as_json(function: Callable[[Task], Any], task: Task) -> str:
    return json.dumps(function(task))
