"""Keeping thread pools out of each other's way."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from threadpoolctl import threadpool_limits

Value = TypeVar("Value")


def thread_map(function: Callable[..., Value], *arguments: Iterable[Any]) -> Iterator[Value]:
    """`map` on as many threads as torch uses, for work that is mostly in NumPy's and SciPy's FFTs."""
    with ThreadPoolExecutor(torch.get_num_threads()) as threads:
        yield from threads.map(function, *arguments)


@contextmanager
def one_thread() -> Iterator[None]:
    """For loops over small arrays, in NumPy and torch by turns. Idle threads spin, and starve those with work."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        torch.set_num_threads(before)
