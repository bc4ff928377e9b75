"""Ceilings on each channel's magnitude response: the stated gain limit, and caution where no path was measured."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import minimum_filter1d
from torch import Tensor

from ...acoustics.powers import squared
from ...ears import Ears
from ...filters import Filter
from ...limits import GainLimit, Tolerance, gain_limit_at
from ...numerics.stages import Curve
from ...support.inputs import Array
from ..descent.local_model import LocalModel
from ..grid_cost import Evaluation, GridCost, GridEars
from .base import Conditions, Constraint, Penalty, PenaltySetting, missed_limit, tightening

_HEADROOM = 0.01  # share of the amplitude
WIDE_BAND = 15_000  # Hz
_TRUSTED = 0.8  # of the paths' Nyquist frequency; so far a change of rate keeps them


class UnmeasuredTreble(NamedTuple):
    """Above `start` in Hz the paths say nothing, and only magnitudes `(K+1,)` up to `ceilings` are sure to be safe."""

    start: float
    ceilings: Array

    @classmethod
    def of(
        cls, checked: Ears, channels: int, margin: float, filter_rate: int, tolerance: Tolerance, with_model: bool
    ) -> "UnmeasuredTreble | None":
        """The ceilings keep the margin at any phase, if no path is louder there than in the top third of its band.

        Paths that are known only to below `WIDE_BAND` may not have rolled off yet, so their peak over the whole known
        band is taken. A filter `with_model` subtracts a mean path, which may add to the true one.
        """
        rate = checked.sample_rate or filter_rate
        known = min(checked.known_to or np.inf, rate / 2)
        if filter_rate / 2 <= known:
            return None
        residuals = checked.residuals(np.zeros(1), channels - 1)
        levels = np.abs(fft.rfft(residuals, 4 * residuals.shape[-1] + 64))
        edge = round(levels.shape[-1] * known / (rate / 2))
        first = 0 if known < min(WIDE_BAND, rate / 2) else 2 * edge // 3
        loudest = levels[..., first:edge].max((0, 2)) * 10 ** (tolerance.gain / 20)
        if with_model:
            loudest[-1] += levels[:, -1, edge - 1 :].max()
        ceilings = np.full(channels, np.inf)
        ceilings[-len(loudest) :] = max(1 - margin, 1e-6) / (len(loudest) * np.maximum(loudest, 1e-12))
        return cls(min(known, _TRUSTED * rate / 2) if filter_rate > rate else known, ceilings)


class Gain(Constraint):
    """Both ceilings bound the same magnitudes, so they share one penalty, on the lower of the two."""

    key = "gain"

    def __init__(self, limit: GainLimit | None, conditions: Conditions, treble: UnmeasuredTreble | None = None) -> None:
        self._limit = limit
        self._treble = treble

    def excess(self, control: Filter) -> Array:
        return np.maximum(self._over_limit(control), self._over_treble_ceilings(control))

    def room(self, control: Filter) -> Array:
        return np.minimum(-self.excess(control), 100)

    def message(self, control: Filter, excess: Array) -> str:
        over = max(self._over_limit(corner).max() for corner in control.corners())
        if self._limit is None or over <= 0:
            return f"where no path was measured, the loop has {excess.max():.2f} dB too much gain for the margin"
        if isinstance(self._limit, float | int):
            return missed_limit(self.key, self._limit, self._limit + over)
        return f"the filter exceeds the curve of limits.gain by {over:.2f} dB"

    def penalty(self, setting: PenaltySetting) -> "GainPenalty":
        return GainPenalty(self.ceilings(setting.grid.scene.channels, setting.grid.frequencies), setting)

    def ceilings(self, channels: int, frequencies: Array) -> Array:
        """`(channels, F)` magnitudes, on a grid in Hz."""
        ceiling = np.full((channels, len(frequencies)), np.inf)
        if self._limit is not None:
            # A curve's corner can lie between two frequencies of the grid, so each takes a neighbour's lower limit.
            ceiling[:] = 10 ** (minimum_filter1d(gain_limit_at(self._limit, frequencies), 3, mode="nearest") / 20)
        if self._treble is not None:
            unmeasured = frequencies >= self._treble.start
            ceiling[:, unmeasured] = np.minimum(ceiling[:, unmeasured], self._treble.ceilings[:, None])
        return np.minimum(ceiling, 1e12)

    def _over_limit(self, control: Filter) -> Array:
        if self._limit is None:
            return np.full(control.channels, -np.inf)
        if isinstance(self._limit, float | int):
            return control.peak_gains() - self._limit
        points = self._limit
        hertz = control.sample_rate / (2 * math.pi)
        # Between the corners too, since the even grid is coarse in the bass, where a curve is steep.
        corners = np.array([frequency for frequency, _ in points])
        places = np.concatenate([corners, np.geomspace(corners[0], corners[-1], 200)])
        curve = Curve(lambda angles: 10 ** (gain_limit_at(points, angles * hertz) / 20), places / hertz)
        return 20 * np.log10(np.maximum(control.stages().peaks(relative_to=curve), 1e-15))

    def _over_treble_ceilings(self, control: Filter) -> Array:
        if self._treble is None:
            return np.full(control.channels, -np.inf)
        peaks = control.stages().peaks(2 * math.pi * self._treble.start / control.sample_rate)
        return 20 * np.log10(np.maximum(peaks / self._treble.ceilings, 1e-15))


class GainPenalty(Penalty):
    """The excess is each response's magnitude over its `ceiling` `(K+1, F)`, less one."""

    per_ear = False

    def __init__(self, ceiling: Array, setting: PenaltySetting) -> None:
        self._aim = ceiling / (1 + _HEADROOM)
        curvature = setting.curvature
        stiffness = 10 * setting.even_stiffness if curvature is None else 4 * curvature * self._aim**2
        super().__init__(stiffness, ceiling.shape, _HEADROOM)

    def prepare(self, cost: GridCost, ears: GridEars) -> None:
        self._ceiling = cost.tensor(self._aim)

    def excess(self, at: Evaluation) -> Tensor:
        return (squared(at.responses) + 1e-30).sqrt() / self._ceiling - 1

    def add_to(self, model: LocalModel, at: Evaluation, excess: Tensor) -> None:
        """In the complex plane the limit is a circle, so its curvature has a radial and a tangential part."""
        force, curvature = self.derivatives(excess)
        magnitude = (excess + 1).clamp(min=1e-9) * self._ceiling
        outward = at.responses.conj() / magnitude
        radial = curvature / self._ceiling**2
        tangential = force / (self._ceiling * magnitude)
        model.slope += force / self._ceiling * outward
        model.add_to_diagonal((radial + tangential) / 2, (radial - tangential) / 2 * outward**2)

    def add_damping(self, curvature: Tensor) -> None:
        curvature += self.growth * self.stiffness / self._ceiling**2

    def tighten(self, shortfall: float) -> None:
        self._aim = self._aim / 10 ** (tightening(shortfall) / 20)
