"""Writing a filter for a device or another tool."""

from .writer import FORMATS, export_filter

__all__ = ["FORMATS", "export_filter"]
