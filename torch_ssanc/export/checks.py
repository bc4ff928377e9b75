"""The margin and the limits, checked on a filter as it is written."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..designs.limits import Limits
from ..ears import Ears
from ..errors import InputError, LimitError, MarginError
from ..filters import Filter
from ..inputs import Array, positive
from ..loop import Stability, stability
from ..scene import Scene
from ..scoring.from_audio import evaluate
from .options import Export

# A design ends on its bounds, where even float32 may tip it over. Its promises hold to the digits that are reported.
_MARGIN_SLACK, _DECIBEL_SLACK = 5e-4, 5e-3


@dataclass
class Checks:
    """What must hold for `control` once it is rounded.

    A stated margin or limit holds everywhere. One from the filter's record was promised only for the paths of its
    design, so it holds wherever the unrounded filter keeps it.

    Attributes:
        ears: For the overshoot; `None` if no paths were given.
        checked: For the loop: the ears and the guard paths, at the filter's rate.
        cautions: Filled with what could not be checked.
    """

    control: Filter
    ears: Ears | None
    checked: Ears
    scene: Scene | None
    margin: float | None
    limits: Limits | None
    cautions: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.margin is not None:
            positive(self.margin, "margin")
        if not isinstance(self.limits, Limits | None):
            raise InputError(f"limits must be a Limits, got {type(self.limits).__name__}")

    def loop(self, export: Export) -> Stability:
        return stability(export.control, self.checked, feedback_model=export.feedback_model)

    def broken(self, export: Export, loop: Stability) -> InputError | None:
        """The first thing that a stable export fails to keep, as an error to raise."""
        promised = self.control.record.get("limits") or {}
        limits = Limits(promised.get("gain"), promised.get("overshoot")) if self.limits is None else self.limits
        return self._margin(loop) or self._gain(export, limits.gain) or self._overshoot(export, limits.overshoot)

    def _margin(self, loop: Stability) -> InputError | None:
        margin = self.control.record.get("margin") if self.margin is None else self.margin
        if margin is None:
            return None
        failed = loop.margin < positive(margin, "margin") - _MARGIN_SLACK * (self.margin is None)
        if self.margin is None and failed.any():
            before = stability(self.control, self.checked)
            failed &= before.stable & (before.margin >= margin - 1e-6)
        if not failed.any():
            return None
        where = f"{failed.sum()} of {len(failed)} paths, down to {loop.margin[failed].min():.3f}"
        return MarginError(f"the filter misses the margin {margin:g} on {where}")

    def _gain(self, export: Export, limit: float | None) -> InputError | None:
        if limit is None:
            return None
        return self._over("gain", limit, export.control.peak_gains(), self.control.peak_gains)

    def _overshoot(self, export: Export, limit: float | None) -> InputError | None:
        scene, ears, spec = self.scene, self.ears, self.control.spec
        if limit is None:
            return None
        reason = "it needs a scene and paths (--config)"
        if scene is not None and ears is not None:
            model = export.feedback_model if scene.sample_rate == self.control.sample_rate else None
            scores = evaluate(export.control, scene, ears, metrics=["overshoot"], spec=spec, feedback_model=model)
            if not (reason := scores.missing.get("overshoot", "")):
                return self._over(
                    "overshoot",
                    limit,
                    scores["overshoot"],
                    lambda: evaluate(self.control, scene, ears, metrics=["overshoot"])["overshoot"],
                )
        self.cautions.append(f"the overshoot limit of {limit:g} dB could not be checked: {reason}")
        return None

    def _over(self, name: str, limit: float, levels: Array, unrounded: Callable[[], Array]) -> InputError | None:
        failed = ~np.less_equal(levels, limit + _DECIBEL_SLACK * (self.limits is None))
        if self.limits is None and failed.any():
            failed &= unrounded() <= limit + 1e-6
        if not failed.any():
            return None
        worst = levels[failed].max()
        return LimitError(
            f"the filter misses limits.{name} of {limit:g} dB, with {worst:.2f} dB; use more bits, design it for a "
            f"lower limit, or accept that much with --limits.{name} {np.ceil(100 * worst) / 100:g}"
        )
