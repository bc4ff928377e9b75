"""What a descent minimises: the closed-loop cost, and penalties for the promises."""

import copy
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
from .grids import LogGrid, UniformGrid
from .penalties import Penalty

_MARGIN_HEADROOM = 0.03  # of the way from the margin to one
_GAIN_HEADROOM, _OVERSHOOT_HEADROOM = 0.01, 0.04  # shares of the amplitude, and of the power
_DROPPED = 1e-4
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
        curvature: For FIR taps, `(K+1, F)`: about how fast the cost rises with each response. The penalties are as
            stiff there, and `Re C` is kept above the margin, which is stricter than `|C|` but convex. With `None`
            they are equally stiff everywhere, and it is `|C|`, which lets a feedback loop have real gain.
        ceilings: `(K+1, F)`: more bounds on the responses' magnitudes; infinite where there is none.

    Attributes:
        scale: About what a good filter costs.
    """

    mu: Tensor

    def __init__(
        self,
        grid: UniformGrid | LogGrid,
        promises: Promises,
        spec: Spec,
        model: Array,
        curvature: Array | None,
        ceilings: Array | None = None,
    ) -> None:
        super().__init__()
        self.grid, self.model, self.convex, limits = grid, model, curvature is not None, promises.limits
        self.count, shape = len(promises.ears), (grid.scene.channels, len(grid.frequencies))
        headroom = _MARGIN_HEADROOM * (1 - promises.margin)
        self.floor = promises.margin + headroom
        self.register_buffer("mu", torch.tensor(spec.mu, dtype=torch.float64))
        plants, residuals = grid.plants(promises.ears), grid.residuals(promises.checked, model)
        self.scale = 0.1 * float(passive_power(grid.sound.plus(spec.mu, grid.speech), plants).sum(-1).mean()) or 1.0
        self._arrays: dict[str, Any] = {
            "plants": plants,
            "residuals": residuals,
            "sound": grid.sound,
            "speech": grid.speech,
        }
        self._arrays["ridge"] = channel_betas(spec, shape[0])[:, None] * grid.measure
        self._leverage = squared(residuals).mean(0)  # on C, of each response in the loop
        self._curvature = np.zeros(shape) if curvature is None else curvature
        even = np.array(3 * self.scale / shape[1])
        stiffness = even
        if curvature is not None:
            leverage = (self._leverage / curvature[-residuals.shape[1] :]).sum(0)
            stiffness = 1 / np.maximum(leverage, 1e-2 / curvature[-1])
        penalties = {"margin": Penalty(torch.tensor(stiffness), (len(residuals), shape[1]), headroom)}
        ceiling = np.full(shape, np.inf if limits.gain is None else 10 ** (limits.gain / 20))
        if np.isfinite(ceiling := ceiling if ceilings is None else np.minimum(ceiling, ceilings)).any():
            self._arrays["ceiling"] = ceiling = np.minimum(ceiling, 1e12) / (1 + _GAIN_HEADROOM)
            stiffness = 10 * even if curvature is None else 4 * curvature * ceiling**2
            penalties["gain"] = Penalty(torch.tensor(stiffness), shape, _GAIN_HEADROOM)
        if limits.overshoot is not None:
            penalties["overshoot"] = self._overshoot_penalty(spec, limits.overshoot, curvature)
        self.penalties = nn.ModuleDict(penalties)
        self.prepare()

    def _overshoot_penalty(self, spec: Spec, limit: float, curvature: Array | None) -> Penalty:
        (noise, shares), plants, reference = self.grid.noise(), self._arrays["plants"], self.grid.scene.reference
        allowed = allowed_bands(self.grid.scene, spec, noise, plants, shares) * 10 ** (limit / 10)
        allowed = np.broadcast_to(allowed / (1 + _OVERSHOOT_HEADROOM), (self.count, len(shares)))
        self._arrays |= {"noise": noise, "shares": shares.T, "allowed": allowed}
        stiffness = np.array(0.1 * self.scale / self.count)
        if curvature is not None:
            heard = shares @ (squared(plants.secondary).mean(0) * noise.cross[reference, reference].real)
            stiffness = 0.1 * allowed * (shares @ curvature[reference]) / np.maximum(heard, 1e-300)
        return Penalty(torch.tensor(stiffness), allowed.shape, _OVERSHOOT_HEADROOM, np.log(10) * limit / 20)

    def fresh(self) -> "ConstrainedCost":
        """A copy with its own mu and penalties, on the same grid."""
        return copy.deepcopy(self, {id(shared): shared for shared in (self.grid, *self._arrays.values())})

    def set_mu(self, mu: float) -> None:
        self.mu.fill_(mu)
        self.prepare()

    def tighten(self, shortfalls: dict[str, float]) -> None:
        """Aim further inside, by more than `Promises.shortfalls` found missing."""
        self.floor += min(1.5 * shortfalls["margin"], 0.1 * (1 - self.floor)) + 0.002 * (shortfalls["margin"] > 0)
        for name, key, per_decade in (("gain", "ceiling", 20), ("overshoot", "allowed", 10)):
            if shortfalls[name] > 0:
                self._arrays[key] = self._arrays[key] / 10 ** (min(1.5 * shortfalls[name] + 0.02, 1) / per_decade)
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
        if "ceiling" in parts:
            self.ceiling = tensor(parts["ceiling"])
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
        if "gain" in self.penalties:
            excess["gain"] = (squared(taps) + 1e-30).sqrt() / self.ceiling - 1
        if "overshoot" in self.penalties:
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
        curvature[-reach:] += margin.state[0] * margin.stiffness[0] * torch.from_numpy(self._leverage)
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
