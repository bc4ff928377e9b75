"""What the microphones hear with the control off."""

import copy
from typing import Any, Self

import numpy as np

from .acoustics.bands import Weighting, weighted_correlation
from .ears import Ears, Paths, as_ears
from .errors import InputError
from .numerics.convolution import convolve
from .numerics.correlation import binned_periodogram, faded
from .numerics.toeplitz import BlockToeplitz
from .spec import Spec
from .support.inputs import Array, ArrayLike, as_array, whole
from .talker import Talker

_WEIGHTED_LAGS = 2**14
_WEIGHTING_TAIL = 2**17


class Scene:
    """Microphone signals and the talker's relative impulse responses. Statistics are computed once and kept.

    Args:
        speech: `(K+1, N)`: the talker at K outer microphones, then at the inner one.
        noise: `(K+1, N)`: everything else.
        reirs: `(K+1, taps)`: the talker's responses relative to the reference microphone. A set of them,
            `(D, K+1, taps)`, keeps a talker who may be at any of D places.
        anticausal: How many taps of `reirs` come before lag zero.
        reference: Index of the outer microphone whose speech the wearer should hear.
        sample_rate: In Hz.
        direct: `(K+1, N)`: the part of `speech` that comes straight from the talker, without a room's echoes. If it is
            given, speech distortion is measured on it alone.
    """

    speech: Array | None
    noise: Array | None
    direct: Array | None = None
    has_talker = True
    outer_only = False  # the inner channel is silence, standing in for what primary paths will give

    def __init__(
        self,
        speech: ArrayLike,
        noise: ArrayLike,
        reirs: ArrayLike,
        anticausal: int = 0,
        reference: int = 0,
        sample_rate: int = 40_000,
        *,
        direct: ArrayLike | None = None,
    ) -> None:
        self.speech = _frozen(speech, "speech")
        self.noise = _frozen(noise, "noise")
        self.direct = None if direct is None else _frozen(direct, "direct")
        for name, part in (("noise", self.noise), ("direct", self.direct)):
            if part is not None and part.shape != self.speech.shape:
                raise InputError(f"speech has shape {self.speech.shape} but {name} has {part.shape}; they must match")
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

    @classmethod
    def from_noise(
        cls, noise: ArrayLike, reference: int = 0, sample_rate: int = 40_000, *, outer_only: bool = False
    ) -> Self:
        """A scene for plain noise cancelling, from `(K+1, N)` noise. Its speech is silence, and mu has no effect.

        With `outer_only`, or if there is one channel, the noise is `(K, N)` and the ears need primary paths.
        """
        scene = cls.__new__(cls)
        heard = np.atleast_2d(as_array(noise, "noise"))
        scene.has_talker = False
        scene.outer_only = outer_only or len(heard) == 1
        if scene.outer_only and heard.ndim == 2:
            heard = np.vstack([heard, np.zeros(heard.shape[-1])])
        scene.noise = _frozen(heard, "noise")
        scene.speech = np.broadcast_to(0.0, heard.shape)
        scene._describe(scene.noise, np.zeros((len(heard), 1)), 0, reference, sample_rate)
        return scene

    @staticmethod
    def from_arguments(**arguments: Any) -> "Scene":
        """The inverse of `arguments`."""
        if "speech" in arguments:
            return Scene(**arguments)
        return Scene.from_mixture(**arguments) if "mixture" in arguments else Scene.from_noise(**arguments)

    def with_white_talker(self) -> "Scene":
        """This mixture as the noise, and white noise through the ReIRs as the speech."""
        reirs = self.central_reirs
        samples = self.mixture.shape[-1]
        speech = convolve(np.random.default_rng(0).standard_normal((1, samples + reirs.shape[-1])), reirs)
        return Scene(speech[:, -samples:], self.mixture, self.reirs, self.anticausal, self.reference, self.sample_rate)

    def with_reirs(self, reirs: ArrayLike) -> "Scene":
        """The same audio with another talker, whose ReIRs have as many anticausal taps."""
        settings = (reirs, self.anticausal, self.reference, self.sample_rate)
        if self.speech is None or self.noise is None:
            return Scene.from_mixture(self.mixture, *settings)
        return Scene(self.speech, self.noise, *settings, direct=self.direct)

    def with_stand_in_talker(self, reirs: Array) -> "Scene":
        """The same scene and statistics, but its speech term is for these causal ReIRs."""
        scene = copy.copy(self)
        vars(scene)["talker"] = Talker(reirs, 0, self.sample_rate)
        return scene

    def arguments(self) -> dict[str, Any]:
        """Those of the constructor that made it: `Scene` itself, `from_mixture` or `from_noise`."""
        shared = {"reference": self.reference, "sample_rate": self.sample_rate}
        if not self.has_talker:
            return shared | {"noise": self.mixture[: -1 if self.outer_only else None], "outer_only": self.outer_only}
        sounds = {"mixture": self.mixture} if self.speech is None else {"speech": self.speech, "noise": self.noise}
        sounds |= {} if self.direct is None else {"direct": self.direct}
        return shared | sounds | {"reirs": self.reirs, "anticausal": self.anticausal}

    @property
    def central_reirs(self) -> Array:
        """`(K+1, taps)`: the ReIRs, or the middle member of a set."""
        return self.reirs if self.reirs.ndim == 2 else self.reirs[len(self.reirs) // 2]

    def audio(self, part: str) -> Array:
        """The "mixture", "speech", "direct" sound, "noise" or "faded noise". Without echoes, speech is all direct."""
        if part == "faded noise":
            return faded(np.asarray(self.noise))
        return np.asarray(self.speech if part == "direct" and self.direct is None else getattr(self, part))

    def periodogram(self, part: str, size: int) -> Array:
        """The cross-spectra of a part of `audio`, summed into the bins of a `size`-point FFT: `(K+1, K+1, F)`."""
        return binned_periodogram(self.audio(part), size)

    def pooled(self) -> "Scene":
        """One stretch of audio with this scene's statistics. That is the scene itself, unless it has `Places`."""
        return self

    def to_hear(self) -> "Scene":
        """Audio that sounds like it: the scene itself, or one of each kind of its places in turn."""
        return self

    def passed_gain(self, spec: Spec) -> float:
        """The gain with which outside sound is meant to reach the ear: the talker's, or 0 without one."""
        if spec.hear_through:
            return 1.0
        return spec.alpha if self.has_talker else 0.0

    def ears(self, paths: Paths) -> Ears:
        """`paths` at this scene's rate, checked to go with it."""
        ears = as_ears(paths).at_rate(self.sample_rate)
        if self.outer_only and ears.primary is None:
            raise InputError("the noise has no inner microphone, so each ear needs a primary path")
        return ears

    def _describe(self, mixture: Array, reirs: ArrayLike, anticausal: int, reference: int, sample_rate: int) -> None:
        self.mixture = mixture
        self.reirs = _frozen(reirs, "reirs", sets=True)
        self.mixture.flags.writeable = False
        self.anticausal = whole(anticausal, "anticausal")
        self.reference = whole(reference, "reference")
        self.sample_rate = whole(sample_rate, "sample_rate", 1)
        self.channels, samples = mixture.shape
        if self.channels > samples:
            raise InputError(f"the audio has shape {mixture.shape}, but time must be the last axis")
        if self.channels < 2:
            raise InputError("the audio has one channel; it needs at least one outer microphone, then the inner one")
        if self.reirs.shape[-2] != self.channels:
            raise InputError(f"reirs has shape {self.reirs.shape}, but the audio has {self.channels} channels")
        if self.anticausal >= self.reirs.shape[-1]:
            raise InputError(f"anticausal is {anticausal}, but reirs has only {self.reirs.shape[-1]} taps")
        if self.reference >= self.channels - 1:
            raise InputError(f"reference must be an outer microphone, 0 to {self.channels - 2}; got {reference}")
        if self.has_talker and not self.reirs.any():
            raise InputError("reirs is silent: every tap is zero")
        self._power = float(np.mean(mixture[self.reference] ** 2))
        if self._power == 0:
            raise InputError(f"the audio is silent at the reference microphone (channel {reference})")
        self.talker = Talker(self.reirs, self.anticausal, self.sample_rate)
        self._correlations: dict[tuple[int, Weighting], Array] = {}
        self._eigenvalues: dict[tuple[int, Weighting], float] = {}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"talker" if name == "_talker" else name: value for name, value in state.items()})

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self):
            raise AttributeError(f"a Scene keeps its statistics, so its {name} cannot change; make a new Scene")
        super().__setattr__(name, value)

    def power(self, weighting: Weighting = "flat") -> float:
        """The mixture's mean power at the reference microphone."""
        if weighting == "flat":
            return self._power
        power = float(self._weighted_correlation(1, weighting)[self.reference, self.reference, 0])
        if not power > 0:
            raise InputError(
                "noise_weighting leaves nothing of the audio; give it a factor above 0 where there is sound"
            )
        return power

    def correlation(self, lags: int, normalize: bool = True, weighting: Weighting = "flat") -> Array:
        """Biased estimate of `E[x_k(n) x_l(n + t)]` for the mixture, after the weighting: `(K+1, K+1, lags)`."""
        return self._weighted_correlation(lags, weighting) / (self.power(weighting) if normalize else 1.0)

    def lambda_max(self, lags: int, normalize: bool = True, weighting: Weighting = "flat") -> float:
        """Largest eigenvalue of the input correlation matrix with `lags` lags a channel."""
        if (lags, weighting) not in self._eigenvalues:
            matrix = BlockToeplitz(self.correlation(lags, weighting=weighting))
            self._eigenvalues[lags, weighting] = matrix.largest_eigenvalue()
        return self._eigenvalues[lags, weighting] * (1.0 if normalize else self.power(weighting))

    def _weighted_correlation(self, lags: int, weighting: Weighting) -> Array:
        # A weighted one costs the same for any number of lags, so one long one serves all.
        kept = lags if weighting == "flat" else max(lags, _WEIGHTED_LAGS)
        if (kept, weighting) not in self._correlations:
            self._correlations[kept, weighting] = self._mean_correlation(kept, weighting)
        return self._correlations[kept, weighting][..., :lags]

    def _mean_correlation(self, lags: int, weighting: Weighting) -> Array:
        summed = weighted_correlation(self.mixture, lags, weighting, self.sample_rate, _WEIGHTING_TAIL)
        return summed / self.mixture.shape[-1]


def require_alike(scene: Scene, other: Scene, name: str, other_name: str) -> None:
    """Refuse two scenes that cannot be of one device and one task."""
    for key in ("channels", "sample_rate", "reference", "has_talker", "outer_only"):
        if getattr(scene, key) != getattr(other, key):
            raise InputError(f"{other_name} has {key} = {getattr(other, key)}, but {name} has {getattr(scene, key)}")


def _frozen(values: ArrayLike, name: str, sets: bool = False) -> Array:
    """A private, read-only copy, so that the kept statistics cannot go stale."""
    array = as_array(values, name).copy()
    if array.ndim != 2 and not (sets and array.ndim == 3):
        raise InputError(f"{name} must have shape (microphones, samples), got {array.shape}")
    array.flags.writeable = False
    return array
