"""Readers for measurements, in the formats that labs save them in."""

from .responses import Responses, read_responses

__all__ = ["Responses", "read_responses"]
