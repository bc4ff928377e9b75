"""The paper's closed form, from block-Toeplitz normal equations averaged over the paths."""

import dataclasses
from typing import Self

import numpy as np
from scipy import fft

from ..control import ControlFilter, designed_filter
from ..errors import InputError
from ..inputs import Array, ArrayLike, as_path, as_paths, fit_length, path_weights
from ..numerics.correlation import delay_response
from ..numerics.toeplitz import BlockToeplitz
from ..scene import Scene
from ..spec import Spec
from ..talker import Talker
from .quadratic_form import channel_betas, cost_spectra, resolve

_PATHS_PER_PASS = 32


def design(
    scene: Scene,
    paths: ArrayLike,
    spec: Spec,
    *,
    weights: ArrayLike | None = None,
    internal_model: ArrayLike | None = None,
) -> ControlFilter:
    """The filter that minimises the paper's cost, averaged over secondary paths (Xiao, Roden, Blau and Doclo).

    `mean_j (E[e_j^2] + mu ||H (q + G_j w) - alpha delta||^2) + w' B w` assumes a perfect leakage estimate, so the
    result may be unstable on a real ear: see `stability` and `stabilize`.

    Args:
        scene: The audio and the talker.
        paths: `(J, L_g)` at the scene's sample rate. One path gives the matched design.
        spec: The settings.
        weights: `(J,)`: how much each path counts. Equal by default.
        internal_model: `(L_g,)`. By default the weighted mean of `paths`.
    """
    return NormalEquations.of(scene, paths, spec, weights, internal_model).solve()


class NormalEquations:
    """`(T + B) w = target`, assembled once and solvable for any `beta_fb`.

    Args:
        correlation: `(K+1, K+1, spec.span(L_g))` of the microphones.
        talker: The ReIRs.
        paths: `(J, L_g)`.
        spec: Settings with both betas given.
    """

    def __init__(
        self,
        correlation: Array,
        talker: Talker,
        paths: Array,
        spec: Spec,
        weights: ArrayLike | None = None,
        internal_model: ArrayLike | None = None,
    ) -> None:
        shares = path_weights(weights, len(paths))
        self.spec, self.sample_rate, self.channels = spec, talker.sample_rate, len(correlation)
        size = fft.next_fast_len(2 * correlation.shape[-1], real=True)
        mean_path, mean_power = np.einsum("j,jn->n", shares, paths), _mean_power(paths, shares, size)
        if not mean_power.any():
            raise InputError("the secondary paths are silent: every tap is zero")
        self.internal_model = mean_path if internal_model is None else as_path(internal_model, "internal_model")
        cost = cost_spectra(correlation, talker, spec, size)
        latency = delay_response(np.array(spec.latencies(self.channels)), size)
        column = fft.irfft((mean_power * latency.conj())[:, None] * cost.quadratic * latency, size)
        target = fft.irfft(-(fft.rfft(mean_path, size) * latency).conj() * cost.linear, size)
        active = self.channels - spec.feedforward_only
        self.column, self.target = column[:active, :active, : spec.taps], target[:active, : spec.taps]

    @classmethod
    def of(
        cls,
        scene: Scene,
        paths: ArrayLike,
        spec: Spec,
        weights: ArrayLike | None = None,
        internal_model: ArrayLike | None = None,
    ) -> Self:
        """From the arguments of `design`."""
        paths = as_paths(paths)
        spec = resolve(scene, spec, paths.shape[-1])
        correlation = scene.correlation(spec.span(paths.shape[-1]), spec.normalize)
        return cls(correlation, scene.talker, paths, spec, weights, internal_model)

    @property
    def least_beta_fb(self) -> float:
        """`beta_fb`, or a small share of the diagonal if that is larger: a value that can be raised by factors."""
        return max(self.spec.beta_fb or 0.0, 1e-9 * self.column[-1, -1, 0])

    def matrix(self, spec: Spec) -> BlockToeplitz:
        """`T + B` with the betas of `spec`."""
        column = self.column.copy()
        column[..., 0] += np.diag(channel_betas(spec, self.channels)[: len(column)])
        return BlockToeplitz(column)

    def solve(self, beta_fb: float | None = None) -> ControlFilter:
        spec = self.spec if beta_fb is None else dataclasses.replace(self.spec, beta_fb=beta_fb)
        try:
            weight = self.matrix(spec).solve(self.target)
        except np.linalg.LinAlgError as error:
            raise InputError(
                "the normal equations are singular: a channel is silent or repeats another; raise beta_ff and beta_fb"
            ) from error
        return designed_filter(fit_length(weight.T, self.channels).T, self.internal_model, spec, self.sample_rate)


def _mean_power(paths: Array, shares: Array, size: int) -> Array:
    """`sum_j shares_j |G_j|^2` on a `size`-point grid, from the shortest FFT that holds the paths' correlation."""
    taps = paths.shape[-1]
    short = fft.next_fast_len(2 * taps, real=True)
    power = np.zeros(short // 2 + 1)
    for start in range(0, len(paths), _PATHS_PER_PASS):
        spectra = fft.rfft(paths[start : start + _PATHS_PER_PASS], short)
        power += np.einsum("j,jf->f", shares[start : start + _PATHS_PER_PASS], spectra.real**2 + spectra.imag**2)
    correlation = fft.irfft(power, short)[:taps]
    return 2 * fft.rfft(correlation, size).real - correlation[0]
