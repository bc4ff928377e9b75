"""Passing on errors and warnings with what the reader needs to act on them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import DesignWarning, InputError


@contextmanager
def blamed_on(key: str) -> Iterator[None]:
    """Put the configuration key in front of an error's message. Without a key it stays as it is."""
    try:
        yield
    except InputError as error:
        if key:
            error.args = (f"{key}: {error}",)
        raise


@contextmanager
def design_warnings() -> Iterator[list[str]]:
    """Collect the library's warnings, each once, in place of printing them. The list is filled on leaving."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=DesignWarning) as caught:
        yield messages
    messages += dict.fromkeys(str(each.message) for each in caught if each.category is DesignWarning)
