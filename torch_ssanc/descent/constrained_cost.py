"""What a descent minimises: the closed-loop cost, and penalties for the promises."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..designs.limits import Limits, Promises
from ..designs.quadratic_form import channel_betas, resolve
from ..ears import Ears
from ..inputs import Array, tensor_like
from ..powers import Plants, Spectra, added_power, drive_terms, passive_power, return_difference, squared
from ..scene import Scene
from ..scoring.from_spectra import allowed_bands
from ..spec import Spec
from .grids import UniformGrid
from .penalties import Penalty

_MARGIN_HEADROOM = 0.03  # of the way from the margin to one
_GAIN_HEADROOM, _OVERSHOOT_HEADROOM = 0.01, 0.04  # shares of the amplitude, and of the power
_DROPPED = 1e-3
# Treble adds next to nothing to the cost, so it would sit at the overshoot limit and pass it on other ears and audio.
# Half the limit is preferred, at about this share of the cost for a band.
_PREFERENCE = 0.05
DRAWN_MARGIN = 0.5  # of the margin: drawn paths need only stay clear of howling


class Batch(NamedTuple):
    """Ears on the grid, as tensors."""

    plants: Plants
    residuals: Tensor  # (J, R, F)

    def rows(self, indices: slice | Tensor) -> "Batch":
        return Batch(self.plants.rows(indices), self.residuals[indices])


class Terms(NamedTuple):
    """For some of the design ears and guard paths."""

    costs: Tensor  # of the design ears among them, without the betas
    plant: Tensor  # G / C of those
    loop: Tensor
    excess: dict[str, Tensor]  # by promise; at most 0 where it is kept with some room


def descent_spec(scene: Scene, spec: Spec, limits: Limits, path_taps: int) -> Spec:
    """`resolve`, except that a gain limit all but replaces the default betas, which only stand in for one."""
    resolved = resolve(scene, spec, path_taps)
    if limits.gain is None or spec.beta_ff is not None:
        return resolved
    beta = _DROPPED * (resolved.beta_ff or 0.0)
    return dataclasses.replace(resolved, beta_ff=beta, beta_fb=beta if spec.beta_fb is None else spec.beta_fb)


class ConstrainedCost(nn.Module):
    """A function of the filter's responses `taps` `(K+1, F)` on a grid, whatever kind of filter gives them.

    Args:
        grid: The scene.
        promises: The ears, the margin and the limits.
        spec: With both betas given.
        model: The filter's internal model.
        curvature: `(K+1, F)`: about how fast the cost rises with each response; it sets the penalties' stiffness.
        convex: Keep `Re C`, not `|C|`, above the margin. That is stricter, but convex and proof of stability.
    """

    mu: Tensor

    def __init__(
        self, grid: UniformGrid, promises: Promises, spec: Spec, model: Array, curvature: Array, convex: bool
    ) -> None:
        super().__init__()
        self.grid, self.model, self.convex, self.limits = grid, model, convex, promises.limits
        self.count, self.channels = len(promises.ears), len(curvature)
        self.headroom = _MARGIN_HEADROOM * (1 - promises.margin)
        self.floor = promises.margin + self.headroom
        self.register_buffer("mu", torch.tensor(spec.mu, dtype=torch.float64))
        plants, residuals = grid.plants(promises.ears), grid.residuals(promises.checked, model)
        self._arrays: dict[str, Any] = {
            "plants": plants,
            "residuals": residuals,
            "sound": grid.sound,
            "speech": grid.speech,
        }
        self._arrays["ridge"] = channel_betas(spec, self.channels)[:, None] * grid.measure
        # A unit of C is this many units of the responses, and each penalty is about as stiff as the cost there.
        self._curvature, self._leverage = curvature, torch.tensor(squared(residuals).mean(0))
        leverage = (squared(residuals).mean(0) / curvature[-residuals.shape[1] :]).sum(0)
        stiffness = torch.tensor(1 / np.maximum(leverage, 1e-2 / curvature[-1]))
        penalties = {"margin": Penalty(stiffness, (len(residuals), len(leverage)), self.headroom)}
        if self.limits.gain is not None:
            self.ceiling = 10 ** (self.limits.gain / 20) / (1 + _GAIN_HEADROOM)
            penalties["gain"] = Penalty(torch.tensor(4 * curvature * self.ceiling**2), curvature.shape, _GAIN_HEADROOM)
        if self.limits.overshoot is not None:
            noise, shares = grid.noise()
            allowed = allowed_bands(grid.scene, spec, noise, plants, shares) * 10 ** (self.limits.overshoot / 10)
            allowed = allowed / (1 + _OVERSHOOT_HEADROOM)
            self._arrays |= {
                "noise": noise,
                "shares": shares.T,
                "allowed": np.broadcast_to(allowed, (self.count, len(shares))),
            }
            reference = grid.scene.reference
            heard = shares @ (squared(plants.secondary).mean(0) * noise.cross[reference, reference].real)
            stiffness = torch.tensor(0.1 * allowed * (shares @ curvature[reference]) / np.maximum(heard, 1e-300))
            comfort = np.log(10) * self.limits.overshoot / 20
            penalties["overshoot"] = Penalty(stiffness, (self.count, len(shares)), _OVERSHOOT_HEADROOM, comfort)
        self.penalties = nn.ModuleDict(penalties)
        self.prepare()

    def prepare(self) -> None:
        """Make the tensors that follow from the buffers; call it when mu, the precision or the device changes."""
        like = self.mu

        def tensor(values: Array) -> Tensor:
            return tensor_like(values, like)

        parts = self._arrays
        self.checked = Batch(parts["plants"].map(tensor), tensor(parts["residuals"]))
        self.spectra: Spectra = parts["sound"].plus(like.item(), parts["speech"]).map(tensor)
        self.ridge = tensor(parts["ridge"])
        self.passive = passive_power(self.spectra, self.checked.plants).sum(-1).expand(self.count)
        if "noise" in parts:
            self.noise: Spectra = parts["noise"].map(tensor)
            self.shares, self.allowed = tensor(parts["shares"]), tensor(parts["allowed"])
            self.passive_bands = (passive_power(self.noise, self.checked.plants) @ self.shares).expand(self.count, -1)

    def batch(self, ears: Ears) -> Batch:
        plants = self.grid.plants(ears).map(lambda values: tensor_like(values, self.mu))
        return Batch(plants, tensor_like(self.grid.residuals(ears, self.model), self.mu))

    def terms(self, taps: Tensor, rows: slice = slice(None)) -> Terms:
        plants, loop = self.checked.plants.rows(rows), return_difference(taps, self.checked.residuals[rows])
        plant = plants.secondary / loop[: len(plants.secondary)]
        costs = _summed(plant, *drive_terms(self.spectra, taps, plants)) + self.passive[rows]
        excess = {"margin": self.floor - self.distance(loop)}
        if self.limits.gain is not None:
            excess["gain"] = (squared(taps) + 1e-30).sqrt() / self.ceiling - 1
        if self.limits.overshoot is not None:
            bands = added_power(plant, *drive_terms(self.noise, taps, plants)) @ self.shares + self.passive_bands[rows]
            excess["overshoot"] = (bands / self.allowed[rows]).clamp(min=1e-6).log()
        return Terms(costs, plant, loop, excess)

    def drawn(self, taps: Tensor, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """For other ears: their costs `(J,)`, their C, and a penalty that keeps them from howling."""
        loop = return_difference(taps, batch.residuals)
        costs = _summed(batch.plants.secondary / loop, *drive_terms(self.spectra, taps, batch.plants))
        shortfall = (DRAWN_MARGIN * self.floor - self.distance(loop)).clamp(min=0)
        penalty = (self.penalty("margin").stiffness[0] * shortfall.square()).sum()
        return costs + passive_power(self.spectra, batch.plants).sum(-1), loop, penalty

    def reluctance(self) -> Tensor:
        """`(K+1, F)`: a curvature that keeps a step from running far into limits that do not bind yet."""
        margin, reach = self.penalty("margin"), self.checked.residuals.shape[1]
        curvature = torch.tensor(self._curvature)
        curvature[-reach:] += margin.state[0] * margin.stiffness[0] * self._leverage
        if "gain" in self.penalties:
            gain = self.penalty("gain")
            curvature += gain.state[0] * gain.stiffness / self.ceiling**2
        return curvature

    def distance(self, loop: Tensor) -> Tensor:
        return loop.real if self.convex else squared(loop).sqrt()

    def penalty(self, name: str) -> Penalty:
        found = self.penalties[name]
        assert isinstance(found, Penalty)
        return found

    def ridge_term(self, taps: Tensor) -> Tensor:
        """The betas' part of the cost."""
        return (self.ridge * squared(taps)).sum()

    def penalty_terms(self, terms: Terms, rows: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """That of the ears in `rows`, and that which belongs to no ear."""
        own = sum(self.penalty(name)(excess, rows) for name, excess in terms.excess.items() if name != "gain")
        shared = self.penalty("gain")(terms.excess["gain"]) if "gain" in terms.excess else 0.0
        return torch.as_tensor(own), torch.as_tensor(shared)

    def update(self, terms: Terms) -> bool:
        """End a round of descent, and tell whether all promises hold on the grid."""
        for name, excess in terms.excess.items():
            self.penalty(name).update(excess)
            self.penalty(name).preference.fill_(_PREFERENCE * terms.costs.mean().abs() / self.count)
        return all(self.penalty(name).holds for name in terms.excess)


def _summed(plant: Tensor, driven: Tensor, cross: Tensor) -> Tensor:
    """`added_power`, summed over frequency; as matrix products where all ears share its factors."""
    if len(driven) > 1:
        return added_power(plant, driven, cross).sum(-1)
    parts = torch.view_as_real(plant).flatten(1)
    return parts.square() @ driven[0].repeat_interleave(2) + parts @ (2 * torch.view_as_real(cross).flatten())
