"""A scene and its ears on the frequencies at which a descent works."""

import numpy as np
from scipy import fft

from ..designs.quadratic_form import circle_mean, sound_spectra, speech_spectra
from ..ears import Ears
from ..inputs import Array
from ..numerics.correlation import binned_periodogram
from ..powers import Plants, Spectra
from ..scene import Scene
from ..scoring.from_audio import faded
from ..scoring.from_spectra import overshoot_shares
from ..spec import Spec

_FEWEST_POINTS = 2048


class UniformGrid:
    """The coarsest FFT grid on which an FIR filter's ideal-loop cost is exact.

    Attributes:
        frequencies: `(F,)` in Hz.
        measure: `(F,)` weights of the mean over the scene's band. The next two include them.
        sound, speech: The cost's two terms; mu is not in `speech`.
    """

    def __init__(self, scene: Scene, spec: Spec, span: int) -> None:
        self.scene, lags = scene, fft.next_fast_len(max(span, _FEWEST_POINTS // 2), real=True)
        self.size = 2 * lags
        self.frequencies, self.measure = fft.rfftfreq(self.size, 1 / scene.sample_rate), circle_mean(self.size)
        self.sound = sound_spectra(scene.correlation(lags, spec.normalize), self.size).map(self._weighted)
        self.speech = speech_spectra(scene.talker, spec, lags, self.size).map(self._weighted)

    def noise(self) -> tuple[Spectra, Array]:
        """The spectra that the overshoot is measured on, and the `(bands, F)` shares that sum them."""
        spectra = Spectra.untargeted(binned_periodogram(faded(np.asarray(self.scene.noise)), self.size))
        return spectra, overshoot_shares(self.scene, (np.arange(self.size // 2 + 2) - 0.5) / self.size)

    def plants(self, ears: Ears) -> Plants:
        return Plants.of(ears, self.scene.reference, self.size)

    def residuals(self, ears: Ears, model: Array) -> Array:
        """`(J, R, F)`, as `return_difference` takes them."""
        return fft.rfft(ears.residuals(model, self.scene.channels - 1), self.size)

    def _weighted(self, spectra: Array) -> Array:
        return spectra * self.measure
