"""What the package raises and warns with."""

import math
from typing import Any


class InputError(ValueError):
    """An argument or a file cannot be used. The message is one line that names the cause."""


class MarginError(InputError):
    """No filter keeps the requested stability margin."""


class LimitError(InputError):
    """No filter keeps one of the `Limits`; the message says which."""


class TargetError(InputError):
    """The stated speech distortion is out of reach.

    Attributes:
        closest: The filter that came nearest.
        reachable: Its SD in dB.
    """

    def __init__(self, message: str, closest: Any = None, reachable: float = math.nan) -> None:
        super().__init__(message)
        self.closest = closest
        self.reachable = reachable


class DesignWarning(UserWarning):
    """The call went through, but its result may not be what was wanted."""
