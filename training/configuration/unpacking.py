"""From sections of the configuration to the arguments that designs take."""

from dataclasses import dataclass

import torch_ssanc as ssanc
from torch_ssanc import InputError
from torch_ssanc.designs.descent.gradient import Schedule
from torch_ssanc.designs.refining import Refinement
from torch_ssanc.designs.request import DesignRequest
from torch_ssanc.support.inputs import Array

from .keys import RefineConfig


@dataclass(frozen=True)
class RefineOptions:
    """The `refine` section, with the paths that it names."""

    settings: RefineConfig
    dummy: Array | None = None
    nominal: Array | None = None

    def for_request(self, request: DesignRequest) -> Refinement:
        settings = self.settings
        schedule = Schedule(
            settings.optimizer, settings.iterations, settings.learning_rate, settings.samples, settings.seed
        )
        sampler = self._sampler(request.ears.secondary, request.weights)
        return Refinement(schedule, settings.cvar, sampler, settings.internal_model)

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
