"""Small pieces of the sentences that people read."""

from collections.abc import Sequence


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
