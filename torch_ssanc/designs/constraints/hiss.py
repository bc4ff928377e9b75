"""The hiss limit: how much of the microphones' own noise may reach any design ear."""

import torch
from torch import Tensor

from ...acoustics.powers import squared
from ...filters import Filter
from ...scoring.hiss import channel_weights, hiss, hiss_weights
from ...support.inputs import Array
from ..descent.local_model import LocalModel
from ..grid_cost import Evaluation, GridCost, GridEars
from .base import Conditions, Constraint, Penalty, PenaltySetting, UncheckableError, missed_limit, tightening

_HEADROOM = 0.03  # share of the power


class Hiss(Constraint):
    key = "hiss"

    def __init__(self, limit: float, conditions: Conditions) -> None:
        if conditions.ears is None:
            raise UncheckableError(f"the hiss limit of {limit:g} dB could not be checked: it needs paths (--config)")
        self._limit = limit
        self._ears = conditions.ears
        self._inner_gain = 1.0 if conditions.spec is None else conditions.spec.inner_gain

    def excess(self, control: Filter) -> Array:
        # Biquads are evaluated on the paths' own grid; FIR taps need the paths at the filter's rate.
        ears = self._ears if control.stages().sos.size else self._ears.at_rate(control.sample_rate)
        return hiss(control, ears, inner_gain=self._inner_gain) - self._limit

    def message(self, control: Filter, excess: Array) -> str:
        return missed_limit(self.key, self._limit, self._limit + excess.max())

    def penalty(self, setting: PenaltySetting) -> "HissPenalty":
        return HissPenalty(self._limit, setting, self._inner_gain)


class HissPenalty(Penalty):
    """The excess `(J,)` is the natural logarithm of each ear's hiss over what is allowed."""

    def __init__(self, limit: float, setting: PenaltySetting, inner_gain: float) -> None:
        count = len(setting.plants.secondary)
        super().__init__(0.3 * setting.scale / count, (count,), _HEADROOM)
        self._aim = 10 ** (limit / 10) / (1 + _HEADROOM)
        self._cell_weights = hiss_weights(setting.grid.frequencies, setting.grid.measure)
        self._channel_weights = channel_weights(setting.grid.scene.channels, inner_gain)

    def prepare(self, cost: GridCost, ears: GridEars) -> None:
        self._weights = cost.tensor(self._cell_weights)
        self._own_noise = cost.tensor(self._channel_weights)[:, None]

    def excess(self, at: Evaluation) -> Tensor:
        power = squared(at.plant) @ (self._weights * (self._own_noise * squared(at.responses)).sum(0))
        return (power / self._aim).clamp(min=1e-6).log()

    def add_to(self, model: LocalModel, at: Evaluation, excess: Tensor) -> None:
        """Microphone k's noise arrives through `T W_k`, which a change d moves by `T (d_k + W_k sum_l d_l R_l / C)`."""
        force, curvature = self.derivatives(excess)
        ears = force.nonzero()[:, 0]
        if not len(ears):
            return
        responses = self._own_noise * at.responses
        power = self._aim * excess[ears].exp()
        gain = squared(at.plant[ears]) * self._weights
        total = (self._own_noise * squared(at.responses)).sum(0)
        returned = responses.new_zeros(len(ears), *responses.shape)  # R_l / C; 0 for a channel outside the loop
        returned[:, -at.ears.residuals.shape[1] :] = at.ears.residuals[ears] / at.loop[ears, None]
        slopes = gain[:, None] * (responses.conj() + total * returned)
        model.add_rows(slopes * (2 * curvature[ears].sqrt() / power)[:, None, None])
        pressure = 2 * force[ears] / power
        model.slope += (pressure[:, None, None] * slopes).sum(0)
        weighted = pressure[:, None] * gain
        mixed = responses[:, None] * (weighted[:, None] * returned).sum(0)
        model.add_to_diagonal(self._own_noise * weighted.sum(0))
        model.hermitian += mixed + mixed.conj().transpose(0, 1)
        model.hermitian += torch.einsum("jkf,jlf->klf", (weighted * total)[:, None] * returned.conj(), returned)

    def tighten(self, shortfall: float) -> None:
        self._aim /= 10 ** (tightening(shortfall) / 10)
