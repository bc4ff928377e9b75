"""The gradient and the Gauss-Newton curvature of the cost, with respect to the filter's frequency responses."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...acoustics.powers import Plants, Spectra, averaged_form, drive_terms, squared
from ..grid_cost import Evaluation, GridCost, GridEars


@dataclass
class LocalModel:
    """A change `d` `(M, F)` of the responses changes the loss by about

    `2 Re sum(slope d) + sum_f (d^H hermitian d + Re d^T symmetric d) + sum_n (Re sum(rows[n] d))^2`.

    M = K+1 counts the channels. It starts as the cost's model, and each penalty adds its own part.
    """

    slope: Tensor  # (M, F)
    hermitian: Tensor  # (M, M, F)
    symmetric: Tensor  # (M, M, F)
    rows: Tensor  # (n, M, F): for limits on a sum over frequencies, which couple those frequencies

    @classmethod
    def of_cost(cls, cost: GridCost, at: Evaluation, shares: Tensor) -> "LocalModel":
        """`shares` `(J,)` weigh the ears' costs."""
        count = len(shares)
        ears = GridEars(at.ears.plants, at.ears.residuals[:count])
        slopes, hermitian = power_model(cost.spectra, at.responses, ears, at.loop[:count], shares[:, None])
        slope = torch.einsum("j,kjf->kf", shares.to(slopes.dtype), slopes) + cost.ridge * at.responses.conj()
        model = cls(slope, hermitian, torch.zeros_like(hermitian), at.responses.new_zeros(0, *at.responses.shape))
        model.add_to_diagonal(cost.ridge)
        return model

    def add_to_diagonal(self, hermitian: Tensor, symmetric: Tensor | float = 0.0) -> None:
        """Curvatures `(M, F)` that couple no two channels."""
        diagonal = torch.arange(len(self.slope))
        self.hermitian[diagonal, diagonal] += hermitian
        self.symmetric[diagonal, diagonal] += symmetric

    def add_rows(self, rows: Tensor) -> None:
        self.rows = torch.cat([self.rows, rows])


def power_model(
    spectra: Spectra, responses: Tensor, ears: GridEars, loop: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Each ear's slope `(M, J, F)` of the power at the ear, and the curvature `(M, M, F)` of its sum with `weights`.

    With the plant `T = G / C` and the filter's output `drive = sum_k W_k X_k`, the ear gets `E = leakage + T drive`.
    A change `d` of the responses acts directly and through the loop: `dE = T sum_k d_k (X_k + drive R_k / C)`.
    """
    plants = ears.plants
    inverse_loop = loop.conj() / squared(loop)
    plant = plants.secondary * inverse_loop
    driven, cross = drive_terms(spectra, responses, plants)
    # The correlations of the leakage and of the drive with each of the filter's inputs.
    with_leakage = _leakage_with_inputs(spectra.cross[plants.source], plants)
    with_outer = (responses[:-1, None].conj() * spectra.cross[:-1]).sum(0)
    with_drive = _with_inputs(with_outer, plants) + responses[-1].conj() * with_leakage
    gain = squared(plant)
    slopes = plant * (with_leakage - _with_inputs(spectra.wanted.conj(), plants)) + gain * with_drive
    returned = ears.residuals.transpose(0, 1) * inverse_loop  # R_k / C, for the channels from `first` on
    first = len(responses) - len(returned)
    slopes[first:] += returned * (plant * cross.conj() + gain * driven)
    gain = gain * weights
    hermitian = averaged_form(spectra, plants, gain, gain.new_ones(len(gain)))[0]
    weighted = (gain * returned).conj()
    mixed = (weighted[:, None] * with_drive).sum(2)
    hermitian[first:] += mixed
    hermitian[:, first:] += mixed.conj().transpose(0, 1)
    hermitian[first:, first:] += (weighted[:, None] * (returned * driven)).sum(2)
    return slopes, hermitian


def _with_inputs(with_microphones: Tensor, plants: Plants) -> Tensor:
    """From a signal's products `(M, F)` with the microphones to those with the filter's inputs, `(M, J or 1, F)`."""
    inner = plants.primary * with_microphones[plants.source]
    return torch.cat([with_microphones[:-1, None].expand(-1, *inner.shape), inner[None]])


def _leakage_with_inputs(with_source: Tensor, plants: Plants) -> Tensor:
    """The leakage's products with the filter's inputs, from those `(M, F)` of its source with the microphones."""
    own = plants.primary_power * with_source[plants.source]
    return torch.cat([plants.primary.conj() * with_source[:-1, None], own[None]])
