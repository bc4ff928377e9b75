"""The closed loop's frequency response, for scoring a filter that is already made."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from ..acoustics.powers import return_difference
from ..ears import Ears
from ..filters import Filter
from ..support.inputs import Array


class LoopResponse(NamedTuple):
    """`(J, F)` on some ears."""

    secondary: Array  # G
    difference: Array  # C, by which the loop divides the loudspeaker's signal

    @property
    def plant(self) -> Array:
        """`G / C`: from the filter's output without the loop to the ear."""
        return self.secondary / self.difference


class ClosedLoop:
    """One filter on the grid of a `size`-point FFT at `sample_rate`, which is also that of the ears it is put on.

    Args:
        closed: False takes the leakage estimate as perfect, so that C is 1.
        input_factors: `(K+1, F)`: errors of the hardware from each microphone to the loudspeaker, which the device's
            internal model does not know of.

    Attributes:
        frequencies: `(F,)` in Hz.
        responses: `(K+1, F)`: the filter.
    """

    def __init__(
        self, control: Filter, size: int, sample_rate: int, closed: bool = True, input_factors: Array | None = None
    ) -> None:
        self.frequencies = fft.rfftfreq(size, 1 / sample_rate)
        self.responses = control.response_on_grid(size, sample_rate)
        self._size = size
        self._closed = closed
        self._model = fft.rfft(control.model(), size)
        if input_factors is not None:
            self.responses = self.responses * input_factors
            self._model = self._model / input_factors[-1]

    def on(self, ears: Ears, secondary: Array | None = None) -> LoopResponse:
        """A caller that has the secondary paths' spectra `(J, F)` already can pass them."""
        if secondary is None:
            secondary = fft.rfft(ears.secondary, self._size)
        if not self._closed:
            return LoopResponse(secondary, np.ones((len(secondary), 1)))
        residuals = (secondary - self._model)[:, None]
        if ears.has_feedback:
            acoustic = ears.residuals(np.zeros(1), len(self.responses) - 1)[:, :-1]
            residuals = np.concatenate([fft.rfft(acoustic, self._size), residuals], axis=1)
        return LoopResponse(secondary, return_difference(self.responses, residuals))
