"""The filters that `fit` compares, and their baselines."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

import torch_ssanc as ssanc
from torch_ssanc import Chip, ControlFilter, InputError, TargetError
from torch_ssanc.designs.baselines import baseline_designs, silent_design
from torch_ssanc.designs.biquad_design import biquad_design
from torch_ssanc.designs.music import music_record
from torch_ssanc.designs.refining import refined_design
from torch_ssanc.designs.request import DesignRequest
from torch_ssanc.designs.shapes.closed_form import closed_form_shapes, require_adaptable
from torch_ssanc.designs.stabilizing import stabilized_design
from torch_ssanc.filters.base import Filter

from ..configuration.keys import ChipConfig
from ..configuration.unpacking import RefineOptions
from ..data.sources import blamed_on

Kind = TypeVar("Kind", bound=Filter)


@dataclass
class Designs:
    """Filters by name, and what the reader should know about them."""

    filters: dict[str, Filter] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def add(self, name: str, make: Callable[[], Kind]) -> Kind:
        """A design that cannot reach the target stands in the comparison as near to it as it gets."""
        try:
            control = make()
        except TargetError as error:
            control = error.closest
            self.warnings.append(f"For the {name} design, {error}. It is compared at that distortion.")
        self.filters[name] = control
        return control


@dataclass(frozen=True)
class Recipe:
    """How a run gets from a request to the filter that its verdict is on."""

    refinement: RefineOptions
    chip: Chip | None
    chip_settings: ChipConfig

    @property
    def final_name(self) -> str:
        if self.chip is None:
            return "refined"
        return "adaptive" if self.chip_settings.shapes else "biquads"

    def require_possible(self, request: DesignRequest) -> None:
        """Before any time is spent on a design."""
        if self.chip is None and (self.chip_settings.shapes or self.chip_settings.music):
            raise InputError("chip.shapes and chip.music are additions to biquads, so they need chip.biquads")
        if self.chip_settings.shapes:
            with blamed_on("chip.shapes"):
                require_adaptable(request, self.chip_settings.shapes)

    def adaptive_designs(self, request: DesignRequest, biquads: Filter) -> dict[str, Filter]:
        """The shapes before and after training; none if none are asked for."""
        settings = self.chip_settings
        if self.chip is None or not settings.shapes or not isinstance(biquads, ssanc.BiquadFilter):
            return {}
        from ..refinement.shapes import train_shapes  # Lightning takes seconds to import

        start = closed_form_shapes(request, biquads, settings.shapes)
        trained = train_shapes(request, start, self.chip, settings.training_steps, settings.seed)
        return {"adaptive_start": start, "adaptive": trained}

    def add_music(self, request: DesignRequest, control: Filter) -> None:
        if self.chip is not None and self.chip_settings.music:
            control.record["music"] = music_record(request, control, self.chip, self.chip_settings.music)

    def final_design(self, request: DesignRequest) -> Filter:
        """Without the designs that are only compared with it, and as near to a distortion target as it gets."""
        designs, chip, settings = Designs(), self.chip, self.chip_settings
        if chip is not None:
            biquads = designs.add("biquads", lambda: biquad_design(request, chip, settings.starts, settings.seed))
            return self.adaptive_designs(request, biquads).get("adaptive", biquads)
        start = designs.add("stabilized", lambda: stabilized_design(request))
        return designs.add("refined", lambda: refined_design(request, start, self.refinement.for_request(request)))


def closed_forms(request: DesignRequest) -> tuple[Designs, ControlFilter]:
    """The analytic and stabilized designs, and the second again as the start of a refinement."""
    designs = Designs()
    analytic = designs.add("analytic", lambda: analytic_design(request))
    check = request.promises().margin.stability(analytic).summary()
    analytic.record = {"design": "analytic", "stability": check, "feedback": request.checked.feedback_state}
    return designs, designs.add("stabilized", lambda: stabilized_design(request))


def analytic_design(request: DesignRequest) -> ControlFilter:
    def solve(spec: ssanc.Spec) -> ControlFilter:
        return ssanc.design(request.scene, request.ears, spec, weights=request.weights)

    return solve(request.spec) if request.target is None else request.target.tune(solve, request.spec)


def add_biquads(
    designs: Designs, request: DesignRequest, chip: Chip, starts: int, seed: int, with_start: bool = True
) -> None:
    """The biquads after descent, and if asked before it."""
    with design_warnings() as messages:
        if with_start:
            designs.add("biquads_start", lambda: biquad_design(request, chip, starts=0))
        with blamed_on_target(request, with_biquads=True):
            designs.filters["biquads"] = biquad_design(request, chip, starts, seed)
    designs.warnings += [f"design.{message}." for message in messages]


def other_sizes(request: DesignRequest, chip: Chip, counts: list[int], starts: int, seed: int) -> list[Filter]:
    """Biquads with these numbers a channel, each as near to the target as it gets."""
    found = Designs()
    with design_warnings():
        for count in counts:
            sized = dataclasses.replace(chip, biquads=count)
            found.add(str(count), functools.partial(biquad_design, request, sized, starts, seed))
    return list(found.filters.values())


@contextmanager
def design_warnings() -> Iterator[list[str]]:
    """Collect the library's warnings, each once, in place of printing them. The list is filled on leaving."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=ssanc.DesignWarning) as caught:
        yield messages
    messages += dict.fromkeys(str(each.message) for each in caught if each.category is ssanc.DesignWarning)


@contextmanager
def blamed_on_target(request: DesignRequest, with_biquads: bool = False) -> Iterator[None]:
    """Name the keys that can bring a distortion target within reach."""
    try:
        yield
    except TargetError as error:
        subject, remedies = f"design.{error}", ["it"]
        if with_biquads:
            subject += " with these biquads"
            remedies.append("chip.biquads")
        if request.limits:
            remedies.append("the limits")
        raise TargetError(f"{subject}; raise {' or '.join(remedies)}") from error


def fair_baselines(request: DesignRequest, best: Filter) -> dict[str, Filter]:
    """At the target, or else at the distortion of `best`. With a set of ReIRs, also a design for its middle alone."""
    scene, compared = request.scene, request
    if request.spec.hear_through:  # the others are ways to cancel
        return {"off": silent_design(request)}
    if request.sd_target is None and scene.has_talker and scene.speech is not None:
        reached = float(ssanc.SpectralScorer(scene, request.ears, request.spec)(best, metrics=["sd"])["sd"].mean())
        compared = request.changed(sd_target=reached if reached < 0 else None)
    found = Designs(dict(baseline_designs(compared)))
    if scene.reirs.ndim == 3:
        found.add(
            "one_direction", lambda: stabilized_design(request.changed(scene=scene.with_reirs(scene.central_reirs)))
        )
    return found.filters
