"""A scene and its ears on the frequencies at which the cost is evaluated."""

import math
from typing import TypeAlias

import numpy as np
from scipy import fft

from ..acoustics.bands import weighting_curve
from ..acoustics.powers import Plants, Spectra
from ..ears import Ears
from ..scene import Scene
from ..scoring.from_spectra import overshoot_shares
from ..spec import Spec
from ..support.inputs import Array, fit_length
from .quadratic_form import circle_mean, noise_share, sound_spectra, speech_spectra

_CELL = 0.02  # a cell's width relative to its frequency
_CELL_BEYOND = 0.03  # the same above the scene's Nyquist frequency
_WIDEST = 1 / 300  # of the sample rate


class UniformGrid:
    """The grid of an FFT with an even `size`. The ideal loop's cost is exact on it for responses of half that length.

    Attributes:
        frequencies: `(F,)` in Hz.
        measure: `(F,)` weights of the mean over the scene's band. The next two include them.
        sound, speech: The cost's two terms; mu is not in `speech`.
    """

    def __init__(self, scene: Scene, spec: Spec, size: int) -> None:
        self.scene = scene
        self.size = size
        self.frequencies = fft.rfftfreq(size, 1 / scene.sample_rate)
        self.measure = circle_mean(size)
        correlation = scene.correlation(size // 2, spec.normalize, spec.noise_weighting)
        self.sound = sound_spectra(correlation, spec, size).map(self._weighted)
        self.speech = speech_spectra(scene.talker, spec, size // 2, size).map(self._weighted)

    def noise(self) -> tuple[Spectra, Array]:
        """The spectra that the overshoot is measured on, and the `(bands, F)` shares that sum them."""
        spectra = Spectra.untargeted(self.scene.periodogram("faded noise", self.size))
        return spectra, overshoot_shares(self.scene, (np.arange(self.size // 2 + 2) - 0.5) / self.size)

    def plants(self, ears: Ears) -> Plants:
        return Plants.of(ears, self.scene.reference, self.size)

    def residuals(self, ears: Ears, model: Array) -> Array:
        """`(J, R, F)`, as `return_difference` takes them."""
        return fft.rfft(ears.residuals(model, self.scene.channels - 1), self.size)

    def _weighted(self, spectra: Array) -> Array:
        return spectra * self.measure


class LogGrid:
    """A few hundred cells that widen with frequency, which is all that a handful of biquads can tell apart.

    The scene's spectra are summed into the cells. Above its Nyquist frequency they go on to the filter's, empty.
    The attributes are those of `UniformGrid`. `edges` `(F + 1,)` bounds the cells, in cycles per sample at the scene's
    rate; above its Nyquist frequency they are placeholders that lie outside every band.
    """

    def __init__(self, scene: Scene, spec: Spec, filter_rate: int, reach: int) -> None:
        rate = scene.sample_rate
        self.scene = scene
        self.size = 1 << max(rate, 2 * reach, 2 * (scene.reirs.shape[-1] + spec.delay)).bit_length()
        starts = [0, 1]
        last = self.size // 2
        while starts[-1] < last:
            width = min(_CELL * starts[-1], _WIDEST * self.size)
            starts.append(min(starts[-1] + 2 * int(width / 2) + 1, last))  # odd, so that it has a middle bin
        self._starts = np.array(starts)
        edges = np.array([*starts, last + 1])
        self._middles = (edges[:-1] + edges[1:]) // 2
        beyond = np.geomspace(rate / 2, filter_rate / 2, 1 + math.ceil(math.log(filter_rate / rate) / _CELL_BEYOND))[1:]
        self.frequencies = np.concatenate([self._middles * rate / self.size, beyond])
        self.edges = np.concatenate([(edges - 0.5) / self.size, 1 + np.arange(len(beyond))])
        self.measure = self._summed(circle_mean(self.size))
        heard = scene.periodogram("mixture", self.size)
        self._weights = heard[scene.reference, scene.reference].real
        curve = weighting_curve(spec.noise_weighting, fft.rfftfreq(self.size, 1 / rate))
        level = noise_share(spec) * (1.0 if spec.normalize else scene.power(spec.noise_weighting))
        self.sound = Spectra.untargeted(self._summed(heard * (curve * level / (curve * self._weights).sum())))
        speech = speech_spectra(scene.talker, spec, self.size // 2, self.size)
        self.speech = speech.map(lambda part: self._summed(part * circle_mean(self.size)))

    def noise(self) -> tuple[Spectra, Array]:
        spectra = self._summed(self.scene.periodogram("faded noise", self.size))
        return Spectra.untargeted(spectra), overshoot_shares(self.scene, self.edges)

    def plants(self, ears: Ears) -> Plants:
        """A primary path is rough, so it is averaged over each cell with the sound's weights."""
        fine = Plants.of(ears, self.scene.reference, self.size)
        if fine.source < 0:
            return fine._replace(secondary=self._sampled(fine.secondary))
        total = self._summed(self._weights) + 1e-300
        primary, power = (self._summed(part * self._weights) / total for part in (fine.primary, fine.primary_power))
        return Plants(self._sampled(fine.secondary), primary, power, fine.source)

    def residuals(self, ears: Ears, model: Array) -> Array:
        return self._sampled(fft.rfft(ears.residuals(model, self.scene.channels - 1), self.size))

    def _summed(self, values: Array) -> Array:
        return fit_length(np.add.reduceat(values, self._starts, axis=-1), len(self.frequencies))

    def _sampled(self, values: Array) -> Array:
        return fit_length(values[..., self._middles], len(self.frequencies))


Grid: TypeAlias = UniformGrid | LogGrid
