"""Tables, verdicts and the library's warnings, as the commands print them."""

import textwrap
from collections.abc import Iterator
from contextlib import contextmanager

from rich import box
from rich.table import Table

from torch_ssanc.data.journal import Journal, keeping
from torch_ssanc.results.findings import Findings
from torch_ssanc.results.tables import TextTable, comparison_table, missing_reasons, short_table, sizes_table
from torch_ssanc.results.verdict import words_on
from torch_ssanc.support.messages import design_warnings
from torch_ssanc.support.terminal import console, printable, say, say_all, warn

SHORT_WIDTH = 100


def show(table: TextTable, width: int = 200) -> None:
    """`width` is for output that goes to a file; a terminal has its own."""
    drawn = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 0, 0, 1))
    for index, heading in enumerate(table.headings):
        drawn.add_column(printable(heading), justify="right" if index else "left", overflow="fold")
    for row in table.rows:
        drawn.add_row(*map(printable, row), style="bold" if len(row) == 1 else None)
    say("\n" + textwrap.fill(table.caption, width))
    (console() if console().is_terminal else console(width)).print(drawn)


def show_verdict(found: Findings, details: bool) -> None:
    words = words_on(found)
    for reason in missing_reasons(found.missing):
        say(reason)
    heading, *answers = words.summary
    say(heading, "bold")
    for line in answers:
        say(_hanging(line, 2), "bold")
    for line in words.details if details else ():
        say(_hanging(line, 4))
    say_all([], words.advice)


def _hanging(line: str, indent: int) -> str:
    """Wrapped for a terminal. A file keeps whole lines, so that they can be searched."""
    margin = " " * indent
    if not console().is_terminal:
        return margin + line
    return textwrap.fill(
        line, min(console().width, SHORT_WIDTH), initial_indent=margin, subsequent_indent=f"{margin}  "
    )


def show_findings(found: Findings, full_table: bool) -> None:
    """The verdict and a short table, or the whole one."""
    if full_table and found.chip and len(found.chip.sizes) > 1:
        show(sizes_table(found.chip))
    say("")
    show_verdict(found, full_table)
    if full_table:
        show(comparison_table(found))
    else:
        table = short_table(found)
        show(
            table._replace(caption=f"{table.caption} --full-table has every score, and the verdict's details."),
            SHORT_WIDTH,
        )


@contextmanager
def printing_warnings() -> Iterator[None]:
    """Print the library's warnings as plain lines."""
    with design_warnings() as messages:
        yield
    for message in messages:
        warn(f"{message}.")


@contextmanager
def printing_guesses() -> Iterator[None]:
    """Print what was understood of the files that are read inside it."""
    with keeping(Journal()) as journal:
        yield
    for text in journal.facts:
        say(f"  {text}")
    say_all([], journal.guesses)
