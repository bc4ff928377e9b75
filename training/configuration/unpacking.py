"""From sections of the configuration to the arguments that designs take."""

from dataclasses import dataclass
from typing import Any

import torch_ssanc as ssanc
from torch_ssanc import InputError
from torch_ssanc.inputs import Array

from .keys import RefineConfig


@dataclass(frozen=True)
class RefineOptions:
    """The `refine` section, with the paths that it names."""

    settings: RefineConfig
    dummy: Array | None = None
    nominal: Array | None = None

    def arguments(self, paths: Array, weights: Array) -> dict[str, Any]:
        """Keyword arguments of `refine`, for these design paths."""
        names = ("optimizer", "iterations", "learning_rate", "cvar", "samples", "seed", "internal_model")
        return {name: getattr(self.settings, name) for name in names} | {"sampler": self._sampler(paths, weights)}

    def _sampler(self, paths: Array, weights: Array) -> ssanc.PathSampler | None:
        settings = self.settings
        if settings.sampler == "jitter":
            return ssanc.JitteredPaths(paths, weights, gain_db=settings.gain_jitter, delay=settings.delay_jitter)
        if settings.sampler == "gaussian":
            return ssanc.GaussianPaths(paths, weights)
        if settings.sampler == "measured":
            return None
        if self.dummy is None:
            raise InputError("refine.sampler is relative, so refine.dummy must name the path on the dummy head")
        return ssanc.RelativePaths(self.dummy if self.nominal is None else self.nominal, paths, self.dummy, weights)
