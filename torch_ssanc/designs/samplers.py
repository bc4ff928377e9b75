"""Distributions of secondary paths. The same seed always draws the same paths."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import fft, signal

from ..errors import InputError
from ..numerics.correlation import delay_response
from ..support.inputs import Array, ArrayLike, as_path, as_paths, non_negative, path_weights, whole


class PathSampler(ABC):
    """Draws secondary paths. Subclasses implement `draw`."""

    def sample(self, count: int, seed: int = 0) -> Array:
        """`(count, L_g)` paths."""
        return self.draw(whole(count, "count", 1), np.random.default_rng(whole(seed, "seed")))

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """`(count, L_g)` paths from this generator."""


class MeasuredPaths(PathSampler):
    """The `(J, L_g)` measured paths, each drawn in proportion to its weight, as evenly as the count allows."""

    def __init__(self, paths: ArrayLike, weights: ArrayLike | None = None) -> None:
        self.paths = as_paths(paths)
        self.weights = path_weights(weights, len(self.paths))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        order = rng.permutation(len(self.paths))
        positions = (np.arange(count) + rng.random()) / count
        return self.paths[order[np.searchsorted(np.cumsum(self.weights[order])[:-1], positions, side="right")]]


class JitteredPaths(MeasuredPaths):
    """Measured paths with a normally distributed gain and fractional delay.

    Args:
        gain_db: Standard deviation of the gain, in dB.
        delay: Standard deviation of the delay, in samples. What moves before time zero is lost.
    """

    def __init__(
        self, paths: ArrayLike, weights: ArrayLike | None = None, *, gain_db: float = 1.0, delay: float = 0.1
    ) -> None:
        super().__init__(paths, weights)
        self.gain_db = non_negative(gain_db, "gain_db")
        self.delay = non_negative(delay, "delay")

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        paths = super().draw(count, rng)
        taps = paths.shape[-1]
        size = fft.next_fast_len(2 * taps + int(10 * self.delay), real=True)
        gains = 10 ** (rng.normal(0, self.gain_db, (count, 1)) / 20)
        shifts = delay_response(rng.normal(0, self.delay, count), size)
        return gains * fft.irfft(fft.rfft(paths, size) * shifts, size)[:, :taps]


class GaussianPaths(PathSampler):
    """A normal distribution with the mean and covariance of the `(J, L_g)` measured paths.

    Args:
        components: Keep only this many principal components. All by default.
        spread: Factor on the deviations from the mean.
    """

    def __init__(
        self, paths: ArrayLike, weights: ArrayLike | None = None, *, components: int | None = None, spread: float = 1.0
    ) -> None:
        paths = as_paths(paths)
        if len(paths) < 2:
            raise InputError("a statistical model needs at least two paths")
        shares = path_weights(weights, len(paths))
        self.mean = shares @ paths
        _, deviations, axes = np.linalg.svd(np.sqrt(shares)[:, None] * (paths - self.mean), full_matrices=False)
        kept = None if components is None else whole(components, "components", 1)
        self.components = non_negative(spread, "spread") * (deviations[:, None] * axes)[:kept]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.mean + rng.standard_normal((count, len(self.components))) @ self.components


class RelativePaths(MeasuredPaths):
    """The paper's construction: how people differ from a dummy head, applied to another device's path.

    Each response relative to the dummy's is cut to a short causal filter, faded out by half a Hann window and
    convolved with the nominal path. `paths` holds all `(J, L_g)` results.

    Args:
        nominal: `(L_g,)`: the path to vary.
        measured: `(J, taps)`: responses on people.
        dummy: `(taps,)`: the same response on the dummy head.
        taps: Length of the variation filters.
    """

    def __init__(
        self,
        nominal: ArrayLike,
        measured: ArrayLike,
        dummy: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        taps: int = 256,
    ) -> None:
        nominal = as_path(nominal, "nominal")
        dummy = as_path(dummy, "dummy")
        measured = as_paths(measured, "measured")
        taps = whole(taps, "taps", 1)
        if not dummy.any():
            raise InputError("dummy is silent: every tap is zero")
        size = fft.next_fast_len(4 * max(measured.shape[-1], len(dummy), taps), real=True)
        reference = fft.rfft(dummy, size)
        # 60 dB under the dummy's peak the ratio is only noise; there it tends to one, that is, no variation.
        floor = 1e-6 * np.abs(reference).max() ** 2
        relative = (fft.rfft(measured, size) * reference.conj() + floor) / (np.abs(reference) ** 2 + floor)
        variations = fft.irfft(relative, size)[:, :taps] * signal.windows.hann(2 * taps, sym=False)[taps:]
        super().__init__(signal.fftconvolve(variations, nominal[None], axes=-1)[:, : len(nominal)], weights)
