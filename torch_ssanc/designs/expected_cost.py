"""The differentiable expected cost."""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..control import ControlFilter, require_match
from ..errors import DesignWarning, InputError
from ..inputs import ArrayLike, as_paths, one_of, path_weights, positive, whole
from ..loop import LOOPS, return_difference, stability
from ..scene import Scene
from ..spec import Spec
from .quadratic_form import channel_betas, cost_spectra, resolve

_MIN_GRID = 4096
_KEPT_GRIDS = 8
_RINGING = 1e-3  # share of the energy of 1 / C that may lie in the second half of the grid


class CostTerms(NamedTuple):
    """What one pass over the paths yields, both differentiable."""

    costs: Tensor  # (J,): each path's cost, with the regularisation term
    loop: Tensor  # (J, F): C from 0 Hz to Nyquist; ones for the ideal loop


class _Grid(NamedTuple):
    size: int
    quadratic: Tensor
    linear: Tensor
    constant: float
    betas: Tensor


class ExpectedCost(nn.Module):
    """The paper's cost over a batch of paths, from the scene's statistics: no audio is filtered.

    Called with a filter and `(J, L_g)` paths, it returns a scalar in the filter's dtype and on its device.

    Args:
        scene: The audio and the talker.
        spec: mu, the speech target and the betas. The filter brings its own taps and latencies.
        loop: "closed" is what a wearer hears. "ideal" assumes a perfect leakage estimate, as the paper does.
        cvar: Average only this worst share of the paths, above 0 and up to 1. `None` averages all.
        fft_size: Points of the frequency grid. The default is exact for the ideal loop, and leaves a closed loop
            as long again to ring out; raise it for margins near zero.
        check_stability: Warn if a closed loop is unstable or outlasts the grid; its cost is then without meaning.
    """

    def __init__(
        self,
        scene: Scene,
        spec: Spec,
        loop: str = "closed",
        *,
        cvar: float | None = None,
        fft_size: int | None = None,
        check_stability: bool = True,
    ) -> None:
        super().__init__()
        one_of(loop, "loop", LOOPS)
        if cvar is not None and positive(cvar, "cvar") > 1:
            raise InputError(f"cvar is the worst share of the paths, so it is at most 1; got {cvar}")
        self.scene, self.spec, self.loop, self.cvar = scene, spec, loop, cvar
        self.fft_size = None if fft_size is None else whole(fft_size, "fft_size", 2)
        self.check_stability = check_stability
        self._grids: dict[tuple[object, ...], _Grid] = {}

    def forward(self, control: ControlFilter, paths: ArrayLike, weights: ArrayLike | None = None) -> Tensor:
        costs = self.terms(control, paths).costs
        return costs @ self.shares(costs, weights)

    def shares(self, costs: Tensor, weights: ArrayLike | None = None) -> Tensor:
        """`(J,)` factors that turn the paths' costs into their weighted mean, or the mean of their worst share."""
        shares = torch.tensor(path_weights(weights, len(costs))).to(costs)
        if self.cvar is None:
            return shares
        order = costs.detach().argsort(descending=True, stable=True)
        room = (self.cvar - (shares[order].cumsum(0) - shares[order])).clamp(min=0)
        return shares.scatter(0, order, torch.minimum(shares[order], room) / self.cvar)

    def terms(self, control: ControlFilter, paths: ArrayLike) -> CostTerms:
        """Each path's cost and loop, for building other losses."""
        require_match(control, self.scene.channels, self.scene.sample_rate)
        response = control.impulse_response().to(torch.promote_types(control.weight.dtype, torch.float32))
        checked = as_paths(paths)
        batch = (torch.atleast_2d(paths) if isinstance(paths, Tensor) else torch.tensor(checked)).to(response)
        span = response.shape[-1] + max(batch.shape[-1], len(control.internal_model)) - 1
        grid = self._grid(batch.shape[-1], span, response)
        taps, plant = torch.fft.rfft(response, grid.size), torch.fft.rfft(batch, grid.size)
        if self.loop == "closed":
            residual = plant - torch.fft.rfft(control.internal_model.to(response), grid.size)
            loop = return_difference(taps[-1:], residual[:, None])
            plant = plant / loop
            if self.check_stability and bool((loop.real <= 0.1).any()):
                _warn_if_meaningless(control, checked, loop.detach())
        else:
            loop = torch.ones_like(plant)
        # The paths enter as one factor per frequency, so the channels are summed once for all of them.
        power = (taps.conj() * (grid.quadratic * taps).sum(1)).sum(0).real
        cross = (taps.conj() * grid.linear).sum(0)
        parts = torch.view_as_real(plant).flatten(1)
        costs = parts.square() @ power.repeat_interleave(2) + 2 * parts @ torch.view_as_real(cross).flatten()
        return CostTerms(costs + grid.constant + grid.betas @ response.square().sum(-1), loop)

    @torch.inference_mode(False)  # or a grid made during validation could not be trained with
    def _grid(self, path_taps: int, span: int, like: Tensor) -> _Grid:
        key = (self.scene, self.spec, self.fft_size, path_taps, span, like.dtype, like.device)
        if key not in self._grids:
            if len(self._grids) >= _KEPT_GRIDS:
                self._grids.clear()
            size = self.fft_size or max(_MIN_GRID, 1 << (4 * span - 1).bit_length())
            if size < 2 * span or size % 2:
                raise InputError(f"fft_size must be even and at least {2 * span} here, got {size}")
            spec = resolve(self.scene, self.spec, path_taps)
            cost = cost_spectra(self.scene.correlation(size // 2, spec.normalize), self.scene.talker, spec, size)
            mean = np.full(size // 2 + 1, 2 / size)  # the mean over the whole circle, from its upper half
            mean[[0, -1]] /= 2
            quadratic, linear = (
                torch.tensor(spectra * mean, dtype=like.dtype.to_complex(), device=like.device)
                for spectra in (cost.quadratic, cost.linear)
            )
            betas = torch.tensor(channel_betas(spec, self.scene.channels)).to(like)
            self._grids[key] = _Grid(size, quadratic, linear, cost.constant, betas)
        return self._grids[key]


def margin_penalty(loop: Tensor, margin: float | Tensor) -> Tensor:
    """`(J,)` mean squared shortfall of `Re C` under `margin`, from `(J, F)` values of C.

    `Re C >= margin` is convex in the taps, and implies both stability and `|C| >= margin`.
    """
    return (margin - loop.real).clamp(min=0).square().mean(-1)


def _warn_if_meaningless(control: ControlFilter, paths: ArrayLike, loop: Tensor) -> None:
    energy = torch.fft.irfft(1 / loop).square()
    if not stability(control, paths).stable.all():
        message = "the closed loop is unstable on some of these paths, so their cost has no meaning"
    elif (energy[:, energy.shape[-1] // 2 :].sum(-1) > _RINGING * energy.sum(-1)).any():
        message = "the closed loop rings on past the frequency grid on some of these paths; raise fft_size"
    else:
        return
    warnings.warn(message, DesignWarning, stacklevel=3)
