"""What the microphones hear with the control off."""

from typing import Self

import numpy as np

from .errors import InputError
from .inputs import Array, ArrayLike, as_array, whole
from .numerics.correlation import correlate
from .numerics.toeplitz import BlockToeplitz
from .talker import Talker


class Scene:
    """Microphone signals and the talker's relative impulse responses. Statistics are computed once and kept.

    Args:
        speech: `(K+1, N)`: the talker at K outer microphones, then at the inner one.
        noise: `(K+1, N)`: everything else.
        reirs: `(K+1, taps)`: the talker's responses relative to the reference microphone.
        anticausal: How many taps of `reirs` come before lag zero.
        reference: Index of the outer microphone whose speech the wearer should hear.
        sample_rate: In Hz.
    """

    speech: Array | None
    noise: Array | None

    def __init__(
        self,
        speech: ArrayLike,
        noise: ArrayLike,
        reirs: ArrayLike,
        anticausal: int = 0,
        reference: int = 0,
        sample_rate: int = 40_000,
    ) -> None:
        self.speech, self.noise = _frozen(speech, "speech"), _frozen(noise, "noise")
        if self.speech.shape != self.noise.shape:
            raise InputError(f"speech has shape {self.speech.shape} but noise has {self.noise.shape}; they must match")
        self._describe(self.speech + self.noise, reirs, anticausal, reference, sample_rate)

    @classmethod
    def from_mixture(
        cls, mixture: ArrayLike, reirs: ArrayLike, anticausal: int = 0, reference: int = 0, sample_rate: int = 40_000
    ) -> Self:
        """A scene from one `(K+1, N)` recording: enough to design with, but not for most metrics."""
        scene = cls.__new__(cls)
        scene.speech = scene.noise = None
        scene._describe(_frozen(mixture, "mixture"), reirs, anticausal, reference, sample_rate)
        return scene

    def _describe(self, mixture: Array, reirs: ArrayLike, anticausal: int, reference: int, sample_rate: int) -> None:
        self.mixture, self.reirs = mixture, _frozen(reirs, "reirs")
        self.mixture.flags.writeable = False
        self.anticausal, self.reference = whole(anticausal, "anticausal"), whole(reference, "reference")
        self.sample_rate = whole(sample_rate, "sample_rate", 1)
        self.channels, samples = mixture.shape
        if self.channels > samples:
            raise InputError(f"the audio has shape {mixture.shape}, but time must be the last axis")
        if self.channels < 2:
            raise InputError("the audio has one channel; it needs at least one outer microphone, then the inner one")
        if len(self.reirs) != self.channels:
            raise InputError(f"reirs has shape {self.reirs.shape}, but the audio has {self.channels} channels")
        if self.anticausal >= self.reirs.shape[-1]:
            raise InputError(f"anticausal is {anticausal}, but reirs has only {self.reirs.shape[-1]} taps")
        if self.reference >= self.channels - 1:
            raise InputError(f"reference must be an outer microphone, 0 to {self.channels - 2}; got {reference}")
        if not self.reirs.any():
            raise InputError("reirs is silent: every tap is zero")
        self._power = float(np.mean(mixture[self.reference] ** 2))
        if self._power == 0:
            raise InputError(f"the audio is silent at the reference microphone (channel {reference})")
        self.talker = Talker(self.reirs, self.anticausal, self.sample_rate)
        self._correlations: dict[int, Array] = {}
        self._eigenvalues: dict[int, float] = {}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"talker" if name == "_talker" else name: value for name, value in state.items()})

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self):
            raise AttributeError(f"a Scene keeps its statistics, so its {name} cannot change; make a new Scene")
        super().__setattr__(name, value)

    def correlation(self, lags: int, normalize: bool = True) -> Array:
        """Biased estimate of `E[x_k(n) x_l(n + t)]` for the mixture: `(K+1, K+1, lags)`."""
        if lags not in self._correlations:
            self._correlations[lags] = correlate(self.mixture, lags) / self.mixture.shape[-1]
        return self._correlations[lags] / (self._power if normalize else 1.0)

    def lambda_max(self, lags: int, normalize: bool = True) -> float:
        """Largest eigenvalue of the input correlation matrix with `lags` lags a channel."""
        if lags not in self._eigenvalues:
            self._eigenvalues[lags] = BlockToeplitz(self.correlation(lags)).largest_eigenvalue()
        return self._eigenvalues[lags] * (1.0 if normalize else self._power)


def _frozen(values: ArrayLike, name: str) -> Array:
    """A private, read-only copy, so that the kept statistics cannot go stale."""
    array = as_array(values, name, ("microphones", "samples")).copy()
    array.flags.writeable = False
    return array
