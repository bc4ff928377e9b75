"""Keeping NumPy's and torch's threads out of each other's way."""

from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


@contextmanager
def serial_blas() -> Iterator[None]:
    """For loops that switch between both libraries on small arrays. Idle BLAS threads spin, and starve torch's."""
    with threadpool_limits(1, "blas"):
        yield
