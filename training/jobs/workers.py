"""Running independent tasks on local processes or on a Dask cluster."""

import multiprocessing
import os
import pickle
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from ..processes import children_killed_on_error, exit_with_parent

Task = TypeVar("Task")
Result = TypeVar("Result")

_METHOD = "forkserver" if sys.platform == "linux" else "spawn"  # macOS's own libraries do not survive a fork
_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    # So that glibc reuses freed arrays, and does not fetch fresh pages for each.
    **dict.fromkeys(("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"), str(2**28)),
    "PYTHONSAFEPATH": "1",  # a folder called training in the working one is not this package
}
_MOST_ON_WINDOWS = 61  # all that it can wait for
_CONNECT_TIMEOUT = 10  # s
_shared: Any = None


def warm_up() -> None:
    """Start the process that workers are forked from, so that it imports the package once, and meanwhile."""
    if _METHOD == "forkserver":
        from multiprocessing import forkserver

        forkserver.set_forkserver_preload(["training.jobs.scoring", "training.jobs.study.scenarios"])
        with _worker_environment():
            forkserver.ensure_running()


class Pool:
    """Computes `function(shared, task)` in local processes; with one worker, at once. `shared` is sent once each."""

    def __init__(self, shared: Any, executor: futures.ProcessPoolExecutor | None) -> None:
        self._shared, self._executor = shared, executor

    def submit(self, function: Callable[[Any, Task], Result], task: Task) -> futures.Future[Result]:
        if self._executor is None:
            (done := futures.Future[Result]()).set_result(function(self._shared, task))
            return done
        with _worker_environment():
            return self._executor.submit(_call, function, task)


@contextmanager
def open_pool(shared: Any, workers: int | None, tasks: int) -> Iterator[Pool]:
    """With one worker a core by default, and no more than there are `tasks`."""
    if (count := _count(workers, tasks)) <= 1:
        yield Pool(shared, None)
        return
    warm_up()
    # Sent as bytes, so that starting one process need not wait for the previous one's imports.
    executor = futures.ProcessPoolExecutor(count, multiprocessing.get_context(_METHOD), _start, (pickle.dumps(shared),))
    try:
        with children_killed_on_error():
            yield Pool(shared, executor)
    except futures.BrokenExecutor as error:
        raise OSError("a worker process died, perhaps for lack of memory; lower workers and run again") from error
    finally:
        executor.shutdown(cancel_futures=True)


def run_locally(
    function: Callable[[Any, Task], Result], shared: Any, tasks: Sequence[Task], workers: int | None
) -> Iterator[tuple[Task, Result]]:
    """`function(shared, task)` for each task, in the order in which they finish."""
    if _count(workers, len(tasks)) <= 1:
        yield from ((task, function(shared, task)) for task in tasks)
        return
    with open_pool(shared, workers, len(tasks)) as pool:
        pending = {pool.submit(function, task): task for task in tasks}
        for future in futures.as_completed(pending):
            yield pending[future], future.result()


def run_on_cluster(
    function: Callable[[Any, Task], Result], shared: Any, tasks: Sequence[Task], scheduler: str
) -> Iterator[tuple[Task, Result]]:
    """As `run_locally`, on the workers of a Dask scheduler. They need this package installed."""
    try:
        import distributed
    except ImportError as error:
        raise OSError("study.scheduler needs dask.distributed, which is the project's [dask] extra") from error
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT)
    except (OSError, ValueError) as error:
        raise OSError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error
    with client:
        # A task and not scattered data: the scheduler can run it again if the workers that held it die.
        held = client.submit(pickle.loads, pickle.dumps(shared), pure=False)
        pending = {client.submit(function, held, task, pure=False): task for task in tasks}
        try:
            for future in distributed.as_completed(pending):
                yield pending[future], future.result()
        except (futures.CancelledError, distributed.KilledWorker) as error:
            raise OSError(f"the Dask cluster at {scheduler} failed; run again to resume") from error


def _count(workers: int | None, tasks: int) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(workers or cores, tasks, _MOST_ON_WINDOWS if sys.platform == "win32" else tasks)


@contextmanager
def _worker_environment() -> Iterator[None]:
    wanted = _ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(entry or str(Path.cwd()) for entry in sys.path)}
    before = {name: os.environ[name] for name in wanted if name in os.environ}
    os.environ.update(wanted)
    try:
        yield
    finally:
        for name in wanted:
            os.environ.pop(name, None)
        os.environ.update(before)


def _start(shared: bytes) -> None:
    global _shared
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    exit_with_parent()
    if hasattr(os, "nice"):
        os.nice(5)  # the parent's own work is what the rest waits for
    _shared = pickle.loads(shared)


def _call(function: Callable[[Any, Task], Result], task: Task) -> Result:
    return function(_shared, task)
