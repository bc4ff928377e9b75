"""The stability margin: C keeps its distance from the origin on every design ear and guard path."""

import hashlib
import pickle

import numpy as np
import torch
from torch import Tensor

from ...acoustics.powers import squared
from ...ears import Ears
from ...errors import MarginError
from ...filters import Filter
from ...loop.stability import Stability, stability
from ...support.inputs import Array, positive
from ..descent.local_model import LocalModel
from ..grid_cost import Evaluation
from .base import Conditions, Constraint, Penalty, PenaltySetting

_HEADROOM = 0.03  # of the way from the margin to one
_FOR_DRAWN_PATHS = 0.5  # of the margin: paths from a sampler need only stay clear of howling


def require_reachable(margin: float) -> None:
    if positive(margin, "margin") > 1:
        raise MarginError(
            f"no filter meets the margin {margin:g}: min |C| of a stable loop is at most 1, its value without feedback"
        )


class Margin(Constraint):
    key, slack, error = "margin", 5e-4, MarginError

    def __init__(self, margin: float, conditions: Conditions) -> None:
        self.margin, self._checked = margin, conditions.checked
        self._verdicts: dict[bytes, Stability] = {}
        self._by_rate: dict[int, Ears] = {}

    def stability(self, control: Filter) -> Stability:
        """On the design ears and guard paths. A filter is often asked about again, so verdicts are kept."""
        key = hashlib.sha256(pickle.dumps([*control.stages(), control.model(), control.sample_rate])).digest()
        if key not in self._verdicts:
            if control.sample_rate not in self._by_rate:
                self._by_rate[control.sample_rate] = self._checked.at_rate(control.sample_rate)
            self._verdicts[key] = stability(control, self._by_rate[control.sample_rate])
        return self._verdicts[key]

    def excess(self, control: Filter) -> Array:
        """A loop that howls counts as lying as far beyond the origin as it is from it."""
        check = self.stability(control)
        return self.margin - np.where(check.stable, check.margin, -check.margin)

    def room(self, control: Filter) -> Array:
        return -10 * self.excess(control).max(keepdims=True)

    def message(self, control: Filter, excess: Array) -> str:
        least = self.margin - excess.max()
        outcome = f"down to {least:.3f}" if least > 0 else "and howls"
        return f"the filter misses the margin {self.margin:g} on {np.sum(excess > 0)} of {len(excess)} paths, {outcome}"

    def penalty(self, setting: PenaltySetting) -> "MarginPenalty":
        return MarginPenalty(self.margin, setting)


class MarginPenalty(Penalty):
    """For FIR taps it is on `Re C`, which is stricter than the margin but convex in the taps.

    For biquads it is on `|C|`, which lets the feedback loop have real gain.

    Attributes:
        floor: The distance from the origin that it aims for.
    """

    def __init__(self, margin: float, setting: PenaltySetting) -> None:
        residuals, curvature = setting.residuals, setting.curvature
        self._leverage = squared(residuals).mean(0)  # on C, of each response in the loop
        stiffness: Array | float = setting.even_stiffness
        if curvature is not None:
            compliance = (self._leverage / curvature[-residuals.shape[1] :]).sum(0)
            stiffness = 1 / np.maximum(compliance, 1e-2 / curvature[-1])
        super().__init__(stiffness, (len(residuals), residuals.shape[-1]), _HEADROOM * (1 - margin))
        self.floor, self.convex = margin + self.headroom, curvature is not None

    def distance(self, loop: Tensor) -> Tensor:
        return loop.real if self.convex else squared(loop).sqrt()

    def excess(self, at: Evaluation) -> Tensor:
        return self.floor - self.distance(at.loop)

    def on_drawn_paths(self, loop: Tensor) -> Tensor:
        """A penalty without multipliers, for the C of paths that a sampler drew."""
        shortfall = (_FOR_DRAWN_PATHS * self.floor - self.distance(loop)).clamp(min=0)
        return (self.stiffness[0] * shortfall.square()).sum()

    def add_to(self, model: LocalModel, at: Evaluation, excess: Tensor) -> None:
        force, curvature = self.derivatives(excess)
        direction = at.ears.residuals  # a change d of the responses moves each excess by Re(direction . d)
        if not self.convex:
            direction = direction * (at.loop.conj() / squared(at.loop).sqrt())[:, None]
        first = len(at.responses) - direction.shape[1]
        model.slope[first:] += (force[:, None] * direction).sum(0)
        weighted = curvature[:, None] / 2 * direction
        model.hermitian[first:, first:] += (weighted.conj()[:, :, None] * direction[:, None]).sum(0)
        model.symmetric[first:, first:] += (weighted[:, :, None] * direction[:, None]).sum(0)

    def add_damping(self, curvature: Tensor) -> None:
        curvature[-len(self._leverage) :] += self.growth * self.stiffness[0] * torch.from_numpy(self._leverage)

    def tighten(self, shortfall: float) -> None:
        self.floor += min(1.5 * shortfall, 0.1 * (1 - self.floor)) + 0.002
