"""Small pieces of the sentences that people read."""

from collections.abc import Sequence
from pathlib import Path


def counted(count: int, noun: str) -> str:
    """
    >>> counted(1, "ear"), counted(3, "ear")
    ('1 ear', '3 ears')
    """
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def listed(values: Sequence[object], most: int) -> str:
    """
    >>> listed([1, 2, 3], 2)
    '1, 2, ...'
    """
    shown = ", ".join(map(str, values[:most]))
    return f"{shown}, ..." if len(values) > most else shown


def short_names(files: Sequence[Path]) -> list[str]:
    """With as many of their folders as it takes to tell them apart.

    >>> short_names([Path("lab/ann/left.wav"), Path("lab/bo/left.wav")])
    ['ann/left.wav', 'bo/left.wav']
    """
    depth = 1
    while len({file.parts[-depth:] for file in files}) < len(set(files)):
        depth += 1
    return ["/".join(file.parts[-depth:]) for file in files]
