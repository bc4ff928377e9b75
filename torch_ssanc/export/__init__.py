"""Writing a filter for a device or another tool."""

from .writer import export_filter

__all__ = ["export_filter"]
