"""All that a design is asked for, as one object."""

import copy
import dataclasses
from functools import cached_property
from typing import Any, Self

from ..ears import Paths, as_ears
from ..errors import InputError
from ..filters import Filter
from ..limits import Limits, Tolerance
from ..scene import Scene
from ..spec import Spec
from ..support.inputs import ArrayLike, non_negative, path_weights
from .constraints.base import Conditions
from .constraints.gain import UnmeasuredTreble
from .constraints.margin import require_reachable
from .constraints.promises import Promises
from .distortion_target import DistortionTarget
from .hear_through import as_talker
from .wind import wind_record


class DesignRequest:
    """The arguments that `stabilize` and its kin share, checked. What is derived from them is kept for the next design.

    Attributes:
        ears: The design ears, at the scene's rate.
        checked: Those, then the guard paths.
        weights: `(J,)`, summing to one.
        own_voice: As for `design_biquads`. An FIR filter has no such aim.
    """

    def __init__(
        self,
        scene: Scene,
        paths: Paths,
        spec: Spec,
        margin: float = 0.5,
        guard: Paths | None = None,
        weights: ArrayLike | None = None,
        limits: Limits | None = None,
        sd_target: float | None = None,
        tolerance: Tolerance | None = None,
        own_voice: float = 0.0,
    ) -> None:
        require_reachable(margin)
        self.limits = limits or Limits()
        self.tolerance = tolerance or Tolerance()
        self.ears = scene.ears(paths)
        self.scene, self.spec = as_talker(scene, self.ears, spec)
        self.margin = margin
        self.own_voice = non_negative(own_voice, "own_voice")
        self.sd_target = None if spec.hear_through else sd_target
        self.checked = self.ears.with_guard(None if guard is None else as_ears(guard))
        self.weights = path_weights(weights, len(self.ears))
        if not self.ears.secondary.any():
            raise InputError("the secondary paths are silent: every tap is zero")
        self._promises: dict[int | None, Promises] = {}

    def changed(self, **changes: Any) -> Self:
        """With another `sd_target`, mu, weighting, talker or `own_voice`. The promises stay shared."""
        other = copy.copy(self)
        vars(other).pop("target", None)
        vars(other).update(changes)
        return other

    @cached_property
    def target(self) -> DistortionTarget | None:
        return None if self.sd_target is None else DistortionTarget(self.sd_target, self.scene, self.ears, self.spec)

    def promises(self, chip_rate: int | None = None) -> Promises:
        """For biquads at this sample rate; by default for an FIR filter, which runs at the scene's."""
        if chip_rate not in self._promises:
            conditions = Conditions(self.scene, self.ears, self.checked, self.spec, self.tolerance)
            rate = chip_rate or self.scene.sample_rate
            treble = UnmeasuredTreble.of(
                self.checked, self.scene.channels, self.margin, rate, self.tolerance, with_model=chip_rate is None
            )
            self._promises[chip_rate] = Promises({"margin": self.margin, **self.limits.stated()}, conditions, treble)
        return self._promises[chip_rate]

    def record(self, control: Filter, design: str) -> dict[str, Any]:
        """What a filter that keeps these promises says about itself."""
        record = {
            "design": design,
            "stability": self.promises(control.sample_rate).margin.stability(control).summary(),
            "margin": float(self.margin),
            "limits": self.limits.stated(),
            "scene_rate": self.scene.sample_rate,
            "feedback": self.checked.feedback_state,
        }
        if control.stages().sos.size:
            record["wind"] = wind_record(control, self.scene, self.ears)
            record |= {"own_voice": self.own_voice} if self.own_voice else {}
        return record | {"tolerance": dataclasses.asdict(self.tolerance)} if self.tolerance != Tolerance() else record
