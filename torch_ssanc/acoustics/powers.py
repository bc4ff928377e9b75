"""The power at the ear as a quadratic form per frequency. Every cost and spectral score is one of these.

The functions take NumPy arrays or tensors alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from ..ears import Ears
from ..support.inputs import Array

Spectrum = Any  # an array or a tensor


class Spectra(NamedTuple):
    """Of microphones `X` and a target `t`, so that `|sum_k a_k X_k - t|^2` can be had for any responses `a`."""

    cross: Spectrum  # (M, M, F): conj(X_k) X_l
    wanted: Spectrum  # (M, F): conj(X_k) t
    target: Spectrum  # (F,): |t|^2

    @classmethod
    def untargeted(cls, cross: Array) -> "Spectra":
        return cls(cross, np.zeros_like(cross[0]), np.zeros(cross.shape[-1]))

    def plus(self, factor: float, other: "Spectra") -> "Spectra":
        return Spectra(*(mine + factor * theirs for mine, theirs in zip(self, other, strict=True)))

    def map(self, function: Callable[[Spectrum], Spectrum]) -> "Spectra":
        return Spectra(*(function(part) for part in self))


class Plants(NamedTuple):
    """Ears on a frequency grid. The leakage at ear j is `primary[j]` times microphone `source`."""

    secondary: Spectrum  # (J, F)
    primary: Spectrum  # (J, F), or (1, 1) holding a one where the inner microphone is the source
    primary_power: Spectrum  # likewise; on a coarse grid it exceeds |primary|^2
    source: int

    @classmethod
    def of(cls, ears: Ears, reference: int, size: int) -> "Plants":
        """On the grid of a `size`-point FFT."""
        primary = np.ones((1, 1), dtype=complex) if ears.primary is None else fft.rfft(ears.primary, size)
        return cls(fft.rfft(ears.secondary, size), primary, squared(primary), -1 if ears.primary is None else reference)

    def rows(self, indices: Any) -> "Plants":
        if self.source < 0:
            return self._replace(secondary=self.secondary[indices])
        return Plants(self.secondary[indices], self.primary[indices], self.primary_power[indices], self.source)

    def map(self, function: Callable[[Spectrum], Spectrum]) -> "Plants":
        return Plants(function(self.secondary), function(self.primary), function(self.primary_power), self.source)


def squared(values: Spectrum) -> Spectrum:
    return values.real**2 + values.imag**2


def return_difference(responses: Spectrum, residual: Spectrum) -> Spectrum:
    """C, `(J, F)`, from the responses `(M, F)` and the residual paths `(J, R, F)` into the last R of those inputs."""
    if residual.shape[-2] == 1:
        return 1 - responses[-1] * residual[..., 0, :]
    return 1 - (responses * residual).sum(-2)


def passive_power(spectra: Spectra, plants: Plants) -> Spectrum:
    """With the control off: `(J, F)`, or `(1, F)` if all ears share the leakage."""
    own = spectra.cross[plants.source, plants.source].real
    wanted = spectra.wanted[plants.source]
    return plants.primary_power * own - 2 * (plants.primary.conj() * wanted).real + spectra.target


def drive_terms(spectra: Spectra, responses: Spectrum, plants: Plants) -> tuple[Spectrum, Spectrum]:
    """`driven` and `cross`, shaped like `passive_power`, for the filter's `responses` `(M, F)`.

    Through a plant `T` the control adds the power `|T|^2 driven + 2 Re(conj(T) cross)`.
    """
    outer = responses[:-1]
    inner = responses[-1]
    source = plants.source
    mixed = (spectra.cross[:, :-1] * outer).sum(1)
    shared = plants.primary * mixed[source].conj()
    leakage = plants.primary_power * spectra.cross[source, source].real
    driven = (outer.conj() * mixed[:-1]).real.sum(0) + 2 * (inner * shared).real + squared(inner) * leakage
    fed_back = inner.conj() * (leakage - plants.primary.conj() * spectra.wanted[source])
    return driven, shared + fed_back - (outer.conj() * spectra.wanted[:-1]).sum(0)


def added_power(plant: Spectrum, driven: Spectrum, cross: Spectrum) -> Spectrum:
    """What the control adds to `passive_power` through `plant`, which is `G / C`."""
    return squared(plant) * driven + 2 * (plant.real * cross.real + plant.imag * cross.imag)


def averaged_form(spectra: Spectra, plants: Plants, gain: Spectrum, shares: Spectrum) -> tuple[Spectrum, Spectrum]:
    """`(M, M, F)` and `(M, F)` with which the ideal loop's mean added power is `W^H matrix W + 2 Re(W^H vector)`.

    `gain` is `|G|^2` and `shares` are the ears' weights `(J,)`.
    """
    source = plants.source
    conjugate_path = plants.secondary.conj()

    def mean(values: Spectrum) -> Spectrum:
        return (shares[:, None] * values).sum(0)

    matrix = spectra.cross * mean(gain)
    matrix[:, -1] = spectra.cross[:, source] * mean(gain * plants.primary)
    matrix[-1] = matrix[:, -1].conj() + 0
    matrix[-1, -1] = spectra.cross[source, source] * mean(gain * plants.primary_power)
    vector = spectra.cross[:, source] * mean(conjugate_path * plants.primary) - spectra.wanted * mean(conjugate_path)
    vector[-1] = spectra.cross[source, source] * mean(conjugate_path * plants.primary_power)
    vector[-1] -= spectra.wanted[source] * mean(conjugate_path * plants.primary.conj())
    return matrix, vector
