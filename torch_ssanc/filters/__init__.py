"""The control filters as torch layers, and their files."""

from .base import Filter

__all__ = ["Filter"]
