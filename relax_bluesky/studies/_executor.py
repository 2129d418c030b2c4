"""Runs a study's tasks: here, in local processes or on a Dask cluster, with the same results."""

import json
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent import futures
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from ..errors import InputError
from ..quantities import parse_whole
from . import _finished
from ._progress import counting

Task = TypeVar("Task")
FOLDER = "studies"
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_CONNECT_SECONDS = 10.0


@dataclass(frozen=True, kw_only=True)
class Executor:
    """Where a study's trials run, and where they are kept. It never changes a result.

    >>> quiet = Executor(workers=2, folder=None, progress=False)

    Parameters
    ----------
    workers
        The number of local processes: by default one per core. With 1, trials run in this one.
    cluster
        In place of `workers`, a Dask scheduler's address, such as "tcp://127.0.0.1:8786".
    folder
        Where finished trials are kept, for an interrupted study to go on from. None keeps none.
    progress
        Whether to show progress on standard error.
    """

    workers: int | None = None
    cluster: str | None = None
    folder: str | os.PathLike[str] | None = FOLDER
    progress: bool = True

    def __post_init__(self) -> None:
        if self.workers is not None:
            object.__setattr__(self, "workers", parse_whole(self.workers, "workers"))
        if self.cluster is not None and not (isinstance(self.cluster, str) and self.cluster):
            raise InputError(
                f"cluster must be an address, like tcp://127.0.0.1:8786, not {self.cluster!r}"
            )
        if self.workers and self.cluster:
            raise InputError("give workers or cluster, not both: a cluster has its own workers")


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
    executor = Executor() if executor is None else executor
    if not isinstance(executor, Executor):
        raise InputError(f"executor must be a relax_bluesky.studies.Executor, not {executor!r}")
    folder = Path(executor.folder).expanduser() if keep and executor.folder is not None else None
    keys = [_finished.key(function, task) for task in tasks]
    with ExitStack() as stack:
        finished = stack.enter_context(closing(_finished.Finished(folder)))
        results = {key: result for key in keys if (result := finished.get(key)) is not None}
        left = {key: task for key, task in zip(keys, tasks, strict=True) if key not in results}
        pool = stack.enter_context(_pool(executor, len(left)))
        total = len(results) + len(left)
        advance = stack.enter_context(counting(title, len(results), total, executor.progress))
        for key, result in _completed(pool, function, left):
            finished.add(key, result)
            results[key] = result
            advance()
    return [json.loads(results[key]) for key in keys]


def run_cases(
    function: Callable[[Task], Any], cases: Mapping[Any, Sequence[Task]], executor: Executor | None
) -> dict[Any, list[Any]]:
    """`run_all` for the trials of several cases together, with the results case by case."""
    tasks = [task for trials in cases.values() for task in trials]
    results = iter(run_all(function, tasks, executor, "trials"))
    return {case: [next(results) for _ in trials] for case, trials in cases.items()}


def _completed(
    pool: futures.Executor | None, function: Callable[[Task], Any], tasks: dict[str, Task]
) -> Iterator[tuple[str, str]]:
    if pool is None:
        for key, task in tasks.items():
            yield key, _work(function, task, _finished.CODE)
        return
    try:
        waiting = {pool.submit(_work, function, t, _finished.CODE): k for k, t in tasks.items()}
        while waiting:
            # Windows does not interrupt a wait that has no time-out.
            for future in futures.wait(waiting, 1.0, futures.FIRST_COMPLETED).done:
                yield waiting.pop(future), future.result()
    except (futures.BrokenExecutor, futures.CancelledError) as error:
        raise ChildProcessError(
            "a worker was killed or the cluster has gone; run the study again to go on from its "
            "finished trials"
        ) from error


def _work(function: Callable[[Task], Any], task: Task, code: str) -> str:
    if code != _finished.CODE:
        raise InputError(
            "a worker has another version of relax-bluesky than this process: install the same "
            "one for both, and restart them"
        )
    # More threads would be slower, and would sum in another order.
    threadpool_limits(1)
    return json.dumps(function(task))


@contextmanager
def _pool(executor: Executor, tasks: int) -> Iterator[futures.Executor | None]:
    from loky import cpu_count

    workers = min(executor.workers or cpu_count(), tasks)
    if executor.cluster and tasks:
        with _cluster(executor.cluster) as pool:
            yield pool
    elif workers > 1:
        with _processes(workers) as pool:
            yield pool
    else:
        with threadpool_limits(1):  # puts the caller's own limits back afterwards
            yield None


@contextmanager
def _processes(workers: int) -> Iterator[futures.Executor]:
    """Fresh interpreters on every system.

    Those of `multiprocessing` would each run the user's script again, and with it any measurement
    that is not behind a ``__main__`` guard. Loky's do not.
    """
    from loky import ProcessPoolExecutor
    from loky.backend import get_context

    lifeline, held = get_context().Pipe(duplex=False)
    with lifeline, held:
        pool = ProcessPoolExecutor(
            workers, initializer=_start_worker, initargs=(lifeline,), env=_ONE_THREAD
        )
        try:
            yield pool
        except BaseException:
            pool.shutdown(kill_workers=True)
            raise
        pool.shutdown()


def _start_worker(lifeline: Any) -> None:
    """Leave Ctrl-C to the parent, and end when it does, even if it is killed."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _cluster(address: str) -> Iterator[futures.Executor]:
    try:
        from distributed import Client, KilledWorker
        from distributed.comm import resolve_address
    except ImportError:
        raise InputError("a cluster needs Dask: pip install 'relax-bluesky[dask]'") from None
    try:
        resolve_address(address)  # a client that is given a malformed one hangs on closing
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with closing(client):  # which cancels what is still waiting
        if not client.nthreads():
            warnings.warn(f"waiting for the cluster at {address} to have workers", stacklevel=1)
        try:
            yield client.get_executor(pure=False)
        except KilledWorker as error:
            raise ChildProcessError(
                f"the workers at {address} died running a trial; see their logs"
            ) from error
        except ModuleNotFoundError as error:
            raise InputError(f"install relax-bluesky on every Dask worker: {error}") from None
