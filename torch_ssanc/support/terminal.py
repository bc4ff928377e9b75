"""What is printed, and the progress of long work. Markup is off, so that a user's file names stay text."""

import functools
import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any

QUIET_SECONDS = 15.0  # output that goes to a file gets a line after so long without one

Advance = Callable[[int], None]  # takes the number of steps that are done

_printing = ContextVar("shown", default=False)
_within_task = ContextVar("within_task", default=False)
_said = ContextVar[set[str] | None]("said", default=None)
_last_line = 0.0


@functools.cache
def console(width: int | None = None) -> Any:
    from rich.console import Console

    return Console(markup=False, highlight=False, emoji=False, width=width, force_jupyter=False)


def printable(text: str) -> str:
    """A name from a file may hold control characters, or ones that the terminal's encoding lacks."""
    shown = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)
    return shown.encode(console().encoding, "backslashreplace").decode(console().encoding)


@contextmanager
def printing(wanted: bool = True) -> Iterator[None]:
    """The library prints only inside this. It stays on if a caller further out has asked for it."""
    global _last_line
    if wanted and not is_printing():
        _last_line = time.monotonic()
    token = _printing.set(wanted or _printing.get())
    try:
        yield
    finally:
        _printing.reset(token)


def is_printing() -> bool:
    return _printing.get()


def say(text: str, style: str | None = None) -> None:
    global _last_line
    said = _said.get()
    if is_printing() and text not in (said or ()):
        if said is not None:
            said.add(text)
        _last_line = time.monotonic()
        console().print(printable(text), style=style, soft_wrap=True)


@contextmanager
def without_repeats() -> Iterator[None]:
    """For work that reads the same data several times."""
    token = _said.set(set())
    try:
        yield
    finally:
        _said.reset(token)


def warn(text: str) -> None:
    say(f"Warning: {text}", "yellow")


def say_all(facts: Iterable[str], warnings: Iterable[str]) -> None:
    """The first fact heads the others."""
    for index, text in enumerate(facts):
        say(f"  {text}" if index else text)
    for text in warnings:
        warn(text)


@contextmanager
def task(label: str, total: int | None = None) -> Iterator[Advance]:
    """A bar on a terminal, and elsewhere a line now and then. A task inside another shows nothing of its own."""
    if not is_printing() or _within_task.get():
        yield lambda done: None
        return
    token = _within_task.set(True)
    try:
        with (_bar if console().is_terminal else _lines)(label, total) as advance:
            yield advance
    finally:
        _within_task.reset(token)


@contextmanager
def _bar(label: str, total: int | None) -> Iterator[Advance]:
    from rich import progress

    columns = progress.TextColumn("{task.description}", markup=False), progress.BarColumn()
    counts = progress.TaskProgressColumn(), progress.TimeElapsedColumn()
    with progress.Progress(*columns, *counts, console=console(), transient=True) as bar:
        number = bar.add_task(label, total=total)
        yield lambda done: bar.update(number, completed=done)


@contextmanager
def _lines(label: str, total: int | None) -> Iterator[Advance]:
    """From a thread of its own, since one step of the work may take minutes."""
    started = time.monotonic()
    finished = threading.Event()
    counts = [0]

    def report() -> None:
        while not finished.wait(QUIET_SECONDS / 15):
            if time.monotonic() - _last_line >= QUIET_SECONDS:
                share = f"{counts[-1]} of {total} done" if total else "working"
                say(f"{label}: {share}, after {time.monotonic() - started:.0f} s.")

    reporter = threading.Thread(target=copy_context().run, args=[report], daemon=True)
    reporter.start()
    try:
        yield counts.append
    finally:
        finished.set()
        reporter.join()
