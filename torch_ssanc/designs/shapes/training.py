"""The loss that trains the shapes and the fixed feedforward filter, through the update's own steady state."""

import itertools

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ...acoustics.powers import squared
from ...chip import Chip
from ...filters.adaptive import AdaptiveFilter
from ...numerics.blocker import split_blocker
from ...scoring.hiss import channel_weights, hiss_weights
from ...support.inputs import Array
from ..descent.section_space import SectionCoordinates
from ..grid_cost import GridEars
from ..request import DesignRequest
from .closed_form import bank_basis, gain_ceilings
from .steady_state import EarSound, SteadyState

_EARS_PER_STEP = 48
_COLOUR = 5.0  # dB: the standard deviation of a sampled noise spectrum about the design's, at knots two octaves apart
_LEAKAGE_SPREAD = 1.5  # dB, likewise for the primary paths
# Few measured fits are leaky, and a wearer's may leak more. So a drawn ear's deviation from the mean, in log terms,
# is enlarged by a random share of up to this.
_EXTRAPOLATION = 0.7
_LEAST_TOLERANCE = 0.5  # dB on the secondary path's gain, if none is stated
_UNWEIGHTED_SHARE = 0.5  # of the loss, beside the A-weighted level; without it the bass would be given up
_STIFFNESS = 3.0  # loss in dB, for each dB squared beyond a limit
_OVERSHOOT_ROOM = 2.5  # dB inside the limit, for other ears and the update's own wandering
_LIMIT_ROOM = 0.15  # dB inside the gain and hiss limits
_COORDINATE_SCALE = 0.15  # the cascade's coordinates move this much more slowly than the bank's


