"""Starting child processes anywhere, and making sure that none outlives its work."""

import multiprocessing
import os
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_WATCH_INTERVAL = 0.2  # s
_LONGEST_FOLDER = 60  # bytes; a socket's whole path may have about 100


@contextmanager
def children_killed_on_error() -> Iterator[None]:
    """Those that are started inside it; an interrupt counts as an error."""
    others = set(multiprocessing.active_children())
    try:
        yield
    except BaseException:
        for process in set(multiprocessing.active_children()) - others:
            process.kill()
        raise


def exit_with_parent(parent: int) -> None:
    """In a child process: end when the process with the number `parent` does, even if that is killed."""

    def watch() -> None:
        handle = multiprocessing.parent_process()
        if handle is not None and handle.sentinel is not None:
            handle.join()
        else:  # loky gives its workers nothing to wait on
            while os.getppid() == parent:
                time.sleep(_WATCH_INTERVAL)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def short_temporary_folder() -> Iterator[None]:
    """Processes that share tensors meet at a socket in the temporary folder, and a socket's path must be short."""
    if os.name != "posix" or len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_FOLDER:
        yield
        return
    before = tempfile.tempdir
    variable = os.environ.get("TMPDIR")
    tempfile.tempdir = os.environ["TMPDIR"] = "/tmp"
    try:
        yield
    finally:
        tempfile.tempdir = before
        del os.environ["TMPDIR"]
        if variable is not None:
            os.environ["TMPDIR"] = variable
