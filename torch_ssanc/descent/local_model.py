"""The gradient and the Gauss-Newton curvature of a `ConstrainedCost`, with respect to the filter's responses."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..powers import Plants, Spectra, averaged_form, drive_terms, squared
from .constrained_cost import Batch, ConstrainedCost, Terms

_MOST_ROWS = 256


class LocalModel(NamedTuple):
    """A change `d` `(M, F)` of the responses changes the loss by about

    `2 Re sum(slope d) + sum_f (d^H hermitian d + Re d^T symmetric d) + sum_n (Re sum(rows[n] d))^2`.
    """

    slope: Tensor  # (M, F)
    hermitian: Tensor  # (M, M, F)
    symmetric: Tensor  # (M, M, F)
    rows: Tensor  # (n, M, F): one for each band and ear in which the overshoot limit binds


def local_model(
    cost: ConstrainedCost, taps: Tensor, terms: Terms, shares: Tensor, drawn: Batch | None = None
) -> LocalModel:
    """`shares` `(J,)` weigh the design ears' costs, or those of `drawn`."""
    design = Batch(cost.checked.plants, cost.checked.residuals[: cost.count])
    loop = terms.loop[: cost.count] if drawn is None else cost.drawn(taps, drawn)[1]
    slopes, hermitian = _power_model(cost.spectra, taps, drawn or design, loop, shares[:, None])
    slope, symmetric = torch.einsum("j,kjf->kf", shares.to(slopes.dtype), slopes), torch.zeros_like(hermitian)
    diagonal, channels = torch.arange(len(taps)), len(taps)
    slope += cost.ridge * taps.conj()
    hermitian[diagonal, diagonal] += cost.ridge

    # Each excess of the margin moves by Re(direction . d).
    force, curvature = cost.penalty("margin").local(terms.excess["margin"])
    direction = cost.checked.residuals
    if not cost.convex:
        direction = direction * (terms.loop.conj() / squared(terms.loop).sqrt())[:, None]
    first = channels - direction.shape[1]
    slope[first:] += (force[:, None] * direction).sum(0)
    weighted = curvature[:, None] / 2 * direction
    hermitian[first:, first:] += (weighted.conj()[:, :, None] * direction[:, None]).sum(0)
    symmetric[first:, first:] += (weighted[:, :, None] * direction[:, None]).sum(0)

    if "gain" in terms.excess:
        force, curvature = cost.penalty("gain").local(terms.excess["gain"])
        size = (terms.excess["gain"] + 1).clamp(min=1e-9) * cost.ceiling
        outward, radial, tangential = taps.conj() / size, curvature / cost.ceiling**2, force / (cost.ceiling * size)
        slope += force / cost.ceiling * outward
        hermitian[diagonal, diagonal] += (radial + tangential) / 2
        symmetric[diagonal, diagonal] += (radial - tangential) / 2 * outward**2

    rows = taps.new_zeros(0, *taps.shape)
    if "overshoot" in terms.excess:
        force, curvature = cost.penalty("overshoot").local(terms.excess["overshoot"])
        ears = force.any(-1).nonzero()[:, 0]
        if len(ears):
            bands = (cost.allowed * terms.excess["overshoot"].exp())[ears]
            weights = (2 * force[ears] / bands) @ cost.shares.T
            slopes, more = _power_model(cost.noise, taps, design.rows(ears), terms.loop[ears], weights)
            slope, hermitian = slope + (weights * slopes).sum(1), hermitian + more
            order = force[ears].flatten().argsort(descending=True)[: min(int((force > 0).sum()), _MOST_ROWS)]
            ear, band = order // bands.shape[1], order % bands.shape[1]
            factors = (2 * curvature[ears].sqrt() / bands)[ear, band, None] * cost.shares.T[band]
            rows = (slopes[:, ear] * factors).transpose(0, 1)
    return LocalModel(slope, hermitian, symmetric, rows)


def _power_model(spectra: Spectra, taps: Tensor, batch: Batch, loop: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each ear's slope `(M, J, F)` of the power, and the curvature `(M, M, F)` of its sum with `weights`.

    The signal at the ear is `E = leakage + T drive`, so `dE = T sum_k d_k (X_k + drive R_k / C)`.
    """
    plants, inverse = batch.plants, loop.conj() / squared(loop)
    plant, (driven, cross) = plants.secondary * inverse, drive_terms(spectra, taps, plants)
    with_leakage = _with_inputs(spectra.cross[plants.source], plants)
    with_outer = (taps[:-1, None].conj() * spectra.cross[:-1]).sum(0)
    with_drive = _inputs(with_outer, plants) + taps[-1].conj() * with_leakage
    gain = squared(plant)
    slopes = plant * (with_leakage - _inputs(spectra.wanted.conj(), plants)) + gain * with_drive
    returned = batch.residuals.transpose(0, 1) * inverse
    first = len(taps) - len(returned)
    slopes[first:] += returned * (plant * cross.conj() + gain * driven)
    gain = gain * weights
    hermitian = averaged_form(spectra, plants, gain, gain.new_ones(len(gain)))[0]
    weighted = (gain * returned).conj()
    mixed = (weighted[:, None] * with_drive).sum(2)
    hermitian[first:] += mixed
    hermitian[:, first:] += mixed.conj().transpose(0, 1)
    hermitian[first:, first:] += (weighted[:, None] * (returned * driven)).sum(2)
    return slopes, hermitian


def _inputs(with_microphones: Tensor, plants: Plants) -> Tensor:
    """From a signal's products `(M, F)` with the microphones to those with the filter's inputs, `(M, J or 1, F)`."""
    inner = plants.primary * with_microphones[plants.source]
    return torch.cat([with_microphones[:-1, None].expand(-1, *inner.shape), inner[None]])


def _with_inputs(with_source: Tensor, plants: Plants) -> Tensor:
    """The leakage's products with the filter's inputs, from those `(M, F)` of its source with the microphones."""
    own = plants.primary_power * with_source[plants.source]
    return torch.cat([plants.primary.conj() * with_source[:-1, None], own[None]])
