"""The promises as an augmented Lagrangian: a quadratic penalty whose threshold moves until the limit holds."""

import torch
from torch import Tensor, nn

_GROWTH, _MAX_GROWTH = 4.0, 4096.0


class Penalty(nn.Module):
    """Holds `excess <= 0` in every entry. Its state is in buffers, so that it is saved with a checkpoint.

    Args:
        stiffness: The penalty is the sum of this times the squared excess.
        shape: Of the excess.
        headroom: The excess that would break the real limit; a run has settled below a part of it.
        comfort: It also prefers to stay this far inside, as strongly as the buffer `preference` says.
    """

    stiffness: Tensor
    shift: Tensor
    state: Tensor
    preference: Tensor

    def __init__(self, stiffness: Tensor, shape: tuple[int, ...], headroom: float, comfort: float = 0.0) -> None:
        super().__init__()
        self.headroom, self.comfort = headroom, comfort
        self.register_buffer("preference", stiffness.new_zeros(()))
        self.register_buffer("stiffness", stiffness.expand(shape).clone(), persistent=False)
        self.register_buffer("shift", stiffness.new_zeros(shape))
        self.register_buffer("state", stiffness.new_tensor([1.0, torch.inf]))  # growth so far, the last violation

    @property
    def holds(self) -> bool:
        """At the last update."""
        return bool(self.state[1] <= 0.6 * self.headroom)

    def forward(self, excess: Tensor, rows: slice = slice(None)) -> Tensor:
        hard = self.state[0] * (self.stiffness[rows] * (excess + self.shift[rows]).clamp(min=0).square()).sum()
        return hard + self.preference * (excess + self.comfort).clamp(min=0).square().sum() if self.comfort else hard

    def local(self, excess: Tensor) -> tuple[Tensor, Tensor]:
        """Half the first and half the second derivative in each entry."""
        beyond, stiffness = (excess + self.shift).clamp(min=0), self.state[0] * self.stiffness
        if not self.comfort:
            return stiffness * beyond, stiffness * (beyond > 0)
        near = (excess + self.comfort).clamp(min=0)
        return stiffness * beyond + self.preference * near, stiffness * (beyond > 0) + self.preference * (near > 0)

    @torch.no_grad()
    def update(self, excess: Tensor) -> None:
        """After a round of descent: move the thresholds, and stiffen if the violation is slow to shrink."""
        self.shift.add_(excess.nan_to_num()).clamp_(min=0)
        before, self.state[1] = self.state[1].item(), excess.max()
        if not self.holds and self.state[1] > 0.4 * before and self.state[0] < _MAX_GROWTH:
            self.state[0] *= _GROWTH
            self.shift /= _GROWTH
