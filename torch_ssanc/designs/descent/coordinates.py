"""Coordinates for FIR taps in which the cost is about equally steep in every direction."""

import numpy as np
import torch
from torch import Tensor, nn

from ...support.inputs import tensor_like
from .tap_space import TapSpace


class Coordinates(nn.Module):
    """The taps are the start's plus the parameter `step`, which first passes a fixed matrix of filters.

    Args:
        space: The start, where `step` is zero, and the cost's curvature there.
        whiten: Make the filters that curvature's inverse root. Otherwise `step` is in taps.
    """

    def __init__(self, space: TapSpace, whiten: bool) -> None:
        super().__init__()
        self.size = space.size
        active = space.active
        self.step = nn.Parameter(torch.zeros(space.origin.shape, dtype=torch.float64))
        mixing = np.zeros((space.start.channels, len(active), space.size // 2 + 1), dtype=complex)
        mixing[active] = np.eye(len(active))[..., None]
        if whiten:
            delayed = space.latency.T.conj()[:, :, None] * space.hessian * space.latency.T[:, None, :]
            values, vectors = np.linalg.eigh(delayed[:, active][:, :, active])
            mixing[active] = np.einsum("fkm,fm,flm->klf", vectors, np.abs(values) ** -0.5, vectors.conj())
        self._arrays = space.control(space.origin).weight.detach().numpy(), mixing, space.latency
        self.prepare()

    def prepare(self) -> None:
        """Call it when the precision or the device changes."""
        self.start, self.mixing, self.latency = (tensor_like(values, self.step) for values in self._arrays)

    def weight(self) -> Tensor:
        """`(K+1, taps)`."""
        change = torch.fft.irfft((self.mixing * torch.fft.rfft(self.step, self.size)).sum(1), self.size)
        return self.start + change[:, : self.step.shape[-1]]

    def forward(self) -> Tensor:
        """The responses `(K+1, F)`, with the latencies."""
        return torch.fft.rfft(self.weight(), self.size) * self.latency
