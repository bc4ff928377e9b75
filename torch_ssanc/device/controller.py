"""A stateful controller with a device's interface."""

from typing import NamedTuple

import numpy as np

from ..control import ControlFilter, require_match
from ..ears import Ears
from ..errors import InputError
from ..inputs import Array, ArrayLike, as_array, join_rows, positive, whole
from .kernel import TILE, run, tiled

_CEILING = 1e30  # a howl stays a finite number, even in float32
_NO_PATH = np.zeros(1)


class Signals(NamedTuple):
    """What a device sees and does over N samples."""

    inputs: Array  # (K+1, N): the outer microphones after feedback cancellation, then the leakage estimate
    inner: Array  # (N,): the inner microphone
    loudspeaker: Array  # (N,)


class Controller:
    """Microphone samples in, loudspeaker samples out, in blocks of any size.

    The leakage estimate, the cancellation of acoustic feedback, the latencies and the output limit are inside.

    Args:
        control: The filter and its internal model.
        feedback_model: `(K, L_f)`: the loudspeaker's paths to the outer microphones, to be subtracted.
        limit: Clip the output at this amplitude. The models are fed the clipped signal.
    """

    _interval: int | None = None  # a subclass that adapts has `_adapt` called after every so many samples

    def __init__(
        self, control: ControlFilter, *, feedback_model: ArrayLike | None = None, limit: float | None = None
    ) -> None:
        self._initial = control.with_weight(control.weight)
        self._feedback_model = None if feedback_model is None else as_array(feedback_model, "feedback_model").copy()
        self._limit = _CEILING if limit is None else positive(limit, "limit")
        self._channels = len(control.weight)
        self.reset()

    @property
    def control(self) -> ControlFilter:
        """The filter in use, or the one being faded in."""
        return self._control

    def reset(self) -> None:
        """Forget all samples and go back to the first filter."""
        self._clock = self._fade_end = 0
        self._fade_length, self._taps = 1, tiled(self._initial.stages().taps)
        self._history = np.zeros((self._channels + 2, self._taps.shape[-1] + TILE))  # inputs, inner, loudspeaker
        self.set_filter(self._initial)

    def process(self, outer: ArrayLike, inner: ArrayLike | float) -> Array:
        """`(K, N)` and `(N,)` to `(N,)`; or one sample, `(K,)` and a number, to shape `()`."""
        outside = as_array(outer, "outer", empty=True)
        inside = as_array(np.asarray(inner) if isinstance(inner, int | float) else inner, "inner", empty=True)
        single = outside.ndim == 1 and inside.shape == (1,) and len(outside) == self._channels - 1
        if not single and (inside.ndim != 1 or outside.shape != (self._channels - 1, len(inside))):
            shapes = f"{outside.shape} and {inside.shape}"
            raise InputError(f"outer must have shape ({self._channels - 1}, N) and inner (N,), got {shapes}")
        x = np.vstack([outside.reshape(self._channels - 1, len(inside)), inside])
        # The real ear is in the samples already, so only the models are left to act.
        loudspeaker = self._close_loop(x, _NO_PATH, None).loudspeaker
        return loudspeaker.reshape(()) if single else loudspeaker

    def set_filter(self, control: ControlFilter, fade: int = 0) -> None:
        """Switch to another filter of the same size, cross-fading over `fade` samples. Its model applies at once."""
        require_match(control, self._channels, self._initial.sample_rate)
        response, model = control.stages().taps, control.model()
        if len(model) != len(self._initial.internal_model):
            raise InputError("the new filter's internal model must be as long as the old one's")
        self._set_response(response, whole(fade, "fade"))
        self._control, self._model = control, model
        self._wired: tuple[Array, Array | None, Array] | None = None

    def _set_response(self, response: Array, fade: int = 0) -> None:
        taps = tiled(response)
        if taps.shape != self._taps.shape:
            raise InputError("the new filter must have as many taps and as much latency as the old one")
        current = self._taps
        if self._fade_end > self._clock:
            current = current + (self._fade_end - self._clock) / self._fade_length * self._outgoing
        self._outgoing: Array = current - taps
        self._taps, self._fade_end, self._fade_length = taps, self._clock + fade, max(fade, 1)

    def _close_loop(self, x: Array, path: Array, feedback: Array | None) -> Signals:
        """Run on microphones `(K+1, N)` to which the loudspeaker is still to be added through these true paths."""
        signals, done = np.empty((self._channels + 2, x.shape[-1])), 0
        while done < x.shape[-1]:
            count = self._interval - self._clock % self._interval if self._interval else 2**16
            block, returns = x[:, done : done + count], self._returns(path, feedback)
            self._remember(returns.shape[-1])
            kept, count = self._history.shape[-1], block.shape[-1]
            buffer = np.empty((self._channels + 2, kept + count))
            buffer[:, :kept], buffer[:-2, kept:], buffer[-2, kept:] = self._history, block, block[-1]
            fade = (self._outgoing, self._fade_end, self._fade_length)
            run(buffer[:-1], buffer[-1], kept, self._clock, self._taps, *fade, returns, self._limit)
            signals[:, done : done + count], self._history = buffer[:, kept:], buffer[:, count:]
            done, self._clock = done + count, self._clock + count
            if self._interval and self._clock % self._interval == 0:
                self._adapt(_named(self._history))
        return _named(signals)

    def _returns(self, path: Array, feedback: Array | None) -> Array:
        """From the loudspeaker into the filter's inputs, then into the inner microphone."""
        if self._wired is None or self._wired[0] is not path or self._wired[1] is not feedback:
            residual = Ears(path, feedback=feedback, feedback_model=self._feedback_model).residuals(
                self._model, self._channels - 1
            )
            self._wired = path, feedback, tiled(join_rows(residual[0], path[None]))
        return self._wired[2]

    def _remember(self, samples: int) -> None:
        """From now on, keep at least this much history."""
        if (missing := samples + TILE - self._history.shape[-1]) > 0:
            self._history = np.pad(self._history, [(0, 0), (missing, 0)])

    def _adapt(self, recent: Signals) -> None:
        raise NotImplementedError


def _named(rows: Array) -> Signals:
    return Signals(rows[:-2], rows[-2], rows[-1])
