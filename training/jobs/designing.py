"""The filters that `fit` compares, and their baselines."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch_ssanc as ssanc
from torch_ssanc import Chip, ControlFilter, Ears, Limits, Scene, Spec, TargetError
from torch_ssanc.filters import Filter
from torch_ssanc.inputs import Array

from ..refinement import refine

Kind = TypeVar("Kind", bound=Filter)


@dataclass(frozen=True)
class Brief:
    """What every design of a run is asked for."""

    scene: Scene
    ears: Ears
    spec: Spec
    margin: float
    guard: Ears | None
    weights: Array
    limits: Limits
    sd_target: float | None

    def arguments(self) -> dict[str, Any]:
        """Keyword arguments of `stabilize` and its kin."""
        return {"paths" if name == "ears" else name: value for name, value in vars(self).items()}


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


def closed_forms(brief: Brief) -> tuple[Designs, ControlFilter]:
    """The analytic and stabilized designs, and the second again as the start of a refinement."""
    designs, checked = Designs(), brief.ears.with_guard(brief.guard)
    options: dict[str, Any] = {"weights": brief.weights, "sd_target": brief.sd_target}
    analytic = designs.add("analytic", lambda: ssanc.design(brief.scene, brief.ears, brief.spec, **options))
    check = ssanc.stability(analytic, checked).summary()
    analytic.record = {"design": "analytic", "stability": check, "feedback": checked.feedback_state}
    return designs, designs.add("stabilized", lambda: ssanc.stabilize(**brief.arguments()))


def refined_design(brief: Brief, start: ControlFilter, options: dict[str, Any]) -> ControlFilter:
    with _blamed_on_target(brief):
        return refine(start, **brief.arguments(), **options)


def add_biquads(designs: Designs, brief: Brief, chip: Chip, starts: int, seed: int) -> None:
    """The biquads before and after descent."""
    with warnings.catch_warnings(record=True, action="always", category=ssanc.DesignWarning) as caught:
        designs.add("biquads_start", lambda: ssanc.design_biquads(chip=chip, starts=0, **brief.arguments()))
        with _blamed_on_target(brief, "chip.biquads"):
            designs.filters["biquads"] = ssanc.design_biquads(chip=chip, starts=starts, seed=seed, **brief.arguments())
    designs.warnings += {f"design.{each.message}.": 0 for each in caught if each.category is ssanc.DesignWarning}


def other_sizes(brief: Brief, chip: Chip, counts: list[int], starts: int, seed: int) -> dict[int, Filter]:
    """Biquads with these numbers a channel, each as near to the target as it gets."""
    found = Designs()
    with warnings.catch_warnings(action="ignore", category=ssanc.DesignWarning):
        for count in counts:
            options: dict[str, Any] = {"chip": dataclasses.replace(chip, biquads=count), "starts": starts, "seed": seed}
            found.add(str(count), functools.partial(ssanc.design_biquads, **options | brief.arguments()))
    return {int(count): control for count, control in found.filters.items()}


@contextmanager
def _blamed_on_target(brief: Brief, *keys: str) -> Iterator[None]:
    try:
        yield
    except TargetError as error:
        remedy = " or ".join(["it", *keys, *["the limits"] * bool(brief.limits)])
        raise TargetError(f"design.{error}{' with these biquads' * bool(keys)}; raise {remedy}") from error


def baseline_designs(brief: Brief, best: Filter) -> dict[str, Filter]:
    """At the target, or else at the distortion of `best`. With a set of ReIRs, also a design for its middle alone."""
    scene, sd = brief.scene, brief.sd_target
    if sd is None and scene.has_talker and scene.speech is not None:
        reached = float(ssanc.SpectralScorer(scene, brief.ears, brief.spec)(best, metrics=["sd"])["sd"].mean())
        sd = reached if reached < 0 else None
    found = Designs(dict(ssanc.baselines(**dataclasses.replace(brief, sd_target=sd).arguments())))
    if scene.reirs.ndim == 3:
        single = dataclasses.replace(brief, scene=scene.with_reirs(scene.central_reirs))
        found.add("one_direction", lambda: ssanc.stabilize(**single.arguments()))
    return found.filters
