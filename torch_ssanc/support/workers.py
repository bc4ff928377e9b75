"""Running independent tasks on local processes or on a Dask cluster."""

import gc
import multiprocessing
import os
import pickle
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import loky

from .processes import exit_with_parent

Task = TypeVar("Task")
Result = TypeVar("Result")

_WORKER_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    # So that glibc reuses freed arrays, and does not fetch fresh pages for each.
    **dict.fromkeys(("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"), str(2**28)),
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15",  # those arrays are no leak, and a restart would cost the imports again
}
_MOST_ON_WINDOWS = 60  # all that it can wait for
_CONNECT_TIMEOUT = 10  # s
_shared: Any = None


class Pool:
    """Computes `function(shared, task)` in local processes; with one worker, at once. `shared` is sent once each."""

    def __init__(self, shared: Any, executor: futures.Executor | None) -> None:
        self._shared = shared
        self._executor = executor

    def submit(self, function: Callable[[Any, Task], Result], task: Task) -> futures.Future[Result]:
        if self._executor is not None:
            return self._executor.submit(_call, function, task)
        done = futures.Future[Result]()
        done.set_result(function(self._shared, task))
        return done


@contextmanager
def open_executor(count: int, shared: Any = None) -> Iterator[futures.Executor]:
    """So many processes, which start at the first task and are killed on leaving."""
    # Sent as bytes, so that starting one process need not wait for the previous one's imports.
    arguments = (pickle.dumps(shared), os.getpid())
    executor = loky.ProcessPoolExecutor(count, initializer=_start, initargs=arguments, env=_WORKER_ENVIRONMENT)
    try:
        yield executor
    except futures.BrokenExecutor as error:
        raise OSError("a worker process died, perhaps for lack of memory; lower workers and run again") from error
    finally:
        executor.shutdown(kill_workers=True)


@contextmanager
def open_pool(shared: Any, workers: int | None, tasks: int) -> Iterator[Pool]:
    """With one worker a core by default, and no more than there are `tasks`."""
    count = worker_count(workers, tasks)
    with open_executor(count, shared) if count > 1 else nullcontext() as executor:
        yield Pool(shared, executor)


def run_locally(
    function: Callable[[Any, Task], Result], shared: Any, tasks: Sequence[Task], workers: int | None
) -> Iterator[tuple[Task, Result]]:
    """`function(shared, task)` for each task, in the order in which they finish."""
    if worker_count(workers, len(tasks)) <= 1:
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


def worker_count(workers: int | None, tasks: int) -> int:
    if multiprocessing.current_process().daemon:  # such a process may have no children
        return 1
    count = min(workers or loky.cpu_count(), tasks)
    return min(count, _MOST_ON_WINDOWS) if sys.platform == "win32" else count


def _start(shared: bytes, parent: int) -> None:
    global _shared
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    exit_with_parent(parent)
    if hasattr(os, "nice"):
        os.nice(5)  # the parent's own work is what the rest waits for
    _shared = pickle.loads(shared)
    gc.freeze()  # loky collects garbage every second, which need not visit torch's objects


def _call(function: Callable[[Any, Task], Result], task: Task) -> Result:
    return function(_shared, task)