class ShapeTraining(nn.Module):
    """`loss(step)` is in dB, on ears, noise spectra and tolerances that are drawn anew for each step.

    The parameters are changes to `start`, in coordinates where one step size suits them all.
    """

    def __init__(self, request: DesignRequest, start: AdaptiveFilter, chip: Chip, seed: int = 0) -> None:
        super().__init__()
        self._request = request
        self._chip = chip
        self._seed = seed
        self._start = (start,)  # in a tuple, so that nn.Module does not register its parameters as ours
        self._steady = steady = SteadyState(request, start.fixed())
        self._basis = bank_basis(start.poles, start.latency_ff, start.blocker, steady.angles)
        self._ceilings = torch.from_numpy(gain_ceilings(request, steady, start.sample_rate))
        self._hiss_weights = torch.from_numpy(hiss_weights(steady.grid.frequencies, steady.grid.measure))
        self._sections = SectionCoordinates(start.fixed(), steady.grid.frequencies, chip.lowest_pole)
        self._path_offsets, self._leakage_offsets, self._chances = self._differences()
        self._to_numerators = self._whitening()
        self._corner_choices = torch.tensor(list(itertools.product((0, 1), repeat=len(start.shapes))))
        self.cascade = nn.Parameter(torch.zeros(self._sections.origin.shape, dtype=torch.float64))
        self.bank = nn.Parameter(torch.zeros(1 + len(start.shapes), len(self._basis), dtype=torch.float64))
        self.widening = nn.Parameter(torch.zeros_like(start.bounds))

    def control(self) -> AdaptiveFilter:
        """As it stands, rounded for the chip. Its bounds have not been checked exactly."""
        [start] = self._start
        point, numerators, bounds = (part.detach() for part in self._values())
        sos, _ = split_blocker(start.fixed().stages().sos)
        trained, _ = split_blocker(self._sections.control(point.numpy()).stages().sos)
        sos[:-1] = self._chip.stored(trained[:-1])
        numerators = numerators.unflatten(1, (-1, 2))
        return start.replaced(sos=sos, offset=numerators[0], shapes=numerators[1:], bounds=bounds)

    def loss(self, step: int) -> Tensor:
        steady = self._steady
        point, numerators, bounds = self._values()
        bank = numerators.to(self._basis) @ self._basis
        responses = torch.cat([self._sections.differentiable_responses(point)[:-1], steady.responses[-1:]])
        responses = responses.index_add(0, torch.tensor([steady.reference]), bank[:1])
        sound = steady.sound(responses, *self._draw(step))
        on = sound.with_added(steady.weights(sound, bank[1:], bounds).to(bank) @ bank[1:])
        heard = _decibels(on @ steady.loudness, sound.off @ steady.loudness)
        levels = heard + _UNWEIGHTED_SHARE * _decibels(on.sum(-1), sound.off.sum(-1))
        penalty = self._overshoot(sound, on) + self._beyond_limits(responses, bank[1:], bounds)
        return levels.mean() + _STIFFNESS * penalty

    def _values(self) -> tuple[Tensor, Tensor, Tensor]:
        """The cascades' coordinates, the offset and the shapes `(1 + M, 2 B)`, and the bounds."""
        [start] = self._start
        origin = torch.from_numpy(self._sections.origin)
        sizes = torch.ones_like(origin)
        sizes[:, :3] = origin[:, :3].abs().amax(-1, keepdim=True)
        point = self._sections.within_range(origin + _COORDINATE_SCALE * sizes * self.cascade)
        numerators = torch.cat([start.offset[None], start.shapes]).detach().flatten(1) + self.bank @ self._to_numerators
        bounds = start.bounds + self.widening
        return point, numerators, torch.stack([bounds[:, 0].clamp(max=0), bounds[:, 1].clamp(min=0)], dim=1)

    def _whitening(self) -> Tensor:
        """`(2 B, 2 B)`: rows of numerators that each change the error, or use up the gain limit, about equally."""
        steady = self._steady
        sound = steady.sound(steady.responses, steady.ears)
        curvature = steady.shares @ (steady.emphasis(sound.on) * squared(sound.plant) * sound.outside)
        curvature = curvature + 10 / len(curvature) / self._ceilings[steady.reference].clamp(max=10) ** 2
        values, vectors = torch.linalg.eigh(((self._basis.conj() * curvature) @ self._basis.T).real)
        return (vectors / values.clamp(min=1e-9 * values[-1]).sqrt()).T

    def _draw(self, step: int) -> tuple[GridEars, Tensor]:
        """Ears, and a factor `(J, F)` on the noise's spectrum for each."""
        rng = np.random.default_rng([self._seed, step])
        tolerance = self._request.tolerance
        frequencies = self._steady.grid.frequencies
        knots = np.log2(20.0) + 2 * np.arange(6)
        smooth = np.array([np.interp(np.log2(np.maximum(frequencies, 1)), knots, row) for row in np.eye(len(knots))])
        colour, leakage = (
            10 ** (spread * rng.standard_normal((_EARS_PER_STEP, len(knots))) @ smooth / 20)
            for spread in (2 * _COLOUR, _LEAKAGE_SPREAD)
        )
        gain, delay = rng.uniform(-1, 1, (2, _EARS_PER_STEP, 1))
        factors = 10 ** (gain * max(tolerance.gain, _LEAST_TOLERANCE) / 20)
        factors = factors * np.exp(-2e-6j * np.pi * frequencies * delay * tolerance.delay)
        rows = rng.choice(len(self._chances), _EARS_PER_STEP, p=self._chances)
        further = rng.uniform(0, _EXTRAPOLATION, (_EARS_PER_STEP, 1))
        factors = factors * np.exp(further * self._path_offsets[rows])
        leakage = leakage * np.exp(further * self._leakage_offsets[rows])
        return self._steady.varied(*map(torch.from_numpy, (rows, factors, leakage))), torch.from_numpy(colour)

    def _differences(self) -> tuple[Array, Array, Array]:
        """How each ear differs from the mean one below 1 kHz, where the seal shows.

        Returns:
            The logarithms `(J, F)` of its secondary path's ratio and of its leakage's; and its chance `(J,)` to be
            drawn, which is higher if it differs much.
        """
        plants = self._steady.ears.plants.map(Tensor.numpy)
        frequencies = self._steady.grid.frequencies
        weights = self._request.weights
        in_bass = 1 / (1 + (frequencies / 1000) ** 4)
        paths, leakage = (
            np.log((part + 1e-9) / (weights @ part + 1e-9)) * in_bass
            for part in (plants.secondary, plants.primary_power)
        )
        distances = np.abs(paths[:, (frequencies > 50) & (frequencies < 500)]).mean(-1) + 1e-9
        chances = weights * (1 + distances / (weights @ distances))
        return paths, leakage / 2, chances / chances.sum()

    def _overshoot(self, sound: EarSound, on: Tensor) -> Tensor:
        limit = self._request.limits.overshoot
        bands = self._steady.overshoot_bands
        if limit is None:
            return on.new_zeros(())
        levels = _decibels(on @ bands, sound.off @ bands)
        return _beyond(levels, max(limit - _OVERSHOOT_ROOM, limit / 2)).sum(-1).mean() / 10

    def _beyond_limits(self, responses: Tensor, shapes: Tensor, bounds: Tensor) -> Tensor:
        """The squared excess over the gain and hiss limits and under the margin, at the corners of the bounds."""
        request = self._request
        steady = self._steady
        added = bounds.T.gather(0, self._corner_choices).to(shapes) @ shapes
        other_channels = (0, 0, steady.reference, len(responses) - steady.reference - 1)
        corners = responses + functional.pad(added[:, None], other_channels)
        gains = _decibels(squared(corners[:, :-1]), self._ceilings[:-1] ** 2).amax((0, 2))
        excess = _beyond(gains, -_LIMIT_ROOM).sum()
        if request.limits.hiss is not None:
            plants = squared(steady.sound(responses, steady.ears).plant) * self._hiss_weights
            own_noise = torch.from_numpy(channel_weights(len(responses), request.spec.inner_gain))
            hiss = _decibels((own_noise[:, None] * squared(corners)).sum(1) @ plants.T, 1.0).max()
            excess = excess + _beyond(hiss, request.limits.hiss - _LIMIT_ROOM)
        if request.checked.has_feedback:
            residuals = torch.from_numpy(steady.grid.residuals(request.checked, np.zeros(1)))
            loops = squared(1 - torch.einsum("ckf,jkf->cjf", corners, residuals))
            excess = excess + _beyond(_decibels(request.margin**2, loops.min()), -_LIMIT_ROOM)
        return excess


def _decibels(power: Tensor | float, reference: Tensor | float) -> Tensor:
    return 10 * torch.log10(torch.as_tensor(power / (reference + 1e-300)).clamp(min=1e-12))


def _beyond(levels: Tensor, limit: float) -> Tensor:
    return (levels - limit).clamp(min=0).square()
