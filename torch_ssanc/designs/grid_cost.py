"""The cost, as a function of a filter's frequency responses. `ExpectedCost` and every descent evaluate this one."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..acoustics.powers import Plants, Spectra, added_power, drive_terms, passive_power, return_difference, squared
from ..ears import Ears
from ..spec import Spec
from ..support.inputs import Array, tensor_like
from .grids import Grid
from .quadratic_form import channel_betas


class GridEars(NamedTuple):
    """Ears on the grid, as tensors. The last rows of `residuals` may be guard paths, which have no plants."""

    plants: Plants
    residuals: Tensor  # (J, R, F): the loudspeaker's paths into the filter's last R inputs, less the device's models

    def rows(self, indices: slice | Tensor) -> "GridEars":
        return GridEars(self.plants.rows(indices), self.residuals[indices])


class Evaluation(NamedTuple):
    """One filter on some ears."""

    responses: Tensor  # (K+1, F): the filter
    ears: GridEars
    rows: slice  # where those ears lie among all that a descent checks
    loop: Tensor  # C, also of the guard paths
    plant: Tensor  # G / C
    costs: Tensor  # (J,), without the betas' term


class GridCost:
    """The power at the ear plus mu times the speech term, summed over a grid of frequencies.

    Args:
        spec: With both betas given.
        like: A real tensor with the precision and the device to work in.

    Attributes:
        spectra: The quadratic form of both terms.
        ridge: `(K+1, F)`: the betas as weights on the squared responses.
    """

    def __init__(self, grid: Grid, spec: Spec, like: Tensor) -> None:
        self.grid = grid
        self._like = like.new_zeros(0)
        self.spectra: Spectra = grid.sound.plus(spec.mu, grid.speech).map(self.tensor)
        self.ridge = self.tensor(channel_betas(spec, grid.scene.channels)[:, None] * grid.measure)

    def tensor(self, values: Array) -> Tensor:
        return tensor_like(values, self._like)

    def place(self, ears: Ears, model: Array) -> GridEars:
        """`ears` on the grid, for a filter with this internal model."""
        return GridEars(self.grid.plants(ears).map(self.tensor), self.tensor(self.grid.residuals(ears, model)))

    def passive(self, ears: GridEars) -> Tensor:
        """`(J,)`: the cost with the control off."""
        return passive_power(self.spectra, ears.plants).sum(-1).expand(len(ears.plants.secondary))

    def __call__(
        self, responses: Tensor, ears: GridEars, rows: slice = slice(None), passive: Tensor | None = None
    ) -> Evaluation:
        """On `ears.rows(rows)`. A caller that has `self.passive(ears)` already can pass it."""
        passive = self.passive(ears) if passive is None else passive
        ears = ears.rows(rows)
        loop = return_difference(responses, ears.residuals)
        plant = ears.plants.secondary / loop[: len(ears.plants.secondary)]
        added = _summed_over_frequency(plant, *drive_terms(self.spectra, responses, ears.plants))
        return Evaluation(responses, ears, rows, loop, plant, added + passive[rows])

    def regularization(self, responses: Tensor) -> Tensor:
        """The betas' term."""
        return (self.ridge * squared(responses)).sum()


def _summed_over_frequency(plant: Tensor, driven: Tensor, cross: Tensor) -> Tensor:
    """Of `added_power`; as matrix products where all ears share `driven` and `cross`."""
    if len(driven) > 1:
        return added_power(plant, driven, cross).sum(-1)
    parts = torch.view_as_real(plant).flatten(1)
    return parts.square() @ driven[0].repeat_interleave(2) + parts @ (2 * torch.view_as_real(cross).flatten())
