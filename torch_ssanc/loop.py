"""The loop that a device closes on an ear that differs from its models.

`C(z) = 1 - sum_k Z_k W_k R_k`, where `R_k` is the loudspeaker's path into input k less the device's model of it:
`G - G_hat` for the leakage estimate, `F_k - F_hat_k` for an outer microphone.
"""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy import fft, signal
from torch import Tensor

from .control import ControlFilter, filter_arrays
from .errors import InputError
from .inputs import Array, ArrayLike, as_array, as_paths, fit_length
from .numerics.winding import zeros_inside

LOOPS = ("ideal", "closed")
Spectrum = TypeVar("Spectrum", Array, Tensor)


@dataclass(frozen=True)
class Stability:
    """The closed loop's verdict per path.

    Attributes:
        stable: `(J,)` booleans: C has no zero on or outside the unit circle.
        margin: `(J,)`: `min |C|` on the unit circle. An unstable loop has one too; it proves nothing alone.
    """

    stable: Array
    margin: Array

    def meets(self, margin: float) -> bool:
        """Whether every path is stable with at least this margin."""
        return bool(np.all(self.stable & (self.margin >= margin)))

    def summary(self) -> dict[str, Any]:
        """Plain values for a filter's record. `margin` is the smallest among the stable paths."""
        margin = float(self.margin[self.stable].min()) if self.stable.any() else None
        return {"paths": len(self.stable), "unstable": int(np.sum(~self.stable)), "margin": margin}


def stability(
    control: ControlFilter,
    paths: ArrayLike,
    *,
    feedback: ArrayLike | None = None,
    feedback_model: ArrayLike | None = None,
) -> Stability:
    """Check the closed loop on each path. The verdict is exact, and the margin good to seven digits.

    Args:
        control: The filter, with its internal model.
        paths: `(J, L_g)`: the true secondary paths.
        feedback: `(J, K, L_f)` or `(K, L_f)`: the true paths from the loudspeaker to the outer microphones.
        feedback_model: `(K, L_f)`: what the device subtracts for them. Nothing by default.
    """
    verdicts = [zeros_inside(row) for row in loop_polynomials(control, paths, feedback, feedback_model)]
    return Stability(np.array([stable for stable, _ in verdicts]), np.array([margin for _, margin in verdicts]))


def return_difference(taps: Spectrum, residual: Spectrum) -> Spectrum:
    """C on a grid, `(J, F)`, from the spectra `(M, F)` of the taps in the loop and `(J, M, F)` of their `R_k`."""
    return 1 - (taps * residual).sum(-2)


def loop_polynomials(
    control: ControlFilter,
    paths: ArrayLike,
    feedback: ArrayLike | None = None,
    feedback_model: ArrayLike | None = None,
) -> Array:
    """Coefficients of C in rising powers of `1/z`: `(J, degree + 1)`."""
    response, model = filter_arrays(control)
    residual = residual_paths(as_paths(paths), model, len(response) - 1, feedback, feedback_model)
    length = response.shape[-1] + residual.shape[-1] - 1
    size = fft.next_fast_len(length, real=True)
    spectra = return_difference(fft.rfft(response[-residual.shape[1] :], size), fft.rfft(residual, size))
    # The one goes round the FFT, so that a loop without gain comes out as exactly C = 1.
    polynomials = fft.irfft(spectra - 1, size)[:, :length]
    polynomials[:, 0] += 1
    return polynomials


def loop_spectra(control: ControlFilter, paths: ArrayLike) -> Array:
    """C from 0 Hz to Nyquist, on a grid four times finer than its degree needs: `(J, F)`."""
    polynomials = loop_polynomials(control, paths)
    return fft.rfft(polynomials, fft.next_fast_len(max(4 * polynomials.shape[-1], 2048), real=True))


def residual_paths(
    paths: Array, model: Array, outer: int, feedback: ArrayLike | None, feedback_model: ArrayLike | None
) -> Array:
    """`R_k` for each path: `(J, K+1, taps)`, or `(J, 1, taps)` for the leakage alone if no feedback is given."""
    inner = _difference(paths, model)[:, None]
    if feedback is None and feedback_model is None:
        return inner
    true = np.zeros((outer, 1)) if feedback is None else as_array(feedback, "feedback")
    modelled = np.zeros((outer, 1)) if feedback_model is None else as_array(feedback_model, "feedback_model")
    if true.shape[:-1] not in ((outer,), (len(paths), outer)):
        raise InputError(f"feedback must have shape ({outer}, taps) or ({len(paths)}, {outer}, taps), got {true.shape}")
    if modelled.shape[:-1] != (outer,):
        raise InputError(f"feedback_model must have shape ({outer}, taps), got {modelled.shape}")
    acoustic = _difference(true, modelled)
    length = max(inner.shape[-1], acoustic.shape[-1])
    acoustic = np.broadcast_to(fit_length(acoustic, length), (len(paths), outer, length))
    return np.concatenate([acoustic, fit_length(inner, length)], axis=1)


def inverse_series(polynomial: Array, length: int) -> Array:
    """Impulse response of a stable `1 / C`, to `length` taps or until it has died away, by Newton's doubling."""
    series = np.array([1 / polynomial[0]])
    while (known := len(series)) < length and np.abs(series).max() < 1e30:
        excess = fit_length(signal.convolve(polynomial[: 2 * known], series), 2 * known)[known:]
        tail = -signal.convolve(series, excess)[:known]
        if known >= len(polynomial) and np.abs(tail).max() <= 1e-13 * np.abs(series).max():
            break
        series = np.concatenate([series, tail])
    series = series[:length]
    product = signal.convolve(polynomial, series)[: len(series)]
    if np.abs(product - signal.unit_impulse(len(series))).max() < 1e-10:
        return series
    # Doubling amplifies rounding where zeros cluster; the plain recursion is slow but does not.
    return signal.lfilter([1.0], polynomial, signal.unit_impulse(length))


def _difference(true: Array, model: Array) -> Array:
    length = max(true.shape[-1], model.shape[-1])
    return fit_length(true, length) - fit_length(model, length)
