"""What the commands print. Markup is off, so that a user's file names stay text."""

import re
import textwrap
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from .tables import TextTable, comparison_table, missing_reasons, short_table, sizes_table

_console = Console(markup=False, highlight=False, emoji=False)
SHORT_WIDTH = 100


_said: ContextVar[set[str] | None] = ContextVar("said", default=None)


def say(text: str, style: str | None = None) -> None:
    if (said := _said.get()) is not None:
        if text in said:
            return
        said.add(text)
    _console.print(_printable(text), style=style, soft_wrap=True)


@contextmanager
def without_repeats() -> Iterator[None]:
    """For work that reads the same data several times."""
    token = _said.set(set())
    try:
        yield
    finally:
        _said.reset(token)


def _printable(text: str) -> str:
    """A name from a file may hold control characters, or ones that the terminal's encoding lacks."""
    shown = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)
    return shown.encode(_console.encoding, "backslashreplace").decode(_console.encoding)


def warn(text: str) -> None:
    say(f"Warning: {text}", "yellow")


def show_data(summary: str, facts: Iterable[str], warnings: Iterable[str]) -> None:
    """The short form of what `inspect` shows."""
    say("\n  ".join([summary, *facts]))
    for text in warnings:
        warn(text)


def show(table: TextTable, width: int = 200) -> None:
    """`width` is for output that goes to a file; a terminal has its own."""
    drawn = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 0, 0, 1))
    for index, heading in enumerate(table.headings):
        drawn.add_column(_printable(heading), justify="right" if index else "left", overflow="fold")
    for row in table.rows:
        drawn.add_row(*map(_printable, row), style="bold" if len(row) == 1 else None)
    say("\n" + textwrap.fill(table.caption, width))
    console = _console if _console.is_terminal else Console(markup=False, highlight=False, emoji=False, width=width)
    console.print(drawn)


def show_verdict(results: dict[str, Any]) -> None:
    for reason in missing_reasons(results["missing"]):
        say(reason)
    say("\n  ".join(results["verdict"]), "bold")
    for text in results["advice"]:
        warn(text)


def show_results(results: dict[str, Any], full_table: bool = False) -> None:
    """The verdict and a short table of metrics.json, or the whole one."""
    if full_table and len(results.get("chip", {}).get("sizes", [])) > 1:
        show(sizes_table(results["chip"]))
    say("")
    show_verdict(results)
    if full_table:
        show(comparison_table(results))
    else:
        show(short_table(results), SHORT_WIDTH)


def progress_bar(label: str, total: int, completed: int = 0) -> Progress:
    """A bar with one task, number 0."""
    bar = Progress(TextColumn(label), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), console=_console)
    bar.add_task(label, total=total, completed=completed)
    return bar
