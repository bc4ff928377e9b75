"""Audio through a filter and an ear."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..control import Filter, require_match
from ..ears import Ears, Paths, one_ear
from ..errors import InputError
from ..inputs import Array, ArrayLike, as_array, one_of, whole
from ..loop import LOOPS, inverse_series, loop_polynomials, stability
from ..numerics.stages import convolve
from ..powers import return_difference

_RING_OUT = (2.0, 30.0)  # s: the least and the most


class Heard(NamedTuple):
    """Signals `(..., N)` on one ear."""

    leakage: Array  # the inner microphone with the control off
    inner: Array
    loudspeaker: Array


def render(
    control: Filter,
    x: ArrayLike,
    path: Paths,
    loop: str = "closed",
    *,
    feedback: ArrayLike | None = None,
    feedback_model: ArrayLike | None = None,
    reference: int = 0,
) -> Array:
    """What `evaluate` scores: the inner microphone `(..., N)` with the control on, from `(..., K+1, N)` with it off.

    `x` is at the path's sample rate. `reference` is the microphone that a primary path starts from.

    Raises:
        InputError: If the loop is unstable. `simulate` lets you hear that.
    """
    x, ear = as_array(x, "x"), one_ear(path, feedback, feedback_model)
    if x.ndim < 2:
        raise InputError(f"x must have shape (..., microphones, samples), got {x.shape}")
    require_match(control, x.shape[-2], ear.sample_rate or control.sample_rate)
    _, heard = next(play(control, x, ear, loop, reference))
    if heard is None:
        raise InputError("the closed loop is unstable on this path")
    return heard.inner


def leakage_at(x: Array, ear: Ears, reference: int) -> Array:
    """One ear's inner microphone `(..., N)` with the control off."""
    if whole(reference, "reference") >= x.shape[-2] - 1:
        raise InputError(f"reference must be an outer microphone, 0 to {x.shape[-2] - 2}; got {reference}")
    return x[..., -1, :] if ear.primary is None else convolve(x[..., reference, :], ear.primary[0])


def play(control: Filter, x: Array, ears: Ears, loop: str, reference: int) -> Iterator[tuple[float, Heard | None]]:
    """For each ear, the margin and the signals; an unstable loop has none."""
    one_of(loop, "loop", LOOPS)
    check = stability(control, ears) if loop == "closed" else None
    stages = control.stages()
    stable = stages.is_stable() if check is None else check.stable.any()
    player = (_InFrequency if stages.sos.size else _InTime)(control, x, ears, loop == "closed") if stable else None
    for index in range(len(ears)):
        margin = 1.0 if check is None else float(check.margin[index])
        if player is None or (check is not None and not check.stable[index]):
            yield margin, None
            continue
        leakage = leakage_at(x, ears[index], reference)
        loudspeaker, added = player(ears[index], leakage)
        yield margin, Heard(leakage, leakage + added, loudspeaker)


class _InTime:
    """For a loop that is a polynomial: by convolution, exact however long it rings."""

    def __init__(self, control: Filter, x: Array, ears: Ears, closed: bool) -> None:
        self._control, self._closed, stages = control, closed, control.stages()
        self._inner_taps = stages.taps[-1]
        self._drive = stages.filter(x)[..., : None if ears.primary is None else -1, :].sum(-2)

    def __call__(self, ear: Ears, leakage: Array) -> tuple[Array, Array]:
        """The loudspeaker signal, and what it adds at the ear."""
        drive = self._drive if ear.primary is None else self._drive + convolve(leakage, self._inner_taps)
        if self._closed:
            drive = convolve(drive, inverse_series(loop_polynomials(self._control, ear)[0], drive.shape[-1]))
        return drive, convolve(drive, ear.secondary[0])


class _InFrequency:
    """For a loop with poles, which may run faster than the audio: on one FFT that leaves seconds to ring out."""

    def __init__(self, control: Filter, x: Array, ears: Ears, closed: bool) -> None:
        rate, self._samples = ears.sample_rate or control.sample_rate, x.shape[-1]
        seconds = np.clip(control.stages().decay(1e-12) / control.sample_rate, *_RING_OUT)
        self._size = fft.next_fast_len(self._samples + ears.reach + control.span(rate) + int(seconds * rate), real=True)
        self._taps, self._closed = control.response_on_grid(self._size, rate), closed
        used = slice(None if ears.primary is None else -1)
        self._drive = (self._taps[used] * fft.rfft(x[..., used, :], self._size)).sum(-2)

    def __call__(self, ear: Ears, leakage: Array) -> tuple[Array, Array]:
        drive = self._drive if ear.primary is None else self._drive + self._taps[-1] * fft.rfft(leakage, self._size)
        residuals = fft.rfft(ear.residuals(np.zeros(1), len(self._taps) - 1)[0], self._size)
        if self._closed:
            drive = drive / return_difference(self._taps, residuals)
        loudspeaker, added = (
            fft.irfft(spectra, self._size)[..., : self._samples] for spectra in (drive, drive * residuals[-1])
        )
        return loudspeaker, added
