"""The paper's closed form, from block-Toeplitz normal equations averaged over the paths."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy import fft

from ..acoustics.powers import Plants, averaged_form, squared
from ..ears import Ears, Paths
from ..errors import InputError
from ..filters.fir import ControlFilter, designed_filter
from ..numerics.correlation import delay_response
from ..numerics.toeplitz import BlockToeplitz
from ..scene import Scene
from ..spec import Spec
from ..support.inputs import Array, ArrayLike, as_array, as_path, path_weights
from ..talker import Talker
from .distortion_target import DistortionTarget
from .hear_through import as_talker
from .quadratic_form import channel_betas, cost_spectra, resolve

_PATHS_PER_PASS = 32


def design(
    scene: Scene,
    paths: Paths,
    spec: Spec,
    *,
    weights: ArrayLike | None = None,
    internal_model: ArrayLike | None = None,
    sd_target: float | None = None,
    microphones: Sequence[int] | None = None,
) -> ControlFilter:
    """The filter that minimises the paper's cost, averaged over secondary paths (Xiao, Roden, Blau and Doclo).

    `mean_j (E[e_j^2] + mu ||H (q + G_j w) - alpha delta||^2) + w' B w` assumes a perfect leakage estimate, so the
    result may be unstable on a real ear: see `stability` and `stabilize`.

    Args:
        scene: The audio and the talker.
        paths: `(J, L_g)` at the scene's sample rate, or `Ears`. One path gives the matched design.
        spec: The settings.
        weights: `(J,)`: how much each path counts. Equal by default.
        internal_model: `(L_g,)`. By default the weighted mean of `paths`.
        sd_target: In place of `spec.mu`, find the mu whose mean closed-loop SD on the stable ones of these ears is
            within 0.2 dB of this. `control.spec.mu` is the value found.
        microphones: Use only these channels, counted from 0; the others' taps are zero.

    Raises:
        TargetError: If no mu gives `sd_target`.
    """
    ears = scene.ears(paths)
    scene, spec = as_talker(scene, ears, spec)
    if spec.hear_through:
        sd_target = None

    def make(settings: Spec) -> ControlFilter:
        return NormalEquations.of(scene, ears, settings, weights, internal_model, microphones).solve()

    return make(spec) if sd_target is None else DistortionTarget(sd_target, scene, ears, spec).tune(make, spec)


class NormalEquations:
    """`(T + B) w = target`, assembled once and solvable for any betas.

    Args:
        correlation: `(K+1, K+1, spec.span(ears.reach))` of the microphones.
        talker: The ReIRs.
        ears: The paths.
        spec: Settings with both betas given.
        reference: The microphone that primary paths start from.
    """

    def __init__(
        self,
        correlation: Array,
        talker: Talker,
        ears: Ears,
        spec: Spec,
        weights: ArrayLike | None = None,
        internal_model: ArrayLike | None = None,
        microphones: Sequence[int] | None = None,
        reference: int = 0,
    ) -> None:
        shares = path_weights(weights, len(ears))
        self.spec = spec
        self.sample_rate = talker.sample_rate
        self.channels = len(correlation)
        self.active = active_channels(self.channels, spec, microphones)
        size = fft.next_fast_len(2 * correlation.shape[-1], real=True)
        if not ears.secondary[shares > 0].any():
            raise InputError("the secondary paths are silent: every tap is zero")
        mean_path = np.einsum("j,jn->n", shares, ears.secondary)
        self.internal_model = mean_path if internal_model is None else as_path(internal_model, "internal_model")
        if ears.primary is None:  # then two moments of the paths stand for all of them
            plants = Plants.of(Ears(mean_path), reference, size)
            gain = _mean_power(ears.secondary, shares, size)[None]
            shares = np.ones(1)
        else:
            plants = Plants.of(ears, reference, size)
            gain = squared(plants.secondary)
        matrix, vector = averaged_form(cost_spectra(correlation, talker, spec, size), plants, gain, shares)
        latency = delay_response(np.array(spec.latencies(self.channels)), size)
        column = fft.irfft(latency.conj()[:, None] * matrix * latency, size)[..., : spec.taps]
        self.column = column[self.active][:, self.active]
        self.target = fft.irfft(-latency.conj() * vector, size)[self.active, : spec.taps]

    @classmethod
    def of(
        cls,
        scene: Scene,
        paths: Paths,
        spec: Spec,
        weights: ArrayLike | None = None,
        internal_model: ArrayLike | None = None,
        microphones: Sequence[int] | None = None,
    ) -> Self:
        """From the arguments of `design`."""
        ears = scene.ears(paths)
        spec = resolve(scene, spec, ears.secondary.shape[-1])
        correlation = scene.correlation(spec.span(ears.reach), spec.normalize, spec.noise_weighting)
        return cls(
            correlation,
            scene.talker,
            ears,
            spec,
            weights,
            internal_model,
            microphones=microphones,
            reference=scene.reference,
        )

    @property
    def least_beta_ff(self) -> float:
        """`beta_ff`, or a small share of the diagonal if that is larger: a value that can be raised by factors."""
        return max(self.spec.beta_ff or 0.0, 1e-9 * self.column[0, 0, 0])

    @property
    def least_beta_fb(self) -> float:
        return max(self.spec.beta_fb or 0.0, 1e-9 * self.column[-1, -1, 0])

    def matrix(self, spec: Spec) -> BlockToeplitz:
        """`T + B` with the betas of `spec`."""
        column = self.column.copy()
        column[..., 0] += np.diag(channel_betas(spec, self.channels)[self.active])
        return BlockToeplitz(column)

    def solve(self, beta_fb: float | None = None, beta_ff: float | None = None) -> ControlFilter:
        betas: dict[str, Any] = {"beta_ff": beta_ff, "beta_fb": beta_fb}
        spec = dataclasses.replace(self.spec, **{name: beta for name, beta in betas.items() if beta is not None})
        weight = np.zeros((self.channels, spec.taps))
        try:
            weight[self.active] = self.matrix(spec).solve(self.target)
        except np.linalg.LinAlgError as error:
            raise InputError(
                "the normal equations are singular: a channel is silent or repeats another; raise beta_ff and beta_fb"
            ) from error
        return designed_filter(weight, self.internal_model, spec, self.sample_rate)

    def saving(self, control: ControlFilter) -> float:
        """By how much the filter lowers the ideal loop's cost, without the betas' term."""
        weight = as_array(control.weight, "weight")[self.active]
        return float(np.sum(weight * (2 * self.target - BlockToeplitz(self.column) @ weight)))


def active_channels(channels: int, spec: Spec, microphones: Sequence[int] | None = None) -> list[int]:
    """The channels whose taps are free."""
    usable = range(channels - 1 if spec.feedforward_only else channels)
    if microphones is None:
        return list(usable)
    if not len(microphones) or any(index not in usable for index in microphones):
        raise InputError(f"microphones must name some of the channels 0 to {len(usable) - 1}, got {microphones}")
    return sorted({int(index) for index in microphones})


def _mean_power(paths: Array, shares: Array, size: int) -> Array:
    """`sum_j shares_j |G_j|^2` on a `size`-point grid, from the shortest FFT that holds the paths' correlation."""
    taps = paths.shape[-1]
    short = fft.next_fast_len(2 * taps, real=True)
    power = np.zeros(short // 2 + 1)
    for start in range(0, len(paths), _PATHS_PER_PASS):
        spectra = fft.rfft(paths[start : start + _PATHS_PER_PASS], short)
        power += np.einsum("j,jf->f", shares[start : start + _PATHS_PER_PASS], squared(spectra))
    correlation = fft.irfft(power, short)[:taps]
    return 2 * fft.rfft(correlation, size).real - correlation[0]
