"""The differentiable expected cost."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..ears import Ears, Paths
from ..errors import DesignWarning, InputError
from ..filters.base import Filter, require_match
from ..loop.stability import LOOPS, stability
from ..scene import Scene
from ..spec import Spec
from ..support.inputs import ArrayLike, one_of, path_weights, positive, tensor_like, whole
from .grid_cost import GridCost, GridEars
from .grids import UniformGrid
from .hear_through import as_talker
from .quadratic_form import resolve

_MIN_GRID = 4096
_KEPT_GRIDS = 8
_RINGING = 1e-3  # share of the energy of 1 / C that may lie in the second half of the grid


class CostTerms(NamedTuple):
    """What one pass over the paths yields, both differentiable."""

    costs: Tensor  # (J,): each path's cost, with the regularisation term
    loop: Tensor  # (J, F): C from 0 Hz to Nyquist; ones for the ideal loop


class _Grid:
    """Stands in for a cache that the first release pickled under this name, and that `ExpectedCost` discards."""

    def __new__(cls, *fields: object) -> "_Grid":
        return super().__new__(cls)


class ExpectedCost(nn.Module):
    """The paper's cost over a batch of paths, from the scene's statistics: no audio is filtered.

    Called with a filter and `(J, L_g)` paths or `Ears`, it returns a scalar in the filter's dtype and on its device.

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
        require_share(cvar)
        self.scene = scene
        self.spec = spec
        self.loop = loop
        self.cvar = cvar
        self.fft_size = None if fft_size is None else whole(fft_size, "fft_size", 2)
        self.check_stability = check_stability
        self._grids: dict[tuple[object, ...], GridCost] = {}

    def forward(self, control: Filter, paths: Paths, weights: ArrayLike | None = None) -> Tensor:
        costs = self.terms(control, paths).costs
        return costs @ self.shares(costs, weights)

    def shares(self, costs: Tensor, weights: ArrayLike | None = None) -> Tensor:
        """`(J,)` factors that turn the paths' costs into their weighted mean, or the mean of their worst share."""
        return worst_shares(costs, weights, self.cvar)

    def terms(self, control: Filter, paths: Paths) -> CostTerms:
        """Each path's cost and loop, for building other losses."""
        require_match(control, self.scene.channels, self.scene.sample_rate)
        ears = self.scene.ears(paths)
        rate = self.scene.sample_rate
        like = control.coefficients.new_zeros(0, dtype=torch.promote_types(control.coefficients.dtype, torch.float32))
        model = control.model()
        span = control.span(rate) + max(ears.reach, ears.residuals(model, control.channels - 1).shape[-1]) - 1
        cost = self._on_grid(ears, span, like)
        if self.check_stability and not control.stages().is_stable():
            warnings.warn(
                "the filter's own poles are unstable, so its cost has no meaning", DesignWarning, stacklevel=2
            )
        placed = cost.place(ears, model)
        if isinstance(paths, Tensor):  # transformed by torch, so that gradients reach the paths
            secondary = torch.fft.rfft(torch.atleast_2d(paths).to(like), cost.grid.size)
            residuals = secondary - torch.fft.rfft(cost.tensor(model), cost.grid.size)
            placed = GridEars(placed.plants._replace(secondary=secondary), residuals[:, None])
        if self.loop == "ideal":
            placed = placed._replace(residuals=torch.zeros_like(placed.residuals))
        responses = control.frequency_response(cost.grid.size, rate)
        evaluation = cost(responses, placed)
        if self.check_stability and bool((evaluation.loop.real <= 0.1).any()):
            _warn_if_meaningless(control, ears, evaluation.loop.detach())
        return CostTerms(evaluation.costs + cost.regularization(responses), evaluation.loop)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_grids": {}}

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state | {"_grids": {}})  # a pickle may hold another release's

    @torch.inference_mode(False)  # or a grid made during validation could not be trained with
    def _on_grid(self, ears: Ears, span: int, like: Tensor) -> GridCost:
        path_taps = ears.secondary.shape[-1]
        key = (self.scene, self.spec, self.fft_size, path_taps, span, like.dtype, like.device)
        if key not in self._grids:
            if len(self._grids) >= _KEPT_GRIDS:
                self._grids.clear()
            size = self.fft_size or max(_MIN_GRID, 1 << (4 * span - 1).bit_length())
            if size < 2 * span or size % 2:
                raise InputError(f"fft_size must be even and at least {2 * span} here, got {size}")
            scene, spec = as_talker(self.scene, ears, self.spec)
            spec = resolve(scene, spec, path_taps)
            self._grids[key] = GridCost(UniformGrid(scene, spec, size), spec, like)
        return self._grids[key]


def worst_shares(costs: Tensor, weights: ArrayLike | None, cvar: float | None) -> Tensor:
    """`(J,)` factors that turn the costs into their weighted mean, or into the mean of their worst share `cvar`."""
    shares = tensor_like(path_weights(weights, len(costs)), costs)
    if cvar is None:
        return shares
    order = costs.detach().argsort(descending=True, stable=True)
    room = (cvar - (shares[order].cumsum(0) - shares[order])).clamp(min=0)
    return shares.scatter(0, order, torch.minimum(shares[order], room) / cvar)


def require_share(cvar: float | None) -> None:
    if cvar is not None and positive(cvar, "cvar") > 1:
        raise InputError(f"cvar is the worst share of the paths, so it is at most 1; got {cvar}")


def margin_penalty(loop: Tensor, margin: float | Tensor) -> Tensor:
    """`(J,)` mean squared shortfall of `Re C` under `margin`, from `(J, F)` values of C.

    `Re C >= margin` is convex in the taps, and implies both stability and `|C| >= margin`.
    """
    return (margin - loop.real).clamp(min=0).square().mean(-1)


def _warn_if_meaningless(control: Filter, paths: Paths, loop: Tensor) -> None:
    energy = torch.fft.irfft(1 / loop).square()
    if not stability(control, paths).stable.all():
        message = "the closed loop is unstable on some of these paths, so their cost has no meaning"
    elif (energy[:, energy.shape[-1] // 2 :].sum(-1) > _RINGING * energy.sum(-1)).any():
        message = "the closed loop rings on past the frequency grid on some of these paths; raise fft_size"
    else:
        return
    warnings.warn(message, DesignWarning, stacklevel=3)
