"""The aim that biquads take so much off the wearer's own voice. It yields to the margin and the limits."""

import math

import torch
from torch import Tensor

from ...acoustics.powers import squared
from ...scoring.own_voice import voice_shares
from ...support.inputs import Array
from ..constraints.base import Penalty, PenaltySetting
from ..grid_cost import Evaluation, GridCost, GridEars
from .local_model import LocalModel

_NEPERS = math.log(10) / 20  # in a dB
_HEADROOM = 0.3 * _NEPERS
_LARGEST_SHIFT = 6 * _NEPERS


class OwnVoicePenalty(Penalty):
    """The excess `(1,)` is by how much the mean of `log |C|`, over the voice's band and the design ears, falls short.

    Args:
        aim: In dB.
        weights: `(J,)` of the design ears.
    """

    per_ear = False

    def __init__(self, aim: float, weights: Array, setting: PenaltySetting) -> None:
        super().__init__(10 * setting.scale, (1,), _HEADROOM)
        self._aim = aim * _NEPERS + _HEADROOM
        self._cell_shares = weights[:, None] * voice_shares(setting.grid.frequencies)

    def prepare(self, cost: GridCost, ears: GridEars) -> None:
        self._shares = cost.tensor(self._cell_shares)

    def excess(self, at: Evaluation) -> Tensor:
        return self._aim - (self._shares * squared(at.loop[: len(self._shares)]).log()).sum()[None] / 2

    def add_to(self, model: LocalModel, at: Evaluation, excess: Tensor) -> None:
        """A change d of the responses moves `log |C|` by `-Re sum_k d_k R_k / C`."""
        force, curvature = self.derivatives(excess)
        ears = slice(len(self._shares))
        direction = torch.zeros_like(at.responses)
        returned = at.ears.residuals[ears] * (self._shares / at.loop[ears])[:, None]
        direction[-returned.shape[1] :] = returned.sum(0)
        model.slope += force * direction
        model.add_rows(curvature.sqrt() * direction[None])

    @torch.no_grad()
    def end_round(self, at: Evaluation, excess: Tensor) -> None:
        """It never stiffens, and its shift is bounded, so an aim that is out of reach cannot outweigh a promise."""
        self.shift.add_(excess).clamp_(0, _LARGEST_SHIFT)
        self.violation.copy_(torch.where(self.shift < _LARGEST_SHIFT, excess, 0.0).max())

    def tighten(self, shortfall: float) -> None:
        """There is no exact check to make up for."""
