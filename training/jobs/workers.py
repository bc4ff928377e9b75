"""Running independent tasks on local processes or on a Dask cluster."""

import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_CONNECT_TIMEOUT = 10  # s
_shared: Any = None


def run_locally(
    function: Callable[[Any, Task], Result], shared: Any, tasks: Sequence[Task], workers: int | None
) -> Iterator[tuple[Task, Result]]:
    """`function(shared, task)` for each task, in the order in which they finish. `shared` is sent once a process."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = min(workers or cores, len(tasks))
    if workers <= 1:
        yield from ((task, function(shared, task)) for task in tasks)
        return
    # Sent as bytes, so that starting one process need not wait for the previous one's imports.
    pool = futures.ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start, (pickle.dumps(shared),))
    others, environment = set(multiprocessing.active_children()), dict(os.environ)
    try:
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
        try:
            pending = {pool.submit(_call, function, task): task for task in tasks}
        finally:
            os.environ.clear()
            os.environ.update(environment)
        for future in futures.as_completed(pending):
            yield pending[future], future.result()
    except BaseException as error:
        for process in set(multiprocessing.active_children()) - others:
            process.kill()
        if isinstance(error, futures.BrokenExecutor):
            raise OSError("a worker process died, perhaps for lack of memory; lower workers and run again") from error
        raise
    finally:
        pool.shutdown(cancel_futures=True)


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


def _start(shared: bytes) -> None:
    global _shared
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    _shared = pickle.loads(shared)


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _call(function: Callable[[Any, Task], Result], task: Task) -> Result:
    return function(_shared, task)
