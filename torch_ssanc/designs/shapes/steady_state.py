"""Where the device's update settles on an ear, from spectra and differentiably."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...acoustics.bands import a_weighting, band_shares
from ...acoustics.powers import Plants, added_power, drive_terms, passive_power, return_difference, squared
from ...filters.adaptive import update_frequencies
from ...filters.biquads import BiquadFilter
from ...streaming.seal import EVENNESS, band_edges, bounded_step
from ..grid_cost import GridEars
from ..grids import LogGrid
from ..request import DesignRequest

_SEARCH_STEPS = 5
_SWEEPS = 6
_RIDGE = 1e-3


class EarSound(NamedTuple):
    """Spectra `(J, F)` on ears, with all weights at 0."""

    outside: Tensor  # power at the reference microphone
    off: Tensor  # power at the ear with the control off
    on: Tensor
    cross: Tensor  # conj(reference microphone) times the ear's signal
    plant: Tensor  # G / C

    def with_added(self, response: Tensor) -> Tensor:
        """The power at the ear once `response` `(J, F)` is added to the reference channel."""
        change = self.plant * response
        return self.on + 2 * (change.conj() * self.cross).real + squared(change) * self.outside


class SteadyState:
    """The design ears and the design noise of a request, on a coarse grid.

    Attributes:
        angles: `(F,)`: the grid in radians for each of the filter's samples.
        mean_plant: `(F,)`: the mean `G / C`, which is all that the device knows of the ear.
        loudness: `(F,)`: the A curve.
        overshoot_bands: `(F, bands)`: shares that sum a spectrum into the bands of the overshoot limit.
    """

    def __init__(self, request: DesignRequest, fixed: BiquadFilter) -> None:
        scene = request.scene
        rate = fixed.sample_rate
        self.grid = grid = LogGrid(scene, request.spec, rate, request.ears.reach)
        self.reference = scene.reference
        self.angles = torch.from_numpy(2 * np.pi * grid.frequencies / rate)
        noise, shares = grid.noise()
        level = noise.cross[scene.reference, scene.reference].real.sum()
        self._noise = noise.map(lambda part: torch.from_numpy(part / level))
        self.overshoot_bands = torch.from_numpy(shares.T)
        residuals = torch.from_numpy(grid.residuals(request.ears, np.zeros(1)))
        self.ears = GridEars(grid.plants(request.ears).map(torch.from_numpy), residuals)
        self.responses = torch.from_numpy(fixed.stages().at(self.angles.numpy()))
        self.shares = torch.from_numpy(request.weights)
        self.mean_plant = self.shares.to(self.responses) @ self.sound(self.responses, self.ears).plant
        self.loudness = torch.from_numpy(a_weighting(grid.frequencies))
        step = update_frequencies(rate)[1]
        bands = band_shares((band_edges(rate) - 0.5) * step / scene.sample_rate, grid.edges).T
        # The update's own measures of the error: its bands, and then the A-weighted sum over all of them.
        self._measures = torch.from_numpy(np.column_stack([bands, bands.sum(-1) * a_weighting(grid.frequencies)]))
        self._importance = torch.tensor([EVENNESS / bands.shape[1]] * bands.shape[1] + [1.0], dtype=torch.float64)

    def sound(self, responses: Tensor, ears: GridEars, colour: Tensor | float = 1.0) -> EarSound:
        """`colour` `(J, F)` multiplies the noise's power spectrum."""
        noise = self._noise
        plants = ears.plants
        plant = plants.secondary / return_difference(responses, ears.residuals)
        outside = noise.cross[self.reference, self.reference].real
        off = passive_power(noise, plants)
        on = off + added_power(plant, *drive_terms(noise, responses, plants))
        leaking = plants.primary * outside
        drive = (responses[:-1] * noise.cross[self.reference, :-1]).sum(0) + responses[-1] * leaking
        cross = leaking + plant * drive
        return EarSound(colour * outside.expand_as(off), colour * off, colour * on, colour * cross, plant)

    def varied(self, rows: Tensor, path_factors: Tensor, leakage_factors: Tensor) -> GridEars:
        """Some of the design ears, with factors `(J, F)` on their secondary paths and real ones on the primary."""
        plants, residuals = self.ears.rows(rows)
        residuals = torch.cat([residuals[:, :-1], (residuals[:, -1] * path_factors)[:, None]], dim=1)
        primary = plants.primary * leakage_factors
        power = plants.primary_power * leakage_factors**2
        return GridEars(Plants(plants.secondary * path_factors, primary, power, plants.source), residuals)

    def emphasis(self, power: Tensor) -> Tensor:
        """`(J, F)`: how the update weights the error, when that has this power spectrum."""
        return (self._importance / (power @ self._measures + 1e-30)) @ self._measures.T

    def weights(self, sound: EarSound, shapes: Tensor, bounds: Tensor) -> Tensor:
        """`(J, M)` for the shapes' responses `(M, F)`: where the update's gradient vanishes, or meets a bound.

        The point is found without gradients. One Newton step from there, with them, gives its derivatives.
        """
        lower, upper = bounds.detach().numpy().T
        with torch.no_grad():
            weights = sound.on.new_zeros(len(sound.on), len(shapes))
            for _ in range(_SEARCH_STEPS):
                gradient, curvature = (part.numpy() for part in self._update_terms(sound, shapes, weights))
                here = weights.numpy()
                step = bounded_step(curvature, gradient, lower - here, upper - here, _SWEEPS)
                weights = weights + torch.from_numpy(step)
        at_lower = weights <= bounds[:, 0] + 1e-9
        at_upper = weights >= bounds[:, 1] - 1e-9
        weights = torch.where(at_lower, bounds[:, 0], torch.where(at_upper, bounds[:, 1], weights))
        slope, matrix = self._update_terms(sound, shapes, weights)
        free = ~(at_lower | at_upper)
        matrix = torch.where(free[:, :, None] & free[:, None], matrix, torch.eye(len(shapes)))
        return weights - torch.linalg.solve(matrix, torch.where(free, slope, 0.0))

    def _update_terms(self, sound: EarSound, shapes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient `(J, M)` that the device measures with its mean plant, and its derivative `(J, M, M)`."""
        added = weights.to(shapes) @ shapes
        emphasis = self.emphasis(sound.with_added(added)) * self.mean_plant.conj()
        gradient = ((emphasis * (sound.cross + sound.plant * added * sound.outside)) @ shapes.conj().T).real
        products = (shapes.conj()[:, None] * shapes).flatten(0, 1)
        curvature = ((emphasis * sound.plant * sound.outside) @ products.T).real.unflatten(1, (len(shapes), -1))
        # On an ear that is far from the mean, the derivative can lose its sign; the search must still go downhill.
        floor = (_RIDGE - curvature.diagonal(dim1=1, dim2=2).detach()).clamp(min=0) + _RIDGE
        return gradient, curvature + torch.diag_embed(floor)
