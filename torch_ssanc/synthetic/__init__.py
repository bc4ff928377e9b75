"""A simulated hearable, its wearers and its surroundings. Nothing here is a measurement."""

from .ear import simulated_guard_paths, simulated_paths, simulated_primary_paths

__all__ = ["simulated_guard_paths", "simulated_paths", "simulated_primary_paths"]
