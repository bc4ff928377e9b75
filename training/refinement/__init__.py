"""The gradient design: descent on the closed-loop cost."""

from .design import refine
from .settings import Devices

__all__ = ["Devices", "refine"]
