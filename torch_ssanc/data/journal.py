"""What was understood while data was read, so that it can be shown."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from ..measuring.takes import Take
from ..reading import Responses


@dataclass
class Journal:
    """Sentences are kept once each, in order.

    Attributes:
        sources: By configuration key: shape, rate, channel names and files.
        facts: How the data is used; short enough for every run.
        details: Likewise, for `inspect`.
        guesses: What was assumed or looks wrong; shown as warnings.
        takes: By configuration key: each take's file, and how well it was identified.
    """

    sources: dict[str, str] = field(default_factory=dict)
    facts: dict[str, None] = field(default_factory=dict)
    details: dict[str, None] = field(default_factory=dict)
    guesses: dict[str, None] = field(default_factory=dict)
    takes: dict[str, list[tuple[Path, Take]]] = field(default_factory=dict)


_current: ContextVar[Journal | None] = ContextVar("journal", default=None)


@contextmanager
def keeping(journal: Journal) -> Iterator[Journal]:
    token = _current.set(journal)
    try:
        yield journal
    finally:
        _current.reset(token)


def fact(text: str, detail: bool = False) -> None:
    if journal := _current.get():
        (journal.details if detail else journal.facts)[text] = None


def guess(text: str) -> None:
    if journal := _current.get():
        journal.guesses[text] = None


def takes_checked(key: str, files: list[Path], takes: list[Take]) -> None:
    if journal := _current.get():
        journal.takes[key] = list(zip(files, takes, strict=True))


def source_read(key: str, found: Responses) -> None:
    if journal := _current.get():
        journal.sources[key] = describe(found)


def describe(found: Responses) -> str:
    names = f", channels {_listed(list(dict.fromkeys(found.channel_names)))}" if found.channel_names else ""
    files = list(dict.fromkeys(found.files))
    return f"shape {found.data.shape} at {found.sample_rate} Hz{names}, from {_listed([Path(f).name for f in files])}"


def _listed(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= 8 else f"{names[0]}, {names[1]}, ... {names[-1]} ({len(names)} in all)"
